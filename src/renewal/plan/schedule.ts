// Cron does not tell us when it will call again, so we learn that from when it has called.
import { DAY, formatDuration, HOUR, MINUTE } from '../../base/time.ts';

/** Closer runs count as one, so an afternoon of runs by hand cannot push a monthly rhythm out of memory. */
const RESOLUTION = 11 * HOUR;
const MAX_RUNS = 64;
/** An outage raises the estimate until this many further gaps have been seen. */
const RECENT_GAPS = 7;
const WEEKLY = 8 * DAY;
const MONTH = 31 * DAY;

/** The history with a run at `now` added. Runs that seem to lie ahead were timed by a wrong clock. */
export function recordRun(times: readonly number[], now: number): number[] {
  const past = times.filter((time) => time <= now);
  const last = past.at(-1);
  return last !== undefined && now - last < RESOLUTION ? past : [...past, now].slice(-MAX_RUNS);
}

/** The time between two runs in a row, of which the second was at `at`. */
export interface Gap {
  at: number;
  length: number;
}

/**
 * The history counts close runs as one, and so cannot tell an hourly job from one that runs twice a day. These can:
 * they are the gaps of the last day that no later one has matched, so the first is the longest.
 */
export function recordGap(gaps: readonly Gap[], lastRun: number | undefined, now: number): Gap[] {
  if (lastRun === undefined || lastRun > now) return [];
  const latest = { at: now, length: now - lastRun };
  const longer = gaps.filter(({ at, length }) => length > latest.length && at <= now && at > now - DAY - HOUR);
  return [...longer.slice(0, RECENT_GAPS), latest];
}

/** The longest that the next run may be away; 0 while nothing is known. */
export function expectedGap(times: readonly number[], [longest]: readonly Gap[] = []): number {
  const estimate = gapFromHistory(times);
  // Counting close runs as one makes a gap less than twice the resolution.
  return longest && estimate < 2 * RESOLUTION ? longest.length : estimate;
}

function gapFromHistory(times: readonly number[]): number {
  const last = times.at(-1) ?? 0;
  const gaps = times.slice(1).map((end, index) => ({ length: end - (times[index] ?? end), age: last - end }));
  const lengths = gaps.map(({ length }) => length);
  const recent = lengths.slice(-RECENT_GAPS);
  const longest = Math.max(0, ...recent);
  // A long gap that has recurred is no outage, and weeks of runs by hand must not make us forget it.
  const recurring = gaps.filter(({ length, age }) => age <= 2 * length && countLike(length, lengths) >= 2);
  const sparse = gaps.filter(({ length }) => length > WEEKLY);
  const wasSparse = sparse.length >= 2 && sparse.some(({ age }) => age <= 2 * MONTH);
  // Runs by hand cut a monthly job's gap into pieces, so a piece counts as the whole until it has proved regular.
  const isRegular =
    longest > WEEKLY
      ? countLike(longest, recent) === RECENT_GAPS
      : !wasSparse && (longest < 1.5 * DAY || countLike(longest, lengths) >= 3);
  return Math.max(longest, isRegular ? 0 : MONTH, ...recurring.map(({ length }) => length));
}

/** Loosely, since "the 1st and the 15th" are between 14 and 17 days apart. */
function countLike(length: number, lengths: readonly number[]): number {
  return lengths.filter((other) => other > 0.8 * length && length > 0.8 * other).length;
}

/** The life a certificate needs to be sure of seeing the next run. Months differ in length, and jobs start late. */
export function safeSpan(gap: number): number {
  return gap * 1.15;
}

/** Each fits a cron line. */
const INTERVALS = [
  ...[24, 12, 6, 4, 2, 1].map((hours) => hours * HOUR),
  ...[30, 10, 5].map((minutes) => minutes * MINUTE),
];

/** How often to run for certificates with this lifetime, so that three runs fall in its second half. */
export function fittingInterval(lifetime: number): number {
  return INTERVALS.find((interval) => interval <= lifetime / 6) ?? MINUTE;
}

/** Completes "run …". */
export function describeInterval(interval: number): string {
  const named: Record<number, string> = { [DAY]: 'daily', [HOUR]: 'hourly', [MINUTE]: 'every minute' };
  return named[interval] ?? `every ${formatDuration(interval)}`;
}
