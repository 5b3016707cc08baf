// What has to be published to pass a challenge, and where.
import { createHash } from 'node:crypto';
import { AcmeError } from '../base/errors.ts';
import { isIp, normalizeName, withoutWildcard } from '../pki/names.ts';
import type { Session } from './account.ts';
import { thumbprintOf } from './jws.ts';
import type { Authorization } from './resources.ts';
import type { Proof } from './solver.ts';

const BASE32 = 'abcdefghijklmnopqrstuvwxyz234567';

/** The name as it was ordered, with its `*.` if it had one. */
export function nameOf({ identifier, wildcard }: Authorization): string {
  const value = isIp(identifier.value) ? normalizeName(identifier.value) : identifier.value.toLowerCase();
  return wildcard && !value.startsWith('*.') ? `*.${value}` : value;
}

/** A token becomes a file name and a hook's argument, so it must be base64url (RFC 8555 §8.1). Padding does no harm. */
export function isToken(text: string): boolean {
  return /^[\w-]{1,200}={0,2}$/.test(text);
}

/** What must be published for an authorization's challenge of the given type. */
export function proofFor(authorization: Authorization, type: string, account: Pick<Session, 'key' | 'url'>): Proof {
  const name = nameOf(authorization);
  const challenge = authorization.challenges.find((offered) => offered.type === type);
  if (!challenge) {
    const offered = authorization.challenges.map((other) => other.type).join(', ') || 'nothing';
    throw new AcmeError('challenge-failed', `the CA does not offer ${type} for ${name}`, {
      hint: `It offers ${offered}; set "challenge" to one of those.`,
    });
  }
  const { token = '' } = challenge;
  const domain = withoutWildcard(name);
  const recordName = recordNameFor(type, domain, account.url);
  const needsToken = token !== '' || recordName || type === 'http-01' || type === 'tls-alpn-01';
  if (needsToken && !isToken(token)) {
    throw new AcmeError('malformed', `the CA's challenge token for ${name} is not base64url`);
  }
  const keyAuthorization = `${token}.${thumbprintOf(account.key)}`;
  const digest = createHash('sha256').update(keyAuthorization).digest();
  const hashed = digest.toString(recordName ? 'base64url' : 'hex');
  const value = recordName || type === 'tls-alpn-01' ? hashed : keyAuthorization;
  return { type, domain, token, keyAuthorization, value, ...(recordName && { recordName }), challenge };
}

/** Where a challenge's TXT record goes (RFC 8555 §8.4), or undefined if its type needs none. */
export function recordNameFor(type: string, domain: string, accountUrl: string): string | undefined {
  if (type === 'dns-01') return `_acme-challenge.${domain}`;
  return type === 'dns-account-01' ? `_${accountLabel(accountUrl)}._acme-challenge.${domain}` : undefined;
}

/** The first 80 bits of the URL's SHA-256, in base32 (draft-ietf-acme-dns-account-label). */
function accountLabel(accountUrl: string): string {
  const bits = BigInt(`0x${createHash('sha256').update(accountUrl).digest('hex').slice(0, 20)}`);
  return [...bits.toString(32).padStart(16, '0')].map((digit) => BASE32[Number.parseInt(digit, 32)]).join('');
}
