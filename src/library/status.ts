// Where a manager's certificates stand: what `status()` reports, and how its runs went.
import { type AcmeError, attempt } from '../base/errors.ts';
import { factsOf, readCertificate } from '../pki/certificate.ts';
import { normalizeName } from '../pki/names.ts';
import type { Report } from '../renewal/report/report.ts';
import { readStatuses } from '../renewal/report/statuses.ts';
import type { Result } from '../renewal/result.ts';
import { choose } from '../renewal/run/batch.ts';
import { daemonGap } from '../renewal/scheduler/daemon.ts';
import { lastFailureOf } from '../renewal/scheduler/on-demand.ts';
import { NEVER } from '../renewal/scheduler/scheduler.ts';
import type { Configuration } from '../renewal/settings.ts';
import { listedAliases } from '../renewal/settings.ts';
import type { AgendaEntry, Store } from '../store/store.ts';
import { isUnexpired, isValid, originOf } from './cache.ts';
import { wildcardFor } from './listed.ts';
import type { CertificateStatus, Page } from './types.ts';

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
  return [...statuses, ...(await Promise.all(entries.map((entry) => onDemandStatus(entry, config, store))))];
}

/** Of the certificates that are for this name, or will be. */
export async function statusOfName(
  text: string,
  config: Configuration,
  store: Reader | undefined,
): Promise<CertificateStatus[]> {
  const name = normalizeName(text);
  const specs = config.certificates.filter(({ names }) => names.includes(name) || names.includes(wildcardFor(name)));
  const listed = await listedStatuses(choose(config, [name, ...specs.map(({ alias }) => alias)]));
  const at = listed.length > 0 ? undefined : await store?.agenda.get(name);
  return store && at !== undefined ? [await onDemandStatus({ alias: name, at }, config, store)] : listed;
}

async function listedStatuses(config: Configuration): Promise<CertificateStatus[]> {
  const statuses = await readStatuses(config, Date.now(), daemonGap(config.settings));
  return statuses.map(({ alias, names, state, notAfter, lastError }) => ({
    alias,
    names: [...names],
    state,
    onDemand: false,
    notAfter: notAfter === undefined ? undefined : new Date(notAfter),
    lastError: lastError?.message,
  }));
}

async function onDemandStatus(
  { alias, at }: AgendaEntry,
  { ca }: Configuration,
  store: Reader,
): Promise<CertificateStatus> {
  const [pems, failure] = await Promise.all([store.readLive(alias), lastFailureOf(store.notes, alias)]);
  const facts = pems && attempt(() => factsOf(readCertificate(pems.fullchain)));
  const stateOf = (): CertificateStatus['state'] => {
    if (!facts) return failure ? 'failing' : at === NEVER ? 'missing' : 'pending';
    if (at === NEVER) return 'disabled';
    if (!isUnexpired(facts)) return 'expired';
    if (failure) return 'failing';
    return isValid({ facts, origin: originOf(pems.state, facts) }, ca.directoryUrl) ? 'valid' : 'due';
  };
  const notAfter = facts && new Date(facts.notAfter);
  return { alias, names: [alias], state: stateOf(), onDemand: true, notAfter, lastError: failure };
}

/** Passes on each failure of a manager's runs once, and knows how each listed certificate last fared. */
export class RunOutcomes {
  readonly #onFailure: (error: AcmeError, alias?: string) => void;
  /** By alias, and under `undefined` the failure of the last run as a whole, once one has ended. */
  readonly #errors = new Map<string | undefined, AcmeError | undefined>();
  readonly #waiting: (() => void)[] = [];

  constructor(onFailure: (error: AcmeError, alias?: string) => void) {
    this.#onFailure = onFailure;
  }

  reset(): void {
    this.#errors.clear();
  }

  add({ alias, error }: Partial<Pick<Result, 'alias' | 'error'>>): void {
    this.#errors.set(alias, error);
    if (error) this.#onFailure(error, alias);
    for (const resolve of this.#waiting.splice(0)) resolve();
  }

  end({ results, errors: [first, ...more], waitingFor }: Report): void {
    // The reload command fails after its certificates' results are out.
    for (const result of results) if (result.error !== this.#errors.get(result.alias)) this.add(result);
    if (!waitingFor) this.add({ error: first });
    for (const error of more) this.#onFailure(error);
  }

  /** Waits until a run has handled these certificates, or has ended without. */
  async failureOf(aliases: readonly string[]): Promise<AcmeError | undefined> {
    while (!this.#errors.has(undefined) && !aliases.every((alias) => this.#errors.has(alias))) {
      await new Promise<void>((resolve) => this.#waiting.push(resolve));
    }
    return [...aliases, undefined].map((alias) => this.#errors.get(alias)).find(Boolean);
  }
}
