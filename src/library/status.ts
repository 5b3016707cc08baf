// What `status()` reports. It only reads.
import { attempt } from '../base/errors.ts';
import { factsOf, readCertificate } from '../pki/certificate.ts';
import { NEVER } from '../renewal/on-demand/agenda.ts';
import { lastFailureOf } from '../renewal/on-demand/renewals.ts';
import { listedAliases } from '../renewal/report/abandoned.ts';
import { readStatuses } from '../renewal/report/statuses.ts';
import { choose } from '../renewal/run/batch.ts';
import { Timetable } from '../renewal/scheduler/timetable.ts';
import type { Configuration } from '../renewal/settings.ts';
import type { AgendaEntry, Store } from '../store/store.ts';
import { wildcardFor } from './listed.ts';
import type { CertificateStatus, Page } from './manager-types.ts';
import { isCurrent } from './served.ts';

const PAGE_SIZE = 100;

type Reader = Pick<Store, 'agenda' | 'notes' | 'readLive'>;

/** The first page begins with the listed certificates. Without a store, there are none on demand. */
export async function statusOfPage(
  { after, limit = PAGE_SIZE }: Page,
  config: Configuration,
  store: Reader | undefined,
): Promise<CertificateStatus[]> {
  const statuses = after === undefined ? await listedStatuses(config) : [];
  if (!store) return statuses;
  const listed = new Set(listedAliases(config));
  const entries = (await store.agenda.page(after, limit)).filter(({ alias }) => !listed.has(alias));
  return [...statuses, ...(await Promise.all(entries.map((entry) => onDemandStatus(entry, store))))];
}

/** Of the certificates that are for this name, or will be. */
export async function statusOfName(
  name: string,
  config: Configuration,
  store: Reader | undefined,
): Promise<CertificateStatus[]> {
  const specs = config.certificates.filter(({ names }) => names.includes(name) || names.includes(wildcardFor(name)));
  const listed = await listedStatuses(choose(config, [name, ...specs.map(({ alias }) => alias)]));
  const at = listed.length > 0 ? undefined : await store?.agenda.get(name);
  return store && at !== undefined ? [await onDemandStatus({ alias: name, at }, store)] : listed;
}

async function listedStatuses(config: Configuration): Promise<CertificateStatus[]> {
  const statuses = await readStatuses(config, Date.now(), new Timetable(config.settings.daemonAt).gap);
  return statuses.map(({ alias, names, state, notAfter, lastError }) => ({
    alias,
    names: [...names],
    state,
    onDemand: false,
    notAfter: notAfter === undefined ? undefined : new Date(notAfter),
    lastError: lastError?.message,
  }));
}

async function onDemandStatus({ alias, at }: AgendaEntry, store: Reader): Promise<CertificateStatus> {
  const [pems, failure] = await Promise.all([store.readLive(alias), lastFailureOf(store.notes, alias)]);
  const facts = pems && attempt(() => factsOf(readCertificate(pems.fullchain)));
  const stateOf = (): CertificateStatus['state'] => {
    if (!facts) return failure ? 'failing' : at === NEVER ? 'missing' : 'pending';
    if (at === NEVER) return 'disabled';
    return !isCurrent(facts) ? 'expired' : failure ? 'failing' : 'valid';
  };
  const notAfter = facts && new Date(facts.notAfter);
  return {
    alias,
    names: [alias],
    state: stateOf(),
    onDemand: true,
    notAfter,
    lastError: failure,
  };
}
