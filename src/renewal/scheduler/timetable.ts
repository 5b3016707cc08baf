// When a daemon runs next, and for which certificates. Its work stays in proportion to what is due.
import { DAY, HOUR, MINUTE, SECOND } from '../../base/time.ts';
import { backOffAfter } from '../plan/hold.ts';
import type { Report } from '../report/report.ts';
import type { Result } from '../result.ts';

/** Files can be changed or lost behind our back, so every certificate is looked at this often. */
export const FULL_ROUND = 12 * HOUR;
/** For a failure that stores no pause of its own. */
const AFTER_FAILURE = 10 * MINUTE;
const AFTER_LOCKED = 5 * SECOND;

export interface Turn {
  began: number;
  /** Undefined for all. */
  only?: string[];
  stillFailing: Result[];
}

interface Entry {
  result: Result;
  /** From when it joins a run. */
  dueAt: number;
  /** When it needs a run of its own, if there has been none to join. */
  wakeAt: number;
  /** Runs in a row in which it failed. */
  failures: number;
}

export class Timetable {
  readonly #dailyAt: number | undefined;
  readonly #entries = new Map<string, Entry>();
  #fullRoundAt = 0;
  #lastRun = 0;
  /** Runs in a row that failed as a whole. */
  #failures = 0;

  /** With `dailyAt`, a local time of day, only failures are tried at any other time. */
  constructor(dailyAt?: number) {
    this.#dailyAt = dailyAt;
  }

  /** How long a certificate that comes due may have to wait. */
  get gap(): number {
    return this.#dailyAt === undefined ? 0 : DAY;
  }

  turnAt(now: number): Turn {
    // Once the clock has been set back, no time that we hold means anything.
    if (now < this.#lastRun - MINUTE) this.#forgetTimes();
    const entries = [...this.#entries.values()];
    const isFull = now >= this.#fullRoundAt;
    const isDue = ({ dueAt }: Entry): boolean => isFull || dueAt <= now;
    return {
      began: now,
      only: isFull ? undefined : entries.filter(isDue).map(({ result }) => result.alias),
      stillFailing: entries.flatMap((entry) => (entry.result.error && !isDue(entry) ? entry.result : [])),
    };
  }

  /** Another host has renewed it. */
  bringForward(alias: string): void {
    const entry = this.#entries.get(alias);
    if (entry) this.#entries.set(alias, { ...entry, dueAt: 0, wakeAt: 0 });
  }

  /** Takes in how a turn went, and returns when the next is. */
  after(turn: Turn, { results, errors }: Pick<Report, 'results' | 'errors'>, now: number): number {
    this.#lastRun = now;
    if (errors.some(({ code, retryAt }) => code === 'locked' && retryAt)) return now + AFTER_LOCKED;
    for (const result of results) this.#entries.set(result.alias, this.#entryFor(result, turn, now));
    // A run that stopped early has left certificates out.
    const expected = turn.only?.length ?? Math.max(this.#entries.size, Math.min(errors.length, 1));
    if (!turn.only)
      this.#fullRoundAt = this.#dailyAt === undefined ? now + FULL_ROUND : nextTimeOfDay(this.#dailyAt, now);
    const hasStopped = results.length < expected;
    this.#failures = errors.length > 0 || hasStopped ? this.#failures + 1 : 0;
    // Only a full round is sure to meet the same failure again, and so to show that it is gone.
    const retryAt = now + (hasStopped ? AFTER_FAILURE : backOffAfter(this.#failures + 1));
    if (this.#failures > 0)
      this.#fullRoundAt = Math.min(this.#fullRoundAt > now ? this.#fullRoundAt : Infinity, retryAt);
    if (hasStopped) return this.#fullRoundAt;
    const latest = this.#fullRoundAt;
    return Math.max(
      now,
      [...this.#entries.values()].reduce((first, { wakeAt }) => Math.min(first, wakeAt), latest),
    );
  }

  #entryFor(result: Result, { began }: Turn, now: number): Entry {
    const { alias, error, renewed, isHeldBack, notAfter = now, renewAt = 0, checkAt = Infinity } = result;
    const before = this.#entries.get(alias);
    // What came due during the run may have been passed over. What was due before, or born due, must not make us loop.
    const isAhead = renewAt > (renewed || (error && !isHeldBack) ? now : Math.min(began, now));
    const renewsAt = this.#dailyAt !== undefined && !error ? Infinity : isAhead ? renewAt : now + AFTER_FAILURE;
    const asksAt = this.#dailyAt === undefined && checkAt > now ? checkAt : Infinity;
    const deploysAt = result.deployAt ?? Infinity;

    // Every run calls the user's hooks, so a lasting failure gets fewer of them while there is plenty of time.
    const failures = error ? (before?.failures ?? 0) + 1 : 0;
    const leisure = failures > 3 ? Math.min((notAfter - now) / 100, HOUR) : 0;
    return {
      result,
      dueAt: Math.min(deploysAt, renewsAt, asksAt),
      // Asking for renewal information a little late lets many certificates share one run.
      wakeAt: Math.min(deploysAt, Math.max(renewsAt, now + leisure), asksAt + (asksAt - now) / 4),
      failures,
    };
  }

  #forgetTimes(): void {
    this.#entries.clear();
    this.#fullRoundAt = 0;
  }
}

/** Local time, as cron has it. */
function nextTimeOfDay(sinceMidnight: number, now: number): number {
  const date = new Date(now);
  const at = (days: number): number =>
    new Date(date.getFullYear(), date.getMonth(), date.getDate() + days, 0, sinceMidnight / MINUTE).getTime();
  return at(0) > now ? at(0) : at(1);
}
