import * as v from 'valibot';
import { DAY, HOUR, SECOND } from '../base/time.ts';
import { readCertificate } from '../pki/certificate.ts';
import { sameKey } from '../pki/keys.ts';
import { toPem } from '../pki/pem.ts';
import { checkPostAsGet, owned, type Signed } from './authentication.ts';
import { Base64url } from './jws.ts';
import { validAuthorization } from './lifecycle.ts';
import type { Certificate, LoggedRequest, RenewalWindow, Reply } from './model.ts';
import { empty, json, Refusal, read, retryAfterHeader, timestamp } from './replies.ts';
import type { State } from './state.ts';

const Revocation = v.object({ certificate: Base64url, reason: v.optional(v.number(), 0) });

/** RFC 5280 §5.3.1, which leaves 7 unused. */
const REASONS = [0, 1, 2, 3, 4, 5, 6, 8, 9, 10];

/** RFC 8555 §7.4.2 */
export function download(state: State, request: Signed): Reply {
  checkPostAsGet(request);
  const { fullchain } = owned(state.certificates, request);
  return { status: 200, headers: { 'content-type': 'application/pem-certificate-chain' }, body: fullchain };
}

/** RFC 8555 §7.6 */
export function revoke(state: State, request: Signed): Reply {
  const { certificate: encoded, reason } = read(Revocation, request.payload);
  const leaf = toPem('CERTIFICATE', Buffer.from(encoded, 'base64url'));
  const certificate = [...state.certificates.values()].find(({ fullchain }) => fullchain.startsWith(leaf));
  if (!certificate) throw new Refusal('malformed', 'this CA did not issue that certificate', { status: 404 });
  if (!mayRevoke(state, request, certificate)) {
    throw new Refusal('unauthorized', 'the signer may not revoke that certificate');
  }
  if (!REASONS.includes(reason)) {
    throw new Refusal('badRevocationReason', `the reason must be one of ${REASONS.join(' ')}`);
  }
  if (certificate.status === 'revoked') throw new Refusal('alreadyRevoked', 'the certificate is already revoked');
  certificate.status = 'revoked';
  certificate.revocationReason = reason;
  return empty(200);
}

/** Its own key may, and so may the account that ordered it or one that is authorized for all its names. */
function mayRevoke(state: State, { account, key }: Signed, certificate: Certificate): boolean {
  if (!account) return sameKey(key, readCertificate(certificate.fullchain).publicKey);
  return account === certificate.account || certificate.names.every((name) => validAuthorization(state, account, name));
}

/** RFC 9773 §4 */
export function renewalInfo(state: State, { url }: LoggedRequest): Reply {
  if (state.options.renewalInfo === false) {
    throw new Refusal('malformed', `there is nothing at ${url}`, { status: 404 });
  }
  const id = url.slice(url.lastIndexOf('/') + 1);
  if (!/^[\w-]+\.[\w-]+$/.test(id)) throw new Refusal('malformed', 'the id must be two unpadded base64url parts');
  const certificate = state.certificateWithId(id);
  if (!certificate) throw new Refusal('malformed', 'this CA did not issue that certificate', { status: 404 });
  const { start, end, explanationUrl, retryAfter } = certificate.renewalWindow ?? usualWindow(certificate, state.now());
  const body = { suggestedWindow: { start: timestamp(start), end: timestamp(end) }, explanationURL: explanationUrl };
  return json(body, 200, retryAfterHeader(retryAfter ?? (6 * HOUR) / SECOND));
}

/** Around the time a third of the life is left, or half of a short one; in the past for a revoked certificate. */
function usualWindow({ status, notBefore, notAfter }: Certificate, now: number): RenewalWindow {
  if (status === 'revoked') return { start: now - 2 * HOUR, end: now - HOUR };
  const lifetime = notAfter - notBefore;
  const middle = notAfter - lifetime / (lifetime > 10 * DAY ? 3 : 2);
  const margin = Math.max(lifetime / 100, SECOND);
  return { start: middle - margin, end: middle + margin };
}
