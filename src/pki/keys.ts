import { createPrivateKey, createPublicKey, generateKeyPair, type KeyObject } from 'node:crypto';
import { AcmeError } from '../base/errors.ts';
import type { KeyType } from './key-type.ts';

export function keyTypeOf({ asymmetricKeyType, asymmetricKeyDetails }: KeyObject): string {
  if (asymmetricKeyType === 'rsa') return `rsa-${asymmetricKeyDetails?.modulusLength}`;
  return asymmetricKeyDetails?.namedCurve ?? asymmetricKeyType ?? 'unknown';
}

/** A new private key as PKCS#8 PEM. */
export function generateKey(type: KeyType): Promise<string> {
  const publicKeyEncoding = { type: 'spki', format: 'pem' } as const;
  const privateKeyEncoding = { type: 'pkcs8', format: 'pem' } as const;
  return new Promise((resolve, reject) => {
    const done = (error: Error | null, _: string, pem: string): void => (error ? reject(error) : resolve(pem));
    if (type.startsWith('rsa-')) {
      generateKeyPair('rsa', { modulusLength: Number(type.slice(4)), publicKeyEncoding, privateKeyEncoding }, done);
    } else {
      generateKeyPair('ec', { namedCurve: type, publicKeyEncoding, privateKeyEncoding }, done);
    }
  });
}

/** Reads PKCS#1, SEC1 or PKCS#8. `source` names the key in the error. */
export function readKey(pem: string, source = 'the key'): KeyObject {
  try {
    return createPrivateKey(pem);
  } catch (cause) {
    throw new AcmeError('invalid-input', `${source} is not an unencrypted PEM private key`, { cause });
  }
}

export function publicKeyOf(key: KeyObject): KeyObject {
  return key.type === 'public' ? key : createPublicKey(key);
}

/** Whether the PEM text is the private half of the public key. False for text that is no key at all. */
export function isKeyFor(pem: string, publicKey: KeyObject): boolean {
  try {
    return sameKey(createPublicKey(createPrivateKey(pem)), publicKey);
  } catch {
    return false;
  }
}

export function sameKey(a: KeyObject, b: KeyObject): boolean {
  // Comparing keys of two kinds leaves an error on OpenSSL's queue, which the next operation would report.
  return a.asymmetricKeyType === b.asymmetricKeyType && a.equals(b);
}

/** The digest that goes with a key's strength, in JWS and X.509 alike. */
export function digestFor(key: KeyObject): 'sha256' | 'sha384' | 'sha512' {
  const curve = key.asymmetricKeyDetails?.namedCurve;
  if (curve === 'secp384r1') return 'sha384';
  return curve === 'secp521r1' ? 'sha512' : 'sha256';
}
