import type { Context } from '../base/context.ts';
import { codeOf, explain, toAcmeError } from '../base/errors.ts';
import { DAY, HOUR, MINUTE, SECOND } from '../base/time.ts';
import { type RenewOptions, renew } from './renew.ts';
import { hasFailed, type Report } from './report.ts';
import type { Configuration } from './settings.ts';
import { readStatuses } from './status.ts';

/** Files can be changed or lost behind our back. */
const LONGEST_SLEEP = 12 * HOUR;
/** For failures that store no pause of their own, such as a deploy hook's. */
const AFTER_FAILURE = 10 * MINUTE;
const AFTER_LOCKED = 5 * SECOND;

export interface KeeperOptions extends Pick<RenewOptions, 'httpFallback' | 'onResult'> {
  /** A new configuration has come into force, and its first run is about to begin. */
  onConfiguration?(config: Configuration): void;
  onRun?(report: Report, nextAt: number): void;
}

/** Runs whenever something is due, for the callers that stay alive: the daemon and the manager. */
export class Keeper {
  #queued: { config: Configuration; applied: (() => void)[] } | undefined;
  #wake = new AbortController();

  /** Until the context's signal fires. */
  async run(first: Configuration, options: KeeperOptions, context: Context): Promise<void> {
    const wake = (): void => this.#wake.abort();
    context.signal?.addEventListener('abort', wake);
    let config = first;
    while (!context.signal?.aborted) {
      this.#wake = new AbortController();
      if (this.#queued) {
        config = this.#queued.config;
        options.onConfiguration?.(config);
        this.#release();
      }
      const { report, nextAt } = await renewAndSchedule(config, options, context);
      if (context.signal?.aborted) break;
      options.onRun?.(report, nextAt);
      await sleepUntil(nextAt, { ...context, signal: this.#wake.signal });
    }
    this.#release();
  }

  /** Resolves when this configuration, or a later one, is in force. A run in progress is finished first. */
  reconfigure(config: Configuration): Promise<void> {
    return new Promise((resolve) => {
      this.#queued = { config, applied: [...(this.#queued?.applied ?? []), resolve] };
      this.#wake.abort();
    });
  }

  #release(): void {
    for (const resolve of this.#queued?.applied ?? []) resolve();
    this.#queued = undefined;
  }
}

/** Does one run, and says when the next should be. Never throws. */
async function renewAndSchedule(
  config: Configuration,
  options: RenewOptions,
  context: Context,
): Promise<{ report: Report; nextAt: number }> {
  const { clock, log } = context;
  const { daemonAt } = config.settings;
  const gap = daemonAt === undefined ? 0 : DAY;
  try {
    const began = clock.now();
    const report = await renew(config, { ...options, gap }, context);
    const now = clock.now();
    // What came due during the run may have been passed over, so it counts. What was due before has failed, and a
    // certificate that was born due must not make us loop.
    const since = Math.min(began, now);
    const renewed = new Set(report.results.filter((result) => result.renewed).map(({ alias }) => alias));
    const ahead = (await readStatuses(config, since, gap))
      .filter(({ state }) => state !== 'disabled')
      .flatMap(({ alias, renewAt, checkAt, lastError }) =>
        (daemonAt === undefined ? [renewAt, checkAt] : [lastError && renewAt]).filter(
          (time): time is number => time !== undefined && time > (renewed.has(alias) ? now : since),
        ),
      );
    const latest = daemonAt === undefined ? now + LONGEST_SLEEP : nextTimeOfDay(daemonAt, now);
    const earliest = Math.min(latest, hasFailed(report) ? now + AFTER_FAILURE : Infinity, ...ahead);
    return { report, nextAt: Math.max(now, earliest) };
  } catch (error) {
    const isLocked = codeOf(error) === 'locked';
    log[isLocked ? 'info' : 'error'](explain(error));
    const report = { results: [], errors: [toAcmeError(error)] };
    return { report, nextAt: clock.now() + (isLocked ? AFTER_LOCKED : AFTER_FAILURE) };
  }
}

/** Looks at the clock every minute, since a timer does not count a suspend or a clock that was set. */
async function sleepUntil(time: number, { clock, signal }: Context): Promise<void> {
  const began = clock.now();
  while (clock.now() < time && clock.now() >= began - MINUTE && !signal?.aborted) {
    await clock.sleep(Math.min(time - clock.now(), MINUTE), signal).catch(() => {});
  }
}

/** Local time, as cron has it. */
function nextTimeOfDay(sinceMidnight: number, now: number): number {
  const date = new Date(now);
  const at = (days: number): number =>
    new Date(date.getFullYear(), date.getMonth(), date.getDate() + days, 0, sinceMidnight / MINUTE).getTime();
  return at(0) > now ? at(0) : at(1);
}
