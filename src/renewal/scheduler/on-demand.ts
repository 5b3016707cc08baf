// Orders and renews the names that no config lists, one at a time and outside any run: there is no lock, history or
// alert, and no start-up or exit hook. The store's agenda knows the names. Each is its own alias.
import type { Solver } from '../../acme/solver.ts';
import { Semaphore, share } from '../../base/concurrency.ts';
import { about, type Context } from '../../base/context.ts';
import { AcmeError, invalidInput, throwIfAborted, toAcmeError } from '../../base/errors.ts';
import { DAY, HOUR, MINUTE, SECOND } from '../../base/time.ts';
import type { Failure } from '../../store/state.ts';
import type { Notes, Store } from '../../store/store.ts';
import { fallbackOf } from '../issue/other-cas.ts';
import { Job } from '../job.ts';
import { renewCertificate } from '../renew.ts';
import type { Result } from '../result.ts';
import { concurrencyOf } from '../run/batch.ts';
import { Services } from '../services.ts';
import type { CertificateSpec, Configuration } from '../settings.ts';
import { FULL_ROUND, NEVER, nextTurn, Scheduler } from './scheduler.ts';
import { checkInDatabase } from './shared-check.ts';

/** How long others leave a name to whoever works on it. That only saves work: the lease prevents a second order. */
const CLAIM = 10 * MINUTE;
/** The most names that may wait for an order. */
const LONGEST_QUEUE = 1000;
/** How long, and for how many names, we remember a first try that failed without an order, as one over budget does. */
const FREE_FAILURES = { time: HOUR, names: 1000 };
const FAILURE_NOTE = 'on-demand failure ';

type AgendaStore = Pick<Store, 'agenda' | 'notes' | 'readLive' | 'discard' | 'remove'>;

export interface OnDemandCallbacks {
  /** Whether a name that has come due is still wanted. */
  isWanted(name: string): Promise<boolean>;
  /** Called for each name that has been handled, whoever asked. */
  onResult(result: Result): Promise<void>;
  /** Without a name, the agenda cannot be read or written. */
  onError(error: unknown, name?: string): void;
  httpFallback: Solver;
}

/** Why a name's last try failed, on whichever host. */
export async function lastFailureOf(notes: Notes, name: string): Promise<string | undefined> {
  const message = await notes.get(FAILURE_NOTE + name);
  return typeof message === 'string' ? message : undefined;
}

export class OnDemandRenewals {
  readonly #config: Configuration;
  readonly #store: AgendaStore;
  readonly #callbacks: OnDemandCallbacks;
  readonly #context: Context;
  readonly #orders: Semaphore;
  readonly #services: SharedServices;
  readonly #scheduler: Scheduler;
  readonly #checks = new Map<string, Promise<void>>();
  readonly #underWay = new Map<string, Promise<Result>>();
  /** The names whose first try has failed without an order, oldest first. */
  readonly #freeFailures = new Set<string>();

