import type { SecureContextOptions } from 'node:tls';
import type { Solver } from '../acme/solver.ts';
import type { Context } from '../base/context.ts';
import { AcmeError, attempt, invalidInput, toAcmeError } from '../base/errors.ts';
import { MINUTE, SECOND } from '../base/time.ts';
import type { CertificateFacts } from '../pki/certificate.ts';
import { OnDemandRenewals } from '../renewal/on-demand/renewals.ts';
import type { Result } from '../renewal/result.ts';
import type { Configuration } from '../renewal/settings.ts';
import { openStore } from '../store/open.ts';
import type { KeyAndChain, Store } from '../store/store.ts';
import { hostName, isAllowed } from './allow.ts';
import { Cache, share } from './cache.ts';
import type { OnDemand } from './manager-types.ts';
import { CACHE_SIZE, cannotServe, type Found, isCurrent, type Served, toServed } from './served.ts';

/** How many refused names are remembered, and as many failed ones. A flood of the first cannot push out the second. */
const REMEMBERED = 10_000;
const AFTER_REFUSAL = MINUTE;
/** For a failure that stores no pause of its own, such as a database's or `allow`'s. */
const AFTER_FAILURE = 10 * SECOND;
/** How long a name is served before `allow` and the store are asked again. */
const RECHECK = 10 * MINUTE;

interface Surroundings {
  onDemand: OnDemand;
  tls: SecureContextOptions;
  httpFallback: Solver;
  /** Whether the settings provide for this name. */
  isListed(name: string): boolean;
  onCertificate(alias: string, facts: CertificateFacts): void;
  onFailure(error: AcmeError, alias?: string): void;
}

/** What follows from one configuration. */
interface Period {
  config: Configuration;
  store: Store;
  renewals: OnDemandRenewals;
  context: Context;
}

/** The certificates of names that clients ask for: from memory, else from the store, else from the CA. */
export class OnDemandCertificates {
  readonly #around: Surroundings;
  readonly #cache = new Cache<{ served: Served; recheckAt: number }>(CACHE_SIZE);
  /** Until when a handshake for each name is turned away at once. */
  readonly #refused = new Cache<number>(REMEMBERED);
  readonly #failed = new Cache<number>(REMEMBERED);
  readonly #handshakes = new Map<string, Promise<Served | undefined>>();
  readonly #obtaining = new Map<string, Promise<Served>>();
  readonly #adopting = new Map<string, Promise<void>>();
  #period: Period | undefined;

  constructor(around: Surroundings) {
    this.#around = around;
  }

