import type * as v from 'valibot';
import type { Context } from '../base/context.ts';
import { AcmeError } from '../base/errors.ts';
import { parseJson } from '../base/json.ts';
import { formatDuration, SECOND } from '../base/time.ts';
import { retryAfter } from '../net/retry.ts';
import type { Post } from './transport.ts';

const FIRST_DELAY = 25;
const GROWTH = 2.5;
const LONGEST_DELAY = 10 * SECOND;

/** A resource, and when the CA would like to be asked for it again. */
export interface Polled<T> {
  value: T;
  retryAt?: Date;
}

/** A POST-as-GET of the resource at `url`, which keeps the reply's Retry-After. */
export function resourceRequest<T extends object>(
  schema: v.GenericSchema<unknown, T>,
  what: string,
  url: string,
  { clock }: Context,
): Post<Polled<T & { url: string }>> {
  return {
    url,
    what,
    read: (reply) => ({
      value: { ...parseJson(schema, reply.body, what), url },
      retryAt: retryAfter(reply, clock.now()),
    }),
  };
}

export interface Poll<T> {
  /** Completes "the CA is still …". */
  doing: string;
  timeout: number;
  /** The Retry-After of the request that set the CA to work. */
  retryAt?: Date;
  /** Coming back in a later run is of no use, so a Retry-After beyond the deadline does not end the wait. */
  isNowOrNever?: boolean;
  fetch(): Promise<Polled<T>>;
  isDone(value: T): boolean;
}

/** Asks soon, then less and less often, and not before the CA's Retry-After (RFC 8555 §7.5.1). */
export async function poll<T>(options: Poll<T>, context: Context): Promise<T> {
  const { doing, timeout, isNowOrNever, fetch, isDone } = options;
  const { clock, log, signal } = context;
  const deadline = clock.now() + timeout;
  const hide = log.show(`the CA is ${doing}`);
  let { retryAt } = options;
  try {
    for (let delay = FIRST_DELAY; ; delay = Math.min(delay * GROWTH, LONGEST_DELAY)) {
      const left = deadline - clock.now();
      const asked = (retryAt?.getTime() ?? 0) - clock.now();
      const isTooLate = asked > 0 && asked > left;
      if (isTooLate && (!isNowOrNever || left <= 0)) {
        throw new AcmeError('timeout', `the CA is still ${doing}, and asks us to come back later`, { retryAt });
      }
      if (left <= 0) {
        const hint = 'If it is always this slow, raise validation_timeout or order_timeout.';
        throw new AcmeError('timeout', `the CA is still ${doing} after ${formatDuration(timeout)}`, { hint });
      }
      await clock.sleep(Math.max(isTooLate ? 0 : asked, Math.min(delay, left)), signal);
      const polled = await fetch();
      if (isDone(polled.value)) return polled.value;
      retryAt = polled.retryAt;
    }
  } finally {
    hide();
  }
}
