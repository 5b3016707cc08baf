// The certificates of names that clients ask for: from the cache, else from the store, else from the CA.
import type { Solver } from '../acme/solver.ts';
import { share } from '../base/concurrency.ts';
import type { Context } from '../base/context.ts';
import { AcmeError, attempt, invalidInput, toAcmeError } from '../base/errors.ts';
import { MINUTE, SECOND } from '../base/time.ts';
import type { CertificateFacts } from '../pki/certificate.ts';
import { isIp, isWildcard, normalizeName } from '../pki/names.ts';
import type { Result } from '../renewal/result.ts';
import { lastFailureOf, OnDemandRenewals } from '../renewal/scheduler/on-demand.ts';
import type { Configuration } from '../renewal/settings.ts';
import type { LiveSet } from '../store/host.ts';
import { openReader } from '../store/open.ts';
import type { Store } from '../store/store.ts';
import { ownHoldLifted } from '../store/transitions.ts';
import { type CertificateCache, type Found, isValid, LruMap, type Served } from './cache.ts';
import { AllowQueue } from './callbacks.ts';
import type { OnDemand } from './types.ts';

/** How many refused names are remembered, and as many failed ones. A flood of the first cannot push out the second. */
const REMEMBERED = 10_000;
const AFTER_REFUSAL = MINUTE;
/** For a failure that stores no hold, such as a database's or `allow`'s. */
const AFTER_FAILURE = 10 * SECOND;
/** How long a name is served, or turned away, before `allow` and the store are asked again. */
const RECHECK = 10 * MINUTE;

interface OnDemandDependencies {
  onDemand: OnDemand;
  httpFallback: Solver;
  /** Whether the settings provide for this name. */
  isListed(name: string): boolean;
  onCertificate(alias: string, facts: CertificateFacts): void;
  onFailure(error: AcmeError, alias?: string): void;
}

/** What works with one configuration. */
interface Session {
  config: Configuration;
  store: Store;
  renewals: OnDemandRenewals;
  context: Context;
}

export class OnDemandCertificates {
  readonly #cache: CertificateCache;
  readonly #dependencies: OnDemandDependencies;
  readonly #allow: AllowQueue;
  /** Until when a handshake for each name is turned away at once. */
  readonly #refused = new LruMap<number>(REMEMBERED);
  readonly #failed = new LruMap<number>(REMEMBERED);
  readonly #handshakes = new Map<string, Promise<Served | undefined>>();
  readonly #obtaining = new Map<string, Promise<Served>>();
  readonly #adopting = new Map<string, Promise<unknown>>();
  #session: Session | undefined;

  constructor(cache: CertificateCache, dependencies: OnDemandDependencies) {
    this.#cache = cache;
    this.#dependencies = dependencies;
    this.#allow = new AllowQueue(dependencies.onDemand);
  }