  /** Orders and renews with these settings until the context's signal fires. After that, what is stored is still served. */
  async run(config: Configuration, store: Store, context: Context): Promise<void> {
    if (!config.settings.enabled) {
      this.#period = undefined;
      return;
    }
    const caller = {
      isWanted: (name: string) => this.#isWanted(name),
      onResult: (result: Result) => this.#handled(result, period),
      onError: (error: unknown, name?: string) => this.#report(toAcmeError(error), name),
      httpFallback: this.#around.httpFallback,
    };
    const period: Period = { config, store, context, renewals: new OnDemandRenewals(config, store, caller, context) };
    this.#period = period;
    for (const memory of [this.#refused, this.#failed]) for (const name of memory.keys()) memory.delete(name);
    await period.renewals.run();
    await Promise.all(this.#adopting.values());
  }

  /** For a handshake. It never throws or rejects. */
  find(serverName: string): Found {
    const name = this.#cache.peek(serverName) ? serverName : attempt(() => hostName(serverName));
    if (name === undefined || !this.#period || this.#around.isListed(name)) return undefined;
    const known = this.#cache.get(name);
    const isUsable = known && isCurrent(known.served.facts);
    if (isUsable && isAhead(known.recheckAt)) return known.served;
    if (isAhead(this.#refused.peek(name)) || isAhead(this.#failed.peek(name))) return known?.served;
    const finding = share(this.#handshakes, name, () => this.ensure(name).catch(() => this.#cache.peek(name)?.served));
    return isUsable ? known.served : finding;
  }

  /** Asks `allow` whatever it said before, since the caller may have just signed the name up. */
  async ensure(text: string): Promise<Served> {
    const name = hostName(text);
    const isWanted = await this.#isWanted(name).catch((error: unknown) => {
      throw this.#fail(name, error);
    });
    if (!isWanted) throw invalidInput(`${name} is not allowed a certificate on demand`);
    return share(this.#obtaining, name, () => this.#obtain(name));
  }

  /** Someone else has renewed or revoked it, and may have succeeded where we failed. */
  async changed(name: string): Promise<void> {
    this.#refused.delete(name);
    this.#failed.delete(name);
    if (!this.#period || !(this.#cache.peek(name) || this.#obtaining.has(name))) return;
    await this.#load(name, this.#period).catch((error: unknown) => this.#fail(name, error));
  }

  async #isWanted(name: string): Promise<boolean> {
    const isWanted = !this.#around.isListed(name) && (await isAllowed(this.#around.onDemand, name));
    if (isWanted) this.#refused.delete(name);
    else {
      this.#refused.set(name, Date.now() + AFTER_REFUSAL);
      this.#cache.delete(name);
    }
    return isWanted;
  }

  async #obtain(name: string): Promise<Served> {
    const period = this.#period;
    if (!period) throw invalidInput('nothing is ordered on demand while "enabled" is false');
    const stored = await this.#load(name, period).catch((error: unknown) => {
      throw this.#fail(name, error);
    });
    if (stored && isCurrent(stored.facts)) {
      this.#cache.set(name, { served: stored, recheckAt: Date.now() + RECHECK });
      this.#adopt(name, period);
      return stored;
    }
    const { error, renewAt, isHeldBack } = await period.renewals.renew(name);
    // New settings have cut the order short.
    if (error?.code === 'aborted' && this.#period !== period) return this.#obtain(name);
    const served = this.#cache.peek(name)?.served;
    // A deploy hook may have failed, or our clock be wrong.
    if (served && (!error || isCurrent(served.facts))) return served;
    if (!error) throw this.#fail(name, cannotServe('its key is not in the store'));
    const retryAt = isHeldBack && renewAt ? new Date(renewAt) : error.retryAt;
    throw new AcmeError(error.code, error.message, { ...error, cause: error.cause, retryAt });
  }

  /** The client need not wait for this. */
  #adopt(name: string, { renewals, context }: Period): void {
    if (context.signal?.aborted) return;
    void share(this.#adopting, name, () =>
      renewals.adopt(name).catch((error: unknown) => void this.#fail(name, error)),
    );
  }

  async #handled({ alias: name, renewed, error, renewAt, isHeldBack }: Result, period: Period): Promise<void> {
    if (renewed || this.#cache.peek(name) || this.#obtaining.has(name)) {
      await this.#load(name, period).catch((cause: unknown) => error ?? this.#fail(name, cause));
    }
    if (error) this.#fail(name, error, isHeldBack ? renewAt : undefined);
    else this.#failed.delete(name);
  }

  /** Brings the cache into line with the store. Damaged files leave what we have in service. */
  async #load(name: string, period: Period): Promise<Served | undefined> {
    const pems = await period.store.readLive(name).catch((error: unknown) => this.#readOwn(name, period, error));
    const { served: known, recheckAt = Date.now() + RECHECK } = this.#cache.peek(name) ?? {};
    const served = pems && (pems.fullchain === known?.fullchain ? known : (this.#parse(name, pems, period) ?? known));
    if (!served || served.facts.selfSigned) return void this.#cache.delete(name);
    this.#cache.set(name, { served, recheckAt });
    if (served !== known) this.#around.onCertificate(name, served.facts);
    return served;
  }

  /** While the database is down. This host's files have the names that it has worked on, and may be behind the cache. */
  async #readOwn(name: string, { config: { settings } }: Period, error: unknown): Promise<KeyAndChain> {
    if (!settings.store) throw error;
    const own =
      this.#cache.peek(name)?.served ?? (await openStore({ ...settings, store: undefined }, {}).readLive(name));
    if (!own) throw error;
    return own;
  }

  #parse(name: string, pems: KeyAndChain, { context }: Period): Served | undefined {
    try {
      const served = toServed(name, pems, this.#around.tls);
      if (served.facts.names.includes(name)) return served;
      throw new Error('it is for other names');
    } catch (error) {
      context.log.about(name).warn(cannotServe(error).message);
      return undefined;
    }
  }

  #fail(name: string, cause: unknown, retryAt = 0): AcmeError {
    const error = toAcmeError(cause);
    if (error.code === 'aborted') return error;
    const now = Date.now();
    this.#failed.set(name, Math.max(now + AFTER_FAILURE, Math.min(retryAt, now + RECHECK)));
    this.#report(error, name);
    return error;
  }

  #report(error: AcmeError, name: string | undefined): void {
    const { log } = this.#period?.context ?? {};
    if (log) (name ? log.about(name) : log).error(log.describe(error));
    this.#around.onFailure(error, name);
  }
}

/** No time that we hold is beyond the next recheck, unless the clock has been set back since. */
function isAhead(time = 0): boolean {
  const wait = time - Date.now();
  return wait > 0 && wait <= RECHECK;
}
