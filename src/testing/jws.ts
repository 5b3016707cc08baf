// Shares no code with the client's signer, so that a mistake in one cannot hide the same mistake in the other.
import { createHash, createHmac, createPublicKey, type KeyObject, timingSafeEqual, verify } from 'node:crypto';
import * as v from 'valibot';
import { keyTypeOf } from '../pki/keys.ts';
import { fromJson, Refusal, read } from './replies.ts';

/** Without padding (RFC 8555 §6.1). */
export const Base64url = v.pipe(v.string(), v.regex(/^[\w-]*$/, 'it is not unpadded base64url'));

/** Flattened, with one signature and no unprotected header (RFC 8555 §6.2). */
const Envelope = v.strictObject({ protected: Base64url, payload: Base64url, signature: Base64url });

const Header = v.object({
  alg: v.string(),
  url: v.string(),
  nonce: v.optional(v.string()),
  kid: v.optional(v.string()),
  jwk: v.optional(v.unknown()),
});

const noPrivatePart = v.optional(v.never('it holds a private key'));

const Jwk = v.variant('kty', [
  v.object({ kty: v.literal('EC'), crv: v.string(), x: Base64url, y: Base64url, d: noPrivatePart }),
  v.object({ kty: v.literal('RSA'), n: Base64url, e: Base64url, d: noPrivatePart }),
]);

/** RFC 7518 §3.1: each ECDSA algorithm goes with one curve. */
const ALGORITHMS = new Map([
  ['ES256', { digest: 'sha256', keys: 'prime256v1' }],
  ['ES384', { digest: 'sha384', keys: 'secp384r1' }],
  ['ES512', { digest: 'sha512', keys: 'secp521r1' }],
  ['RS256', { digest: 'sha256', keys: 'rsa-' }],
]);

export interface Jws {
  header: v.InferOutput<typeof Header>;
  /** Undefined for the empty payload of a POST-as-GET. */
  payload: unknown;
  signingInput: Buffer;
  signature: Buffer;
}

const decode = (part: string): unknown => fromJson(Buffer.from(part, 'base64url').toString());

/** Takes a JWS apart without checking its signature. */
export function readJws(value: unknown, what = 'the JWS'): Jws {
  const envelope = read(Envelope, value, what);
  const payload = decode(envelope.payload);
  if (envelope.payload && payload === undefined) throw new Refusal('malformed', `the payload of ${what} is not JSON`);
  return {
    header: read(Header, decode(envelope.protected), `the header of ${what}`),
    payload,
    signingInput: Buffer.from(`${envelope.protected}.${envelope.payload}`),
    signature: Buffer.from(envelope.signature, 'base64url'),
  };
}

/** For the log, which also records requests that are about to be refused. */
export function peekPayload(body: string): unknown {
  const envelope = fromJson(body);
  return v.is(v.object({ payload: v.string() }), envelope) ? decode(envelope.payload) : undefined;
}

export function algorithmOf({ header }: Jws): { digest: string; keys: string } {
  const algorithm = ALGORITHMS.get(header.alg);
  if (algorithm) return algorithm;
  throw new Refusal('badSignatureAlgorithm', `${header.alg} is not accepted`, { algorithms: [...ALGORITHMS.keys()] });
}

export function checkSignature(jws: Jws, key: KeyObject): void {
  const { digest, keys } = algorithmOf(jws);
  if (!keyTypeOf(key).startsWith(keys)) {
    throw new Refusal('malformed', `${jws.header.alg} does not go with a ${keyTypeOf(key)} key`);
  }
  // RFC 7518 §3.4: R and S side by side, not DER.
  if (!verify(digest, jws.signingInput, { key, dsaEncoding: 'ieee-p1363' }, jws.signature)) {
    throw new Refusal('malformed', 'the JWS signature is wrong');
  }
}

export function hasMac({ header, signingInput, signature }: Jws, secret: Buffer): boolean {
  const bits = /^HS(256|384|512)$/.exec(header.alg)?.[1];
  if (!bits) return false;
  const expected = createHmac(`sha${bits}`, secret).update(signingInput).digest();
  return expected.length === signature.length && timingSafeEqual(expected, signature);
}

export function isAcceptableKey(key: KeyObject): boolean {
  if (key.asymmetricKeyType === 'rsa') return (key.asymmetricKeyDetails?.modulusLength ?? 0) >= 2048;
  return [...ALGORITHMS.values()].some(({ keys }) => keys === keyTypeOf(key));
}

export function importJwk(value: unknown): KeyObject {
  const jwk = read(Jwk, value, 'the JWK');
  let key: KeyObject;
  try {
    key = createPublicKey({ key: jwk, format: 'jwk' });
  } catch {
    throw new Refusal('badPublicKey', 'the JWK is not a usable key');
  }
  if (!isAcceptableKey(key)) throw new Refusal('badPublicKey', `${keyTypeOf(key)} keys are not accepted`);
  return key;
}

/** RFC 7638 §3: the required members, in alphabetical order. */
export function thumbprint(key: KeyObject): string {
  const { crv, e, kty, n, x, y } = key.export({ format: 'jwk' });
  return createHash('sha256').update(JSON.stringify({ crv, e, kty, n, x, y })).digest('base64url');
}