  /** Orders and renews with these settings until the context's signal fires. After that, what is stored is still served. */
  async run(config: Configuration, store: Store, context: Context): Promise<void> {
    const callbacks = {
      isWanted: (name: string) => this.#isWanted(name),
      onResult: (result: Result) => this.#takeResult(result, session),
      onError: (error: unknown, name?: string) => this.#report(toAcmeError(error), name),
      httpFallback: this.#dependencies.httpFallback,
    };
    const renewals = new OnDemandRenewals(config, store, callbacks, context);
    const session: Session = { config, store, context, renewals };
    this.#session = config.settings.enabled ? session : undefined;
    this.#refused.clear();
    this.#failed.clear();
    for (const entry of this.#cache.values()) entry.recheckAt = 0;
    await this.#session?.renewals.run();
    await Promise.all(this.#adopting.values());
  }

  /** For a handshake. It never throws or rejects. */
  find(serverName: string): Found {
    const name = this.#cache.has(serverName) ? serverName : attempt(() => hostName(serverName));
    if (name === undefined || !this.#session || this.#dependencies.isListed(name)) return undefined;
    const { served, recheckAt } = this.#cache.use(name) ?? {};
    const isUsable = isValid(served, this.#session.config.ca.directoryUrl);
    if ((isUsable && isAhead(recheckAt)) || isAhead(this.#refused.get(name)) || isAhead(this.#failed.get(name)))
      return served;
    const finding = share(this.#handshakes, name, () =>
      this.ensure(name, 'handshake').catch(() => this.#cache.get(name)?.served),
    );
    return isUsable ? served : finding;
  }

  /** Asks `allow` whatever it said before, since the caller may have just signed the name up. */
  async ensure(text: string, mode?: 'handshake' | 'retry'): Promise<Served> {
    const name = hostName(text);
    const isWanted = await this.#isWanted(name, mode === 'handshake').catch((error: unknown) =>
      Promise.reject(this.#fail(name, error)),
    );
    if (!isWanted) throw invalidInput(`${name} is not allowed a certificate on demand`);
    if (mode === 'retry' && this.#session) {
      await this.#session.store.updateState(name, ownHoldLifted);
      // A call that is under way may have read the hold already.
      await this.#obtaining.get(name)?.catch(() => {});
    }
    return share(this.#obtaining, name, () => this.#obtain(name, mode === 'retry'));
  }

  async remove(text: string): Promise<void> {
    const name = hostName(text);
    if (this.#dependencies.isListed(name))
      throw invalidInput(`the settings provide for ${name}`, 'Take it out of them.');
    if (!this.#session) throw invalidInput('nothing is removed on demand while "enabled" is false');
    await this.#obtaining.get(name)?.catch(() => {});
    await this.#adopting.get(name);
    await this.#session.renewals.remove(name);
    for (const memory of [this.#cache, this.#failed]) memory.delete(name);
  }

  /** Someone else has renewed or revoked it, and may have succeeded where we failed. */
  async changed(name: string): Promise<void> {
    this.#refused.delete(name);
    this.#failed.delete(name);
    if (!this.#session || !(this.#cache.has(name) || this.#obtaining.has(name))) return;
    await this.#load(name, this.#session).catch((error: unknown) => this.#fail(name, error));
  }

  async #isWanted(name: string, isForHandshake = false): Promise<boolean> {
    if (this.#dependencies.isListed(name)) return false;
    if (await this.#allow.isAllowed(name, isForHandshake)) {
      this.#refused.delete(name);
      return true;
    }
    this.#refused.set(name, Date.now() + AFTER_REFUSAL);
    this.#cache.delete(name);
    return false;
  }

  /** With `isRetry`, a valid certificate whose renewal is failing gets another try too. */
  async #obtain(name: string, isRetry: boolean): Promise<Served> {
    const session = this.#session;
    if (!session) throw invalidInput('nothing is ordered on demand while "enabled" is false');
    const stored = await this.#load(name, session).catch((error: unknown) => Promise.reject(this.#fail(name, error)));
    const ca = session.config.ca.directoryUrl;
    if (stored && isValid(stored, ca) && !(isRetry && (await lastFailureOf(session.store.notes, name)))) {
      this.#cache.set(name, { served: stored, recheckAt: Date.now() + RECHECK });
      // The client need not wait for this.
      const adopt = (): Promise<unknown> => session.renewals.adopt(name).catch((error) => this.#fail(name, error));
      if (!session.context.signal?.aborted) void share(this.#adopting, name, adopt);
      return stored;
    }
    const { error, renewAt, isHeldBack } = await session.renewals.renew(name);
    // New settings have cut the order short.
    if (error?.code === 'aborted' && this.#session !== session) return this.#obtain(name, isRetry);
    const served = this.#cache.get(name)?.served;
    // A deploy hook may have failed, or our clock be wrong.
    if (served && (!error || isValid(served, ca))) return served;
    if (!error)
      throw this.#fail(name, new Error('the stored certificate cannot be served: its key is not in the store'));
    const retryAt = isHeldBack && renewAt ? new Date(renewAt) : error.retryAt;
    throw new AcmeError(error.code, error.message, { ...error, hint: error.advice, cause: error.cause, retryAt });
  }

  async #takeResult({ alias: name, renewed, error, renewAt, isHeldBack }: Result, session: Session): Promise<void> {
    if (renewed || this.#cache.has(name) || this.#obtaining.has(name)) {
      await this.#load(name, session).catch((cause: unknown) => error ?? this.#fail(name, cause));
    }
    if (error) this.#fail(name, error, isHeldBack ? renewAt : undefined);
    else this.#failed.delete(name);
  }

  /** Brings the cache into line with the store. */
  async #load(name: string, { store, config: { settings, ca } }: Session): Promise<Served | undefined> {
    let set: LiveSet | undefined;
    try {
      set = await store.readLive(name);
    } catch (error) {
      // While the database is down. This host's files have the names that it has ordered, and may be behind the cache.
      if (settings.store && this.#cache.get(name)?.served) return this.#cache.get(name)?.served;
      set = settings.store ? openReader(settings.certsDir).readLive(name) : undefined;
      if (!set) throw error;
    }
    const known = this.#cache.get(name)?.served;
    const entry = set && this.#cache.load(name, { name, ca: ca.directoryUrl }, () => set);
    if (!entry?.served || entry.served.facts.selfSigned) return void this.#cache.delete(name);
    entry.recheckAt ??= Date.now() + RECHECK;
    if (entry.served !== known) this.#dependencies.onCertificate(name, entry.served.facts);
    return entry.served;
  }

  /** Reports the failure, and turns the name's handshakes away until its stored hold ends, or for a moment. */
  #fail(name: string, cause: unknown, heldUntil = 0): AcmeError {
    const [error, now] = [toAcmeError(cause), Date.now()];
    if (error.code === 'aborted') return error;
    this.#failed.set(name, Math.max(now + AFTER_FAILURE, Math.min(heldUntil, now + RECHECK)));
    this.#report(error, name);
    return error;
  }

  #report(error: AcmeError, name: string | undefined): void {
    const log = this.#session?.context.log;
    if (log) (name ? log.about(name) : log).error(log.describe(error));
    this.#dependencies.onFailure(error, name);
  }
}

/** In the form that certificates use. Anybody can send any text as a server name, so this throws unless it is a host's. */
function hostName(text: string): string {
  const name = normalizeName(text);
  if (!isWildcard(name) && !isIp(name)) return name;
  throw invalidInput(`"${name}" is not a host's name, so it is not ordered on demand`);
}

/** No time that we hold is beyond the next recheck, unless the clock has been set back since. */
function isAhead(time = 0): boolean {
  const wait = time - Date.now();
  return wait > 0 && wait <= RECHECK;
}
