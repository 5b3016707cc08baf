// Keeps the listed certificates renewed, for the callers that stay alive: `acme daemon` and the manager.
import { Semaphore } from '../../base/concurrency.ts';
import type { Context } from '../../base/context.ts';
import { throwIfAborted } from '../../base/errors.ts';
import { DAY, HOUR, MINUTE, SECOND } from '../../base/time.ts';
import type { Agenda } from '../../store/store.ts';
import { backOffAfter } from '../plan/hold.ts';
import type { Report } from '../report/report.ts';
import type { Result } from '../result.ts';
import { type RenewOptions, renew } from '../run/run.ts';
import type { Configuration, RunSettings } from '../settings.ts';
import type { OtherHosts } from './other-hosts.ts';
import { FULL_ROUND, HORIZON, nextTurn, RETRY_DELAY, Scheduler } from './scheduler.ts';
import type { WatchedSettings } from './watched-settings.ts';

/** The agenda's entry for a full round, in which every certificate has a turn. No alias is empty. */
const ALL = '';
const LOCK_RETRY_DELAY = 5 * SECOND;

export interface DaemonOptions extends Pick<RenewOptions, 'httpFallback' | 'onResult'> {
  /** New settings have come into force, and their first run is about to begin. */
  onConfiguration?(config: Configuration): void;
  onRun?(report: Report, nextAt: number): void;
}

/** How long a certificate that comes due may have to wait for a daemon. */
export function daemonGap({ daemonAt }: RunSettings): number {
  return daemonAt === undefined ? 0 : DAY;
}

export class Daemon {
  readonly #options: DaemonOptions;
  /** Held for as long as one set of settings is worked with, so that the next waits for the run in progress. */
  readonly #inUse = new Semaphore(1);
  #settings: WatchedSettings;
  #superseded = new AbortController();
  #waitingTasks = 0;

  constructor(settings: WatchedSettings, options: DaemonOptions) {
    this.#settings = settings;
    this.#options = options;
  }

  get settings(): WatchedSettings {
    return this.#settings;
  }

