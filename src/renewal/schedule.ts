// Cron does not tell us when it will call again, so we learn that from when it has called.
import { DAY, HOUR } from '../base/time.ts';

/** Closer runs count as one, so an afternoon of runs by hand cannot push a monthly rhythm out of memory. */
const RESOLUTION = 11 * HOUR;
const REMEMBERED = 8;
const MONTH = 31 * DAY;

/** The history with a run at `now` added. Runs that seem to lie ahead were timed by a wrong clock. */
export function recordRun(times: readonly number[], now: number): number[] {
  const past = times.filter((time) => time <= now);
  const last = past.at(-1);
  return last !== undefined && now - last < RESOLUTION ? past : [...past, now].slice(-REMEMBERED);
}

/** The longest that the next run may be away; 0 while nothing is known. */
export function expectedGap(times: readonly number[]): number {
  const gaps = times.slice(1).map((time, index) => time - (times[index] ?? time));
  const longest = Math.max(0, ...gaps);
  // A long gap seen only once or twice may be just part of one: from the first run, by hand, to a monthly job's first.
  const isRhythm = longest < 1.5 * DAY || gaps.filter((gap) => gap > 0.85 * longest).length >= 3;
  return isRhythm ? longest : Math.max(longest, MONTH);
}

/** The life a certificate needs to be sure of seeing the next run. Months differ in length, and jobs start late. */
export function safeSpan(gap: number): number {
  return gap * 1.15;
}

/** Our own pause after failures in a row. The last is short of a day, so that a daily job never skips one. */
export function backOffAfter(failures: number): number {
  const minutes = [1, 10, 100][failures - 1];
  return minutes === undefined ? 23 * HOUR : minutes * 60_000;
}
