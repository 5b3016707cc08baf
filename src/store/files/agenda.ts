import type { Agenda, AgendaEntry } from '../store.ts';
import type { Journal } from './journal.ts';

/** The journal's keys are aliases, and its values times. */
export function fileAgenda(journal: Journal): Agenda {
  const entries = async (): Promise<AgendaEntry[]> =>
    [...(await journal.list(''))].flatMap(([alias, at]) => (typeof at === 'number' ? { alias, at } : []));
  const byAlias = (a: AgendaEntry, b: AgendaEntry): number => (a.alias < b.alias ? -1 : 1);
  return {
    async get(alias) {
      const at = await journal.get(alias);
      return typeof at === 'number' ? at : undefined;
    },
    set: (alias, at) => journal.update(alias, () => ({ value: Math.min(at, Number.MAX_VALUE), expires: Infinity })),
    remove: (alias) => journal.update(alias, () => undefined),
    async due(until, limit, from = -Infinity) {
      const due = (await entries()).filter(({ at }) => from <= at && at <= until);
      return due.sort((a, b) => a.at - b.at || byAlias(a, b)).slice(0, limit);
    },
    async page(after, limit) {
      const later = (await entries()).filter(({ alias }) => after === undefined || alias > after);
      return later.sort(byAlias).slice(0, limit);
    },
  };
}
