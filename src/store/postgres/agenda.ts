// The agenda of many hosts. Each also keeps the names that it has a folder for in its own, in case `store` is removed.
import { existsSync } from 'node:fs';
import * as v from 'valibot';
import type { Context } from '../../base/context.ts';
import { MINUTE } from '../../base/time.ts';
import { Layout } from '../layout.ts';
import type { Agenda, AgendaEntry, Store } from '../store.ts';
import type { Database } from './database.ts';

const EntryRow = v.object({ alias: v.string(), at: v.number() });
const DifferenceRow = v.object({ ...EntryRow.entries, is_known: v.boolean() });

export function postgresAgenda(database: Database, own: Agenda, certsDir: string): Agenda {
  const select = (clauses: string, ...values: unknown[]): Promise<AgendaEntry[]> =>
    database.rows(EntryRow, `SELECT alias, at FROM acme_agenda ${clauses}`, values);
  const bounded = (limit: number): number | null => (Number.isFinite(limit) ? limit : null);
  const remove = async (alias: string): Promise<void> => {
    // No host keeps its copy up to date from now on, so none lags behind.
    const copies = 'DELETE FROM acme_copies WHERE alias = $1 AND host IN (SELECT host FROM acme_hosts)';
    await database.change(`WITH copies AS (${copies}) DELETE FROM acme_agenda WHERE alias = $1`, [alias]);
    await own.set(alias, undefined);
  };
  return {
    get: async (alias) => (await select('WHERE alias = $1', alias))[0]?.at,
    async set(alias, at) {
      if (at === undefined) return remove(alias);
      const statement = 'INSERT INTO acme_agenda VALUES ($1, $2) ON CONFLICT (alias) DO UPDATE SET at = $2';
      await database.change(statement, [alias, at]);
      // Only once, or every check would write to this host's disk. A time that is too early costs one check.
      if ((await own.get(alias)) === undefined && existsSync(new Layout(certsDir, alias).folder))
        await own.set(alias, at);
    },
    due: (until, limit, from = -Infinity) =>
      select('WHERE at BETWEEN $1 AND $2 ORDER BY at, alias LIMIT $3', from, until, bounded(limit)),
    page: (after, limit) => select('WHERE alias > $1 ORDER BY alias LIMIT $2', after ?? '', bounded(limit)),
  };
}

/**
 * Gives the database the names that this host has got or renewed without it, and drops the failed ones that another
 * host has discarded. One that has a set there and is not on its agenda was taken off on purpose.
 */
export async function shareAgenda(
  database: Database,
  files: Pick<Store, 'agenda' | 'readLive' | 'discard'>,
  upload: (alias: string) => Promise<unknown>,
  { clock, log, signal }: Context,
): Promise<void> {
  const own = await files.agenda.page(undefined, Infinity);
  if (own.length === 0) return;
  const differences = await database.rows(
    DifferenceRow,
    `SELECT alias, own.at, shared.at IS NOT NULL AS is_known FROM unnest($1::text[], $2::float8[]) own (alias, at)
      LEFT JOIN acme_agenda shared USING (alias) LEFT JOIN acme_certificates ON name = alias
      WHERE serial IS NULL OR shared.at < own.at`,
    [own.map(({ alias }) => alias), own.map(({ at }) => at)],
  );
  const share = async ({ alias, at, is_known }: v.InferOutput<typeof DifferenceRow>): Promise<void> => {
    if (await files.readLive(alias)) {
      // Other hosts must not find it due before its set is there.
      const entry = [alias, Math.max(at, clock.now() + MINUTE)];
      await database.change('INSERT INTO acme_agenda VALUES ($1, $2) ON CONFLICT DO NOTHING', entry);
      await upload(alias);
    } else if (!is_known && (await files.discard(alias))) await files.agenda.set(alias, undefined);
  };
  for (const difference of differences) {
    if (signal?.aborted) return;
    await share(difference).catch((error: unknown) => log.about(difference.alias).warn(log.describe(error)));
  }
}
