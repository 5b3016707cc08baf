// A folder that no list has any more is harmless, unless a service still serves its certificate.
import type { Context } from '../../base/context.ts';
import { AcmeError, attempt } from '../../base/errors.ts';
import { listFolder } from '../../base/fs/disk.ts';
import { formatDate } from '../../base/time.ts';
import type { Status } from '../../monitoring/status.ts';
import { describeEndpoint } from '../../net/endpoint.ts';
import { Layout } from '../../store/layout.ts';
import { openReader } from '../../store/open.ts';
import type { Agenda } from '../../store/store.ts';
import { namedEndpoints, searchesLocalPorts } from '../deploy/steps/served.ts';
import type { Job } from '../job.ts';
import { type Configuration, listedAliases } from '../settings.ts';
import { findAbandoned } from './abandoned.ts';

/** More unlisted folders than this are names on demand. They have no subfolders, and looking for any would take long. */
const MANY_FOLDERS = 100;

/** A failure for each abandoned certificate that is near its end, and still served. */
export async function abandonedButServed(
  config: Configuration,
  job: Job,
  agenda: Agenda,
  context: Context,
): Promise<AcmeError[]> {
  const { settings } = config;
  const { certsDir } = settings;
  const [named, isSearching] = [namedEndpoints(settings), searchesLocalPorts(settings)];
  if (named.length === 0 && !isSearching) return [];
  const listed = new Set(listedAliases(config));
  const unlisted =
    attempt(() => listFolder(certsDir).filter((name) => !name.startsWith('.') && !listed.has(name))) ?? [];
  if (unlisted.length === 0) return [];

  const now = context.clock.now();
  const candidates = unlisted.length > MANY_FOLDERS ? unlisted : openReader(certsDir).aliases();
  const keepers = { othersKeep: () => job.aliasesOfOthers(now), agenda, certsDir };
  const ending = (await findAbandoned(candidates, [...listed], keepers)).filter((status) => isEnding(status, now));
  if (ending.length === 0) return [];

  const { expectedIn, isStale, look, usualEndpoints } = await import('../deploy/served/look.ts');
  const endpoints = [...named, ...(isSearching ? await usualEndpoints(named) : [])];
  const failures = ending.map(async ({ alias }): Promise<AcmeError[]> => {
    const expected = expectedIn(new Layout(certsDir, alias));
    const looks = expected ? await Promise.all(endpoints.map((each) => look(each, expected, context.signal))) : [];
    const seen = looks.find((each) => each.finding === 'live' || isStale(each));
    if (!seen) return [];
    const served = `${describeEndpoint(seen.endpoint)} still serves it, valid until ${formatDate(seen.served?.notAfter ?? now)}`;
    const hint = 'List it again, or point the service at a certificate that is listed.';
    return [new AcmeError('not-served', `${alias} is no longer listed, so nothing renews it, but ${served}`, { hint })];
  });
  return (await Promise.all(failures)).flat();
}

/** From the last sixth of its life. A folder that is long dead is left alone, or every run would look for it for ever. */
function isEnding({ notBefore = 0, notAfter = 0 }: Status, now: number): boolean {
  const lifetime = notAfter - notBefore;
  return now > notAfter - lifetime / 6 && now < notAfter + lifetime;
}
