import { type Context, pause } from '../base/context.ts';
import { AcmeError, codeOf } from '../base/errors.ts';
import { DAY, MINUTE, SECOND } from '../base/time.ts';
import type { Reply } from './http.ts';

/** A longer Retry-After is left to a later run. */
const LONGEST_SLEEP = MINUTE;

/** Let's Encrypt's longest limit lasts a week; anything far beyond is a server's mistake. */
const LONGEST_RETRY_AFTER = 8 * DAY;

/** When a reply's Retry-After ends, by our clock (RFC 9110 §10.2.3). */
export function retryAfter({ headers }: Reply, now: number): Date | undefined {
  const text = headers['retry-after']?.trim() ?? '';
  const wait = /^\d+$/.test(text) ? Number(text) * SECOND : Date.parse(text) - (Date.parse(headers.date ?? '') || now);
  return Number.isNaN(wait) ? undefined : new Date(now + Math.min(Math.max(wait, 0), LONGEST_RETRY_AFTER));
}

/** The error for a service's reply that says "not now", or undefined for any other reply. */
export function outage(service: string, reply: Reply, now: number): AcmeError | undefined {
  if (reply.status < 500 && reply.status !== 429) return undefined;
  return new AcmeError('unreachable', `${service} is unavailable (HTTP ${reply.status})`, {
    retryAt: retryAfter(reply, now),
  });
}

/** Whether the same request may well succeed in a moment. */
export function isTransient(error: unknown): error is AcmeError {
  if (!(error instanceof AcmeError)) return false;
  if (error.code === 'unreachable') return !/CERT|UNABLE_TO/.test(codeOf(error.cause) ?? '');
  const status = error.reply?.status ?? 0;
  return error.code === 'malformed' || status >= 500 || status === 408 || (status === 429 && !!error.retryAt);
}

/** Whether the server's Retry-After is too long to sleep through. */
export function asksForLongPause({ retryAt }: { retryAt?: Date }, now: number): boolean {
  return (retryAt?.getTime() ?? 0) - now > LONGEST_SLEEP;
}

/** One row of a table from error to what to do. */
export interface RetryRule {
  applies(error: AcmeError): boolean;
  /** The wait before each further try, so its length is the most tries that this kind of error gets. */
  delays: readonly number[];
  /** Completes "waiting 3 s …". */
  purpose?: string;
}

export const TRANSIENT: RetryRule = { applies: isTransient, delays: [0.25 * SECOND, SECOND, 3 * SECOND] };

/** The one retry loop. The first rule that applies to an error decides, and no try comes before a Retry-After. */
export async function withRetries<T>(
  context: Context,
  attempt: (failures: number) => Promise<T>,
  rules: readonly RetryRule[] = [TRANSIENT],
  maxAttempts = Infinity,
): Promise<T> {
  const used: RetryRule[] = [];
  for (;;) {
    try {
      return await attempt(used.length);
    } catch (error) {
      if (!(error instanceof AcmeError)) throw error;
      const now = context.clock.now();
      const rule = rules.find(({ applies }) => applies(error));
      const delay = rule?.delays[used.filter((other) => other === rule).length];
      if (!rule || delay === undefined || asksForLongPause(error, now) || used.push(rule) === maxAttempts) throw error;
      const wait = Math.max(delay, (error.retryAt?.getTime() ?? 0) - now);
      if (wait > 0) await pause(context, wait, `${rule.purpose ?? 'to try again'} (${error.message})`);
    }
  }
}