  /** Until the context's signal fires. It may then be called again. */
  async run(context: Context): Promise<void> {
    context.signal?.addEventListener('abort', () => this.#superseded.abort(), { once: true });
    while (!context.signal?.aborted) await this.#inUse.run(() => this.#runUntilSuperseded(context));
  }

  /** Resolves when these settings are in force. If the signal fires before that, the old ones stay. */
  reconfigure(settings: WatchedSettings, signal?: AbortSignal): Promise<void> {
    return this.betweenRuns(async () => {
      throwIfAborted(signal);
      this.#settings = settings;
      this.#options.onConfiguration?.(settings.config);
    });
  }

  /** Runs a task once the run in progress has ended. A full round follows it. */
  betweenRuns(task: () => Promise<void>): Promise<void> {
    this.#waitingTasks++;
    this.#superseded.abort();
    return this.#inUse.run(() => {
      this.#waitingTasks--;
      return task();
    });
  }

  async #runUntilSuperseded(context: Context): Promise<void> {
    if (context.signal?.aborted) return;
    const [settings, superseded] = [this.#settings, new AbortController()];
    this.#superseded = superseded;
    if (this.#waitingTasks > 0) superseded.abort();
    await settings.refresh(context);
    if (settings.acknowledgeChange()) this.#options.onConfiguration?.(settings.config);
    const stopWatching = settings.watch(context, () => superseded.abort());
    await new Rounds(settings, this.#options, context).run(superseded.signal).finally(stopWatching);
  }
}

/** The runs with one set of settings. Each handles only what is due, so that the work stays in proportion to that. */
class Rounds {
  readonly #settings: WatchedSettings;
  readonly #options: DaemonOptions;
  readonly #context: Context;
  /** When each certificate starts a run of its own, unless it has joined an earlier one. */
  readonly #agenda = new Map([[ALL, 0]]);
  /** For each certificate: its last result, the time from which any run takes it along, and its failures in a row. */
  readonly #turns = new Map<string, { result: Result; joinsAt: number; failures: number }>();
  /** Runs in a row that failed as a whole. */
  #failures = 0;
  #otherHosts: OtherHosts | undefined;

  constructor(settings: WatchedSettings, options: DaemonOptions, context: Context) {
    this.#settings = settings;
    this.#options = options;
    this.#context = context;
  }

  /** Begins with a full round, and goes on until `superseded` fires. */
  async run(superseded: AbortSignal): Promise<void> {
    const [{ config }, context] = [this.#settings, this.#context];
    const scheduler = new Scheduler(agendaOf(this.#agenda), {
      batchSize: Infinity,
      jitter: 0,
      onDue: (due) => this.#settings.refresh(context, 'before a run').then(() => this.#run(due)),
      onError: (error) => context.log.error(context.log.describe(error)),
    });
    if (config.settings.store) {
      const { joinOtherHosts } = await import('./other-hosts.ts');
      this.#otherHosts = await joinOtherHosts(config, (alias) => void scheduler.schedule(alias, 0), context);
    }
    await this.#run([ALL]);
    await scheduler.run({ ...context, signal: superseded });
    await this.#otherHosts?.leave();
  }

  async #run(due: string[]): Promise<void> {
    const [settings, context] = [this.#settings, this.#context];
    const [{ config, error: settingsError }, { clock, log, signal }] = [settings, context];
    if (settings.hasChanged) return;
    const [began, turns] = [clock.now(), [...this.#turns.values()]];
    const joining = turns.flatMap(({ result, joinsAt }) => (joinsAt <= began ? result.alias : []));
    const only = due.includes(ALL) ? undefined : [...new Set([...due, ...joining])];
    const daemon = {
      gap: daemonGap(config.settings),
      failing: turns.flatMap(({ result }) => (result.error ? result : [])),
      settingsError,
      isOutdated: () => settings.hasChanged,
    };
    const relist = (): Promise<void> => settings.refresh(context);
    const running = renew(config, { ...this.#options, only, relist, daemon, honorDeployHolds: true }, context);
    this.#otherHosts?.follow(running);
    const report = await running;
    if (signal?.aborted || report.isOutdated) return;
    if (report.waitingFor) {
      log.info(report.waitingFor.message);
      this.#postponeAll(clock.now() + LOCK_RETRY_DELAY);
    } else {
      if (settingsError)
        log.error(`keeping the previous settings: ${log.masking(config.secrets).describe(settingsError)}`);
      this.#reschedule(report, only, began, clock.now());
    }
    const nextAt = [...this.#agenda.values()].reduce((a, b) => Math.min(a, b));
    this.#options.onRun?.(report, Math.max(clock.now(), nextAt));
  }

  #reschedule({ results, errors }: Report, only: string[] | undefined, began: number, now: number): void {
    const { settings, certificates, rejected } = this.#settings.config;
    if (!only) this.#agenda.set(ALL, nextFullRound(settings, now));
    for (const alias of only ?? []) this.#agenda.delete(alias);
    for (const result of results) this.#scheduleTurn(result, settings.daemonAt !== undefined, began, now);

    const expected = only ?? [...certificates.filter((spec) => spec.settings.enabled), ...rejected];
    const hasStoppedEarly = results.length < expected.length;
    this.#failures = errors.length > 0 || hasStoppedEarly ? this.#failures + 1 : 0;
    if (this.#failures === 0) return;
    // Only a full round is sure to meet the same failure again, and so to show that it is gone.
    const retryAt = now + (hasStoppedEarly ? RETRY_DELAY : backOffAfter(this.#failures + 1));
    this.#agenda.set(ALL, Math.min(this.#agenda.get(ALL) ?? Infinity, retryAt));
    if (hasStoppedEarly) this.#postponeAll(retryAt);
  }

  /** With `daemon.at`, renewals wait for that time of day. Only failures and owed deploys get a turn in between. */
  #scheduleTurn(result: Result, isDaily: boolean, began: number, now: number): void {
    const { alias, error, notAfter = now } = result;
    const next = nextTurn(result, began, now);
    const [renewAt, askAt] = isDaily ? [error ? next.renew : Infinity, Infinity] : [next.renew, next.ask];
    const failures = error ? (this.#turns.get(alias)?.failures ?? 0) + 1 : 0;
    // Every run calls the user's hooks, so a lasting failure causes fewer runs while there is plenty of time.
    const minRetryDelay = failures > 3 ? Math.min((notAfter - now) / 100, HOUR) : 0;
    // Asking for renewal information a little late lets many certificates share one run.
    const wakeAt = Math.min(next.deploy, Math.max(renewAt, now + minRetryDelay), askAt + (askAt - now) / 4);
    this.#turns.set(alias, { result, failures, joinsAt: Math.min(next.deploy, renewAt, askAt) });
    this.#agenda.set(alias, Math.min(wakeAt, now + HORIZON));
  }

  #postponeAll(until: number): void {
    for (const [alias, at] of this.#agenda) this.#agenda.set(alias, Math.max(at, until));
  }
}

function agendaOf(times: Map<string, number>): Pick<Agenda, 'due' | 'set'> {
  return {
    set: async (alias, at) => void (at === undefined ? times.delete(alias) : times.set(alias, at)),
    due: async (until, _limit, from = -Infinity) =>
      [...times].flatMap(([alias, at]) => (from <= at && at <= until ? { alias, at } : [])).sort((a, b) => a.at - b.at),
  };
}

/** `daemon.at` is a local time of day, as cron has it. */
function nextFullRound({ daemonAt }: RunSettings, now: number): number {
  if (daemonAt === undefined) return now + FULL_ROUND;
  const date = new Date(now);
  const at = (days: number): number =>
    new Date(date.getFullYear(), date.getMonth(), date.getDate() + days, 0, daemonAt / MINUTE).getTime();
  return at(0) > now ? at(0) : at(1);
}
