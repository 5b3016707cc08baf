import * as v from 'valibot';
import type { Context } from '../base/context.ts';
import { AcmeError } from '../base/errors.ts';
import { parseJson } from '../base/json.ts';
import { DAY, HOUR, MINUTE } from '../base/time.ts';
import { retryAfter } from '../net/retry.ts';
import type { Transport } from './transport.ts';

/** When the CA would like a certificate renewed (RFC 9773). */
export interface RenewalInfo {
  start: Date;
  end: Date;
  explanationUrl?: string;
  /** When to ask again. */
  retryAt: Date;
}

const TimeSchema = v.pipe(
  v.string(),
  v.transform((text) => new Date(text)),
  v.date(),
);

const RenewalInfoSchema = v.object({
  suggestedWindow: v.object({ start: TimeSchema, end: TimeSchema }),
  explanationURL: v.nullish(v.string()),
});

/** Undefined if the CA does not offer renewal information. */
export async function getRenewalInfo(
  transport: Transport,
  renewalId: string,
  context: Context,
): Promise<RenewalInfo | undefined> {
  const { renewalInfo } = await transport.directory(context);
  if (!renewalInfo) return undefined;
  const what = 'the renewal information';
  const reply = await transport.get(`${renewalInfo.replace(/\/$/, '')}/${renewalId}`, what, context);
  const { suggestedWindow, explanationURL } = parseJson(RenewalInfoSchema, reply.body, what);
  // §4.2
  if (suggestedWindow.end <= suggestedWindow.start) throw new AcmeError('malformed', `${what} has an inverted window`);
  const now = context.clock.now();
  return {
    ...suggestedWindow,
    explanationUrl: explanationURL ?? undefined,
    retryAt: nextCheck(retryAfter(reply, now), now),
  };
}

/** The CA's Retry-After, kept between a minute and a day; six hours if it sent none (§4.3.2, §4.3.3). */
export function nextCheck(asked: Date | undefined, now: number): Date {
  return new Date(Math.min(Math.max(asked?.getTime() ?? now + 6 * HOUR, now + MINUTE), now + DAY));
}
