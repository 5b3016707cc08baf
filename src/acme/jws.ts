import { createHash, createHmac, type KeyObject, sign } from 'node:crypto';
import { invalidInput } from '../base/errors.ts';
import { digestFor, keyTypeOf, publicKeyOf } from '../pki/keys.ts';

/** The flattened JSON serialisation, the only one ACME allows (RFC 8555 §6.2). */
export interface Jws {
  protected: string;
  payload: string;
  signature: string;
}

/** A key, named by its account's URL if it has one and by its JWK if not. */
export interface Signer {
  key: KeyObject;
  url?: string;
}

export interface ExternalAccount {
  kid: string;
  /** base64url, as CAs hand it out. */
  hmacKey: string;
}

const CURVE_ALGORITHMS: Record<string, string> = { prime256v1: 'ES256', secp384r1: 'ES384', secp521r1: 'ES512' };

/** Only the required members, in the order that a thumbprint needs (RFC 7638 §3.2). */
export function jwkOf(key: KeyObject): Record<string, string | undefined> {
  const { kty, crv, x, y, e, n } = publicKeyOf(key).export({ format: 'jwk' });
  return kty === 'RSA' ? { e, kty, n } : { crv, kty, x, y };
}

export function thumbprintOf(key: KeyObject): string {
  return createHash('sha256')
    .update(JSON.stringify(jwkOf(key)))
    .digest('base64url');
}

/** An undefined payload makes a POST-as-GET (RFC 8555 §6.3). */
export function signJws({ key, url: kid }: Signer, header: { url: string; nonce?: string }, payload?: object): Jws {
  const alg = key.asymmetricKeyType === 'rsa' ? 'RS256' : CURVE_ALGORITHMS[keyTypeOf(key)];
  if (!alg) throw invalidInput(`a ${keyTypeOf(key)} key cannot sign requests`, 'Use RSA, P-256, P-384 or P-521.');
  return assemble({ alg, ...header, ...(kid ? { kid } : { jwk: jwkOf(key) }) }, payload, (input) =>
    sign(digestFor(key), input, { key, dsaEncoding: 'ieee-p1363' }),
  );
}

/** RFC 8555 §7.3.4. */
export function bindExternalAccount({ kid, hmacKey }: ExternalAccount, key: KeyObject, url: string): Jws {
  return assemble({ alg: 'HS256', kid, url }, jwkOf(key), (input) =>
    createHmac('sha256', Buffer.from(hmacKey, 'base64url')).update(input).digest(),
  );
}

function assemble(header: object, payload: object | undefined, signInput: (input: Buffer) => Buffer): Jws {
  const encode = (value: object): string => Buffer.from(JSON.stringify(value)).toString('base64url');
  const parts = { protected: encode(header), payload: payload ? encode(payload) : '' };
  return { ...parts, signature: signInput(Buffer.from(`${parts.protected}.${parts.payload}`)).toString('base64url') };
}