  constructor(config: Configuration, store: AgendaStore, callbacks: OnDemandCallbacks, context: Context) {
    // These belong to a run, and to the few certificates that other programs read.
    const unused = { install: [], acmeShDeploy: [], reload: undefined, beforeOrder: undefined, afterOrder: undefined };
    const concurrency = concurrencyOf(config.settings, [config]);
    const options = { command: 'sign_domains', httpFallback: callbacks.httpFallback };
    this.#config = { ...config, settings: { ...config.settings, ...unused, servedAt: 'none' } };
    this.#store = store;
    this.#callbacks = callbacks;
    this.#context = context;
    this.#orders = new Semaphore(concurrency);
    this.#services = new SharedServices(() => new Services(config, options, context));
    // The other half is for clients, who are waiting.
    const onDue = (names: string[]): Promise<void> => this.#startChecks(names, Math.ceil(concurrency / 2));
    this.#scheduler = new Scheduler(store.agenda, {
      batchSize: 256,
      jitter: SECOND,
      onDue,
      onError: callbacks.onError,
    });
  }

  /** Renews what comes due until the context's signal fires, and resolves when every challenge is cleaned up. */
  async run(): Promise<void> {
    await this.#scheduler.run(this.#context);
    await Promise.all([...this.#checks.values(), ...this.#underWay.values()]);
    await this.#services.close();
  }

  /** Orders the name's certificate if it is missing or due. Never rejects, and calls that overlap share one result. */
  renew(name: string): Promise<Result> {
    return share(this.#underWay, name, async () => {
      const result = await this.#queue(name).catch(
        (error: unknown): Result => ({ alias: name, renewed: false, error: toAcmeError(error) }),
      );
      if (result.error) this.#services.retire();
      await this.#callbacks.onResult(result);
      return result;
    });
  }

  /** Puts a stored certificate on the agenda. It may have been listed once, or not allowed for a time. */
  async adopt(name: string): Promise<void> {
    const at = await this.#store.agenda.get(name);
    if (at === NEVER || (at === undefined && !this.#isAnotherJobs(name))) {
      await this.#scheduler.schedule(name, this.#context.clock.now());
    } else if (at !== undefined) this.#scheduler.wakeBy(at);
  }

  /** Takes a name off the agenda and archives its folder, once its order has ended. Other folders are not ours. */
  async remove(name: string): Promise<void> {
    await this.#checks.get(name);
    await this.#underWay.get(name);
    if ((await this.#store.agenda.get(name)) === undefined) return;
    await this.#store.discard(name);
    await this.#store.remove(name, this.#context.clock.now());
    await this.#noteFailure(name, undefined);
  }

  /** A check that does not set the name's next time leaves it due again when its claim ends. */
  async #startChecks(names: string[], limit: number): Promise<void> {
    const [{ agenda }, { clock, signal }] = [this.#store, this.#context];
    for (const name of names) {
      while (this.#checks.size >= limit) await Promise.race(this.#checks.values());
      if (signal?.aborted) return;
      if (((await agenda.get(name)) ?? NEVER) > clock.now()) continue;
      await agenda.set(name, clock.now() + CLAIM);
      void share(this.#checks, name, () => this.#check(name).catch((error) => this.#callbacks.onError(error, name)));
    }
  }

  async #check(name: string): Promise<void> {
    if (this.#config.certificates.some(({ alias }) => alias === name)) return this.#store.agenda.set(name, undefined);
    if (await this.#leaveIfFailed(name)) return;
    if (!(await this.#callbacks.isWanted(name))) {
      this.#context.log.about(name).info('no longer allowed, so it is not renewed');
      return this.#leave(name);
    }
    const began = this.#context.clock.now();
    const result = await this.#checkInDatabase(name);
    if (!result) return void (await this.renew(name));
    await this.#scheduler.schedule(name, nextCheck(result, began, this.#context.clock.now()));
    await this.#callbacks.onResult(result);
  }

  /** A name whose last try failed, even in a deploy hook, is always opened, so that this is tried again. */
  async #checkInDatabase(name: string): Promise<Result | undefined> {
    if (!this.#config.settings.store || (await lastFailureOf(this.#store.notes, name))) return undefined;
    const spec = this.#specOf(name);
    return this.#services.use((services) =>
      checkInDatabase(spec, fallbackOf(spec, this.#config.caProviders), services),
    );
  }

  /** A name that failed and has no certificate is tried again only if somebody asks for it. Returns whether it is one. */
  async #leaveIfFailed(name: string): Promise<boolean> {
    if (this.#underWay.has(name) || (await this.#store.readLive(name))) return false;
    const { state } = await this.#services.use(({ store, context }) =>
      store.open(name, this.#config.settings, about(context, name), this.#config.ca.directoryUrl),
    );
    if (state.live || state.order || !state.failure) return false;
    const [until, now] = [rememberedUntil(state.failure), this.#context.clock.now()];
    await (until > now ? this.#scheduler.schedule(name, Math.min(until, now + FULL_ROUND)) : this.#leave(name));
    return true;
  }

  /** Stops renewing a name. One that has files stays on the agenda, or its folder would count as abandoned. */
  async #leave(name: string): Promise<void> {
    if (!(await this.#store.discard(name))) return this.#scheduler.schedule(name, NEVER);
    await this.#noteFailure(name, undefined);
    await this.#store.agenda.set(name, undefined);
  }

  /** The order budget limits the failures that place an order. Without this, the others could fill the disk. */
  async #limitFreeFailures(name: string): Promise<void> {
    const [oldest = name] = this.#freeFailures.add(name);
    if (this.#freeFailures.size <= FREE_FAILURES.names) return;
    this.#freeFailures.delete(oldest);
    await this.#leaveIfFailed(oldest);
  }

  async #queue(name: string): Promise<Result> {
    if (this.#underWay.size >= LONGEST_QUEUE) {
      throw new AcmeError('over-budget', `no order was placed, since ${LONGEST_QUEUE} names are waiting for theirs`);
    }
    return this.#orders.run(async () => {
      throwIfAborted(this.#context.signal);
      if ((await this.#store.agenda.get(name)) === undefined && this.#isAnotherJobs(name)) {
        throw invalidInput(`another config keeps the certificate with the alias ${name}`, 'Renew it with that one.');
      }
      // If we are killed, whoever finds this entry finishes the order.
      await this.#scheduler.schedule(name, this.#context.clock.now() + CLAIM);
      return this.#services.use((services) => this.#renew(name, services));
    });
  }

  async #renew(name: string, services: Services): Promise<Result> {
    const [{ file: configFile, caProviders }, { clock, log, signal }] = [this.#config, this.#context];
    const options = { clock: services.clock, gap: () => 0, configFile, caProviders, honorDeployHolds: true };
    const began = clock.now();
    const { result, certificate } = await renewCertificate(this.#specOf(name), options, services);

    const [{ live, order, failure }, now] = [certificate.state, clock.now()];
    const nextAt = signal?.aborted ? now : nextCheck(result, began, now);
    const isKept = live ?? order ?? signal?.aborted;
    await Promise.all([
      this.#scheduler.schedule(name, isKept ? nextAt : now + FREE_FAILURES.time),
      !isKept && !failure?.count && this.#limitFreeFailures(name),
      this.#noteFailure(name, result.error && failure?.message),
    ]).catch((error: unknown) => log.about(name).warn(log.describe(error)));
    return { ...result, error: result.error ?? services.clock.fault };
  }

  #specOf(name: string): CertificateSpec {
    return { alias: name, names: [name], settings: this.#config.settings, ca: this.#config.ca };
  }

  async #noteFailure(name: string, message: string | undefined): Promise<void> {
    const { notes } = this.#store;
    if (message === (await lastFailureOf(notes, name))) return;
    const note = message ? { value: message, expires: Date.now() + 7 * DAY } : undefined;
    await notes.update(FAILURE_NOTE + name, () => note);
  }

  /** Another job's certificate may have more names than this one, which an order of ours would drop. */
  #isAnotherJobs(name: string): boolean {
    return new Job(this.#config).aliasesOfOthers(this.#context.clock.now()).has(name);
  }
}

function nextCheck(result: Result, began: number, now: number): number {
  return Math.min(now + FULL_ROUND, ...Object.values(nextTurn(result, began, now)));
}

/** A failed order is remembered for a day beyond its hold, since it makes the next hold longer. */
function rememberedUntil({ count, backOff, retryAfter }: Failure): number {
  return Math.max(count > 0 && backOff ? backOff.until + DAY : 0, retryAfter?.until ?? 0);
}

/** Lets the orders of one minute share connections and an account, as the certificates of one run do. */
class SharedServices {
  readonly #create: () => Services;
  #current: { services: Services; tasks: Promise<unknown>[]; timer: NodeJS.Timeout } | undefined;
  #closed: Promise<unknown> = Promise.resolve();

  constructor(create: () => Services) {
    this.#create = create;
  }

  use<T>(task: (services: Services) => Promise<T>): Promise<T> {
    this.#current ??= { services: this.#create(), tasks: [], timer: setTimeout(() => this.retire(), MINUTE).unref() };
    const running = task(this.#current.services);
    this.#current.tasks.push(running);
    return running;
  }

  /** Later tasks get new services, since these remember a failure, such as a CA that is down, for as long as they live. */
  retire(): void {
    if (!this.#current) return;
    const { services, tasks, timer } = this.#current;
    const { log } = services.context;
    this.#current = undefined;
    clearTimeout(timer);
    const closing = Promise.allSettled(tasks).then(() => services.close());
    this.#closed = Promise.all([this.#closed, closing.catch((error) => log.warn(log.describe(error)))]).then(() => {});
  }

  async close(): Promise<void> {
    this.retire();
    await this.#closed;
  }
}
