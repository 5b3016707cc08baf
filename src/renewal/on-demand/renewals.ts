// The renewal line for one name at a time, outside any run: no lock, history, alerts, or hooks around it.
import type { Solver } from '../../acme/solver.ts';
import { Semaphore } from '../../base/concurrency.ts';
import { about, type Context } from '../../base/context.ts';
import { AcmeError, invalidInput, throwIfAborted, toAcmeError } from '../../base/errors.ts';
import { DAY, HOUR } from '../../base/time.ts';
import type { Failure } from '../../store/state.ts';
import type { Notes, Store } from '../../store/store.ts';
import { Job } from '../job.ts';
import { renewCertificate } from '../renew.ts';
import type { Result } from '../result.ts';
import { concurrencyOf } from '../run/batch.ts';
import { FULL_ROUND, Timetable } from '../scheduler/timetable.ts';
import { Services } from '../services.ts';
import type { CertificateSpec, Configuration, Settings } from '../settings.ts';
import { AgendaWorker, CLAIM, NEVER } from './agenda.ts';
import { SharedServices } from './shared-services.ts';

const FAILURE = 'on-demand failure ';
/** The most names that may wait for their turn. */
const LONGEST_QUEUE = 1000;
/** How long, and for how many names, `status()` can tell of a first try that failed at no cost, as one over budget does. */
const HARMLESS = { time: HOUR, names: 1000 };

type AgendaStore = Pick<Store, 'agenda' | 'notes' | 'readLive' | 'discard'>;

export interface Caller {
  /** Whether a name that has come due is still wanted. */
  isWanted(name: string): Promise<boolean>;
  /** Hears of each name that has been handled, whoever asked. */
  onResult(result: Result): Promise<void>;
  /** Without a name, the agenda cannot be read or written. */
  onError(error: unknown, name?: string): void;
  httpFallback: Solver;
}

/** Why a name's last try failed, on whichever host. */
export async function lastFailureOf(notes: Notes, name: string): Promise<string | undefined> {
  const message = await notes.get(FAILURE + name);
  return typeof message === 'string' ? message : undefined;
}

/** Orders and renews the names that no config lists. A name is its own alias. */
export class OnDemandRenewals {
  readonly #config: Configuration;
  readonly #settings: Settings;
  readonly #store: AgendaStore;
  readonly #caller: Caller;
  readonly #context: Context;
  readonly #concurrency: number;
  readonly #turns: Semaphore;
  readonly #services: SharedServices;
  readonly #worker: AgendaWorker;
  readonly #underWay = new Map<string, Promise<Result>>();
  /** Of the certificates whose last look failed, so that their tries grow rarer. */
  readonly #failing = new Map<string, Timetable>();
  /** The names whose first try has failed at no cost, oldest first. */
  readonly #harmless = new Set<string>();

