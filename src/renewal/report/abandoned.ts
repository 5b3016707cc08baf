// Folders that no job lists any more. A server may well go on reading one until it expires.
import type { Context } from '../../base/context.ts';
import { formatDate } from '../../base/time.ts';
import type { Status } from '../../monitoring/status.ts';
import { openReader } from '../../store/open.ts';
import type { Agenda } from '../../store/store.ts';
import type { Job } from '../job.ts';

/** Those of the candidates that hold a certificate, and that neither this job lists, nor another, nor a manager on demand. */
export async function findAbandoned(
  candidates: readonly string[],
  listed: readonly string[],
  { othersKeep, agenda, certsDir }: { othersKeep(): Set<string>; agenda: Agenda; certsDir: string },
): Promise<Status[]> {
  const ours = new Set(listed);
  const unlisted = candidates.filter((alias) => !ours.has(alias));
  if (unlisted.length === 0) return [];
  const [kept, folders] = [othersKeep(), openReader(certsDir)];
  for (const { alias } of await agenda.page(undefined, Infinity).catch(() => [])) kept.add(alias);
  const found: Status[] = [];
  for (const alias of unlisted.filter((alias) => !kept.has(alias))) {
    const live = (await folders.peek(alias).catch(() => undefined))?.files.live;
    if (typeof live !== 'object') continue;
    const { names, issuer, notBefore, notAfter } = live.facts;
    found.push({ alias, names, state: 'abandoned', issuer, notBefore, notAfter, deployOwed: false });
  }
  return found;
}

/** A notice for each folder that the job listed in its previous run, and no longer does. */
export async function abandonedSince(
  job: Job,
  listed: readonly string[],
  agenda: Agenda,
  certsDir: string,
  { clock, log }: Context,
): Promise<string[]> {
  // The notice is given only once, so a trial run of another config must not silence it.
  const othersKeep = (): Set<string> => job.aliasesOfOthers(clock.now(), { proven: true });
  const abandoned = await findAbandoned(job.record.aliases ?? [], listed, { othersKeep, agenda, certsDir });
  return abandoned.map(({ alias, notAfter = 0 }) =>
    log.advise(
      `${alias} is no longer listed, so nothing renews ${certsDir}/${alias}, which expires on ${formatDate(notAfter)}`,
      [
        `If a server reads it, list it again, or end its new line with "> ${alias}".`,
        { command: `If none does, run "acme remove ${alias}".` },
      ],
    ),
  );
}
