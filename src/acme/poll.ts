import type { Context } from '../base/context.ts';
import { AcmeError } from '../base/errors.ts';
import { formatDuration, SECOND } from '../base/time.ts';
import type { Polled } from './transport.ts';

/** When to look, counted from the start. After the last of these, every `LONGEST_DELAY`. */
const LOOKS = [25, 100, 250, 500, 1000, 2000, 3000, 4500, 7000, 10_000, 15_000];
const LONGEST_DELAY = 10 * SECOND;

export interface Poll<T> {
  /** Completes "the CA is still …". */
  doing: string;
  timeout: number;
  /** The time that a request takes anyway. */
  roundTrip: number;
  /** What is not done at the first look usually takes this long, so the looks before that are saved. */
  usualDuration?: number;
  /** The Retry-After of the request that set the CA to work. */
  retryAt?: Date;
  /** Coming back in a later run is of no use, so a Retry-After beyond the deadline is ignored. */
  ignoresLateRetryAfter?: boolean;
  fetch(): Promise<Polled<T>>;
  isDone(polled: Polled<T>): boolean;
}

/** Asks soon, then less and less often, and not before the CA's Retry-After (RFC 8555 §7.5.1). */
export async function poll<T>(options: Poll<T>, context: Context): Promise<T> {
  const { doing, timeout, roundTrip, usualDuration = 0, ignoresLateRetryAfter, fetch, isDone } = options;
  const { clock, log, signal } = context;
  const start = clock.now();
  const hide = log.show(`the CA is ${doing}`);
  let { retryAt } = options;
  let looks = LOOKS;
  try {
    for (let isFirst = true; ; isFirst = false) {
      const elapsed = clock.now() - start;
      const left = timeout - elapsed;
      const asked = (retryAt?.getTime() ?? 0) - clock.now();
      const isTooLate = asked > 0 && asked > left;
      if (isTooLate && !ignoresLateRetryAfter) {
        throw new AcmeError('timeout', `the CA is still ${doing}, and asks us to come back later`, { retryAt });
      }
      if (left <= 0) {
        const hint = 'If it is always this slow, raise validation_timeout or order_timeout.';
        throw new AcmeError('timeout', `the CA is still ${doing} after ${formatDuration(timeout)}`, { hint });
      }
      const [next = elapsed + LONGEST_DELAY, ...later] = looks.filter(
        (look) => isFirst || (look > elapsed && look >= usualDuration),
      );
      looks = later;
      const delay = Math.min(next - elapsed - (isFirst ? roundTrip : 0), left, LONGEST_DELAY);
      await clock.sleep(Math.max(isTooLate ? 0 : asked, delay, 0), signal);
      const polled = await fetch();
      if (isDone(polled)) return polled.value;
      retryAt = polled.retryAt;
    }
  } finally {
    hide();
  }
}
