// What is asked of a CA about a certificate that it has issued: its chain, when to renew it, and revoking it.
import * as v from 'valibot';
import type { Context } from '../base/context.ts';
import { AcmeError, messageOf, throwIfAborted } from '../base/errors.ts';
import { parseJson } from '../base/json.ts';
import { DAY, HOUR, MINUTE } from '../base/time.ts';
import { retryAfter } from '../net/retry.ts';
import { rootNameOf, sortChain } from '../pki/certificate.ts';
import { isWholeChain } from '../pki/pem.ts';
import type { Session } from './account.ts';
import type { Signer } from './jws.ts';
import { isProblem } from './problem.ts';
import { type Order, optional, REVOCATION_REASONS, type RevocationReason } from './resources.ts';
import type { Post, Transport } from './transport.ts';

const MAX_ALTERNATES = 8;

/** The PEM chain of a valid order; of several, the one whose root has the preferred common name (RFC 8555 §7.4.2). */
export async function downloadChain(
  session: Session,
  order: Order,
  preferredRoot: string | undefined,
  context: Context,
): Promise<string> {
  if (!order.certificate) throw new AcmeError('malformed', `the order is ${order.status} and names no certificate`);
  const first = await session.transport.post(session, chainRequest(order.certificate), context);
  if (!preferredRoot) return first.pem;
  const skip = (error: unknown): { pem?: string } => {
    throwIfAborted(context.signal);
    context.log.warn(`another chain is on offer, but cannot be had: ${messageOf(error)}`);
    return {};
  };
  const roots: (string | undefined)[] = [];
  for (const url of [undefined, ...first.alternates.slice(0, MAX_ALTERNATES)]) {
    const { pem } = url ? await session.transport.post(session, chainRequest(url), context).catch(skip) : first;
    if (!pem) continue;
    roots.push(rootNameOf(pem));
    if (roots.at(-1) === preferredRoot) return pem;
  }
  // Roots are retired without notice, and the default chain is better than an expired certificate.
  context.log.warn(`no chain leads to "${preferredRoot}", so the default is used; the CA offers: ${roots.join(', ')}`);
  return first.pem;
}

function chainRequest(url: string): Post<{ pem: string; alternates: string[] }> {
  return {
    url,
    what: 'the download',
    age: 'fresh',
    read({ body, headers }) {
      if (!isWholeChain(body)) throw new AcmeError('malformed', 'the download is not a whole PEM chain');
      const links = [...(headers.link ?? '').matchAll(/<([^>]+)>[^,]*;\s*rel="?alternate"?/gi)];
      const alternates = links.flatMap(([, link = '']) => (URL.canParse(link, url) ? new URL(link, url).href : []));
      return { pem: sortChain(body), alternates };
    },
  };
}

/** RFC 8555 §7.6. The signer is the account, or the certificate's own key. Revoking twice is no error. */
export async function revokeCertificate(
  transport: Transport,
  signer: Signer,
  certificate: Buffer,
  reason: RevocationReason | undefined,
  context: Context,
): Promise<void> {
  const { revokeCert: url } = await transport.directory(context);
  if (!url) throw new AcmeError('refused', 'this CA does not revoke certificates');
  const payload = { certificate: certificate.toString('base64url'), reason: reason && REVOCATION_REASONS[reason] };
  try {
    await transport.post(signer, { url, what: 'the revocation', payload, age: 'stored', read: () => {} }, context);
  } catch (error) {
    if (!isProblem(error, 'alreadyRevoked')) throw error;
  }
}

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
  explanationURL: optional(v.string()),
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
    explanationUrl: explanationURL,
    retryAt: nextCheck(retryAfter(reply, now), now),
  };
}

/** The CA's Retry-After, kept between a minute and a day; six hours if it sent none (§4.3.2, §4.3.3). */
export function nextCheck(asked: Date | undefined, now: number): Date {
  return new Date(Math.min(Math.max(asked?.getTime() ?? now + 6 * HOUR, now + MINUTE), now + DAY));
}