  constructor(config: Configuration, store: AgendaStore, caller: Caller, context: Context) {
    this.#config = config;
    // These belong to a run, and to the few certificates that other programs read.
    this.#settings = {
      ...config.settings,
      install: [],
      reload: undefined,
      beforeOrder: undefined,
      afterOrder: undefined,
    };
    this.#store = store;
    this.#caller = caller;
    this.#context = context;
    this.#concurrency = concurrencyOf(config.settings, [config]);
    this.#turns = new Semaphore(this.#concurrency);
    const options = { command: 'sign_domains', httpFallback: caller.httpFallback };
    this.#services = new SharedServices(() => new Services(config, options, context));
    this.#worker = new AgendaWorker(store.agenda, context);
  }

  /** Renews what comes due until the context's signal fires, and resolves when every challenge is cleaned up. */
  async run(): Promise<void> {
    await this.#worker.run({
      // The other half is for clients, who are waiting.
      lanes: Math.ceil(this.#concurrency / 2),
      look: (name) => this.#look(name).catch((error: unknown) => this.#caller.onError(error, name)),
      onError: (error) => this.#caller.onError(error),
    });
    await Promise.all(this.#underWay.values());
    await this.#services.close();
  }

  /** Orders the name's certificate if it is missing or due. Never rejects, and calls that overlap share one result. */
  renew(name: string): Promise<Result> {
    const known = this.#underWay.get(name);
    if (known) return known;
    const renewing = this.#queue(name)
      .catch((error: unknown): Result => ({ alias: name, renewed: false, error: toAcmeError(error) }))
      .then(async (result) => {
        if (result.error) this.#services.retire();
        await this.#caller.onResult(result);
        return result;
      })
      .finally(() => this.#underWay.delete(name));
    this.#underWay.set(name, renewing);
    return renewing;
  }

  /** Sees to it that a stored certificate is renewed, though it was once listed, or for a time not allowed. */
  async adopt(name: string): Promise<void> {
    const at = await this.#store.agenda.get(name);
    if (at === NEVER || (at === undefined && !this.#isAnotherJobs(name))) {
      await this.#schedule(name, this.#context.clock.now());
    } else if (at !== undefined) this.#worker.expect(at);
  }

  async #look(name: string): Promise<void> {
    if (this.#config.certificates.some(({ alias }) => alias === name)) return this.#store.agenda.remove(name);
    if (await this.#leaveIfFailed(name)) return;
    if (await this.#caller.isWanted(name)) return void (await this.renew(name));
    this.#context.log.about(name).info('no longer allowed, so it is not renewed');
    await this.#leave(name);
  }

  /** A name that failed and has no certificate is tried again only if somebody asks for it. Returns whether it is one. */
  async #leaveIfFailed(name: string): Promise<boolean> {
    if (this.#underWay.has(name) || (await this.#store.readLive(name))) return false;
    const { state } = await this.#services.use(({ store, context }) =>
      store.open(name, this.#settings, about(context, name)),
    );
    if (state.live || state.order || !state.failure) return false;
    const [until, now] = [mattersUntil(state.failure), this.#context.clock.now()];
    await (until > now ? this.#schedule(name, Math.min(until, now + FULL_ROUND)) : this.#leave(name));
    return true;
  }

  /** Nothing remains of a name that has never had a certificate or an order. */
  async #leave(name: string): Promise<void> {
    this.#failing.delete(name);
    if (!(await this.#store.discard(name))) return this.#schedule(name, NEVER);
    await this.#noteFailure(name, undefined);
    await this.#store.agenda.remove(name);
  }

  /** The order budget limits the failures that cost something. Nothing else limits the others. */
  async #limitHarmless(name: string): Promise<void> {
    const [oldest = name] = this.#harmless.add(name);
    if (this.#harmless.size <= HARMLESS.names) return;
    this.#harmless.delete(oldest);
    await this.#leaveIfFailed(oldest);
  }

  async #queue(name: string): Promise<Result> {
    if (this.#underWay.size >= LONGEST_QUEUE) {
      throw new AcmeError('over-budget', `no order was placed, since ${LONGEST_QUEUE} names are waiting for theirs`);
    }
    return this.#turns.run(async () => {
      throwIfAborted(this.#context.signal);
      if ((await this.#store.agenda.get(name)) === undefined && this.#isAnotherJobs(name)) {
        throw invalidInput(`another config keeps the certificate with the alias ${name}`, 'Renew it with that one.');
      }
      // If we are killed, whoever finds this finishes the order.
      await this.#schedule(name, this.#context.clock.now() + CLAIM);
      return this.#services.use((services) => this.#renew(name, services));
    });
  }

  async #renew(name: string, services: Services): Promise<Result> {
    const { ca, file: configFile, caProviders } = this.#config;
    const { clock, log, signal } = this.#context;
    const spec: CertificateSpec = { alias: name, names: [name], settings: this.#settings, ca };
    const timetable = this.#failing.get(name) ?? new Timetable();
    const turn = timetable.turnAt(clock.now());
    const occasion = {
      clock: services.clock,
      gap: () => timetable.gap,
      configFile,
      caProviders,
      honorDeployHolds: true,
    };
    const { result, certificate } = await renewCertificate(spec, occasion, services);

    const { state } = certificate;
    const results = [result];
    const nextAt = signal?.aborted ? clock.now() : timetable.after(turn, { results, errors: [] }, clock.now());
    if (result.error && state.live) this.#failing.set(name, timetable);
    else this.#failing.delete(name);
    const isKept = state.live ?? state.order ?? signal?.aborted;
    await Promise.all([
      this.#schedule(name, isKept ? nextAt : clock.now() + HARMLESS.time),
      !isKept && !state.failure?.count && this.#limitHarmless(name),
      this.#noteFailure(name, result.error && state.failure?.message),
    ]).catch((error: unknown) => log.about(name).warn(log.describe(error)));
    return { ...result, error: result.error ?? services.clock.fault };
  }

  async #schedule(name: string, at: number): Promise<void> {
    await this.#store.agenda.set(name, at);
    this.#worker.expect(at);
  }

  async #noteFailure(name: string, message: string | undefined): Promise<void> {
    const { notes } = this.#store;
    if (message === (await lastFailureOf(notes, name))) return;
    await notes.update(FAILURE + name, () => (message ? { value: message, expires: Date.now() + 7 * DAY } : undefined));
  }

  /** Its certificate may have more names than this one, which an order of ours would drop. */
  #isAnotherJobs(name: string): boolean {
    return new Job(this.#config).aliasesOfOthers(this.#context.clock.now()).has(name);
  }
}

/** A costly failure counts beyond its pause, since it makes the next one's longer. */
function mattersUntil({ count, backOff, retryAfter }: Failure): number {
  return Math.max(count > 0 && backOff ? backOff.until + DAY : 0, retryAfter?.until ?? 0);
}
