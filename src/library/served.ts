import { createSecureContext, type SecureContext, type SecureContextOptions } from 'node:tls';
import { AcmeError, attempt, messageOf } from '../base/errors.ts';
import { type CertificateFacts, factsOf, readCertificate } from '../pki/certificate.ts';
import { isKeyFor } from '../pki/keys.ts';
import type { KeyAndChain } from '../store/store.ts';
import type { CertificateInService } from './manager-types.ts';

/** How many listed certificates are kept ready for a handshake, and as many again on demand. */
export const CACHE_SIZE = 1000;

const COLLECT_EVERY = 250;
let made = 0;

/** A certificate that is ready for a handshake. */
export interface Served extends KeyAndChain {
  alias: string;
  facts: CertificateFacts;
  context: SecureContext;
}

/** A promise only if the client has to wait, since most handshakes find their certificate in memory. */
export type Found = Served | undefined | Promise<Served | undefined>;

/** Throws unless the key and the chain are sound and belong together. */
export function toServed(alias: string, { key, fullchain }: KeyAndChain, tls: SecureContextOptions): Served {
  if (++made % COLLECT_EVERY === 0 && made > CACHE_SIZE) promptCollection();
  const leaf = readCertificate(fullchain, 'fullchain.pem');
  if (!isKeyFor(key, leaf.publicKey)) throw new Error('privkey.pem is not its key');
  return {
    alias,
    key,
    fullchain,
    facts: factsOf(leaf),
    context: createSecureContext({ ...tls, key, cert: fullchain }),
  };
}

/**
 * A context holds 40 kB that V8 does not know of, so thousands that the cache has dropped would pile up before it
 * looked. This much external memory makes it look. The pages are never touched, and so take no room. Closing a context
 * ourselves is no way out, since a connection may still use it.
 */
function promptCollection(): void {
  attempt(() => Buffer.allocUnsafeSlow(65 * 2 ** 20));
}

export function describe(alias: string, { names, notAfter }: CertificateFacts): CertificateInService {
  return { alias, names: [...names], notAfter: new Date(notAfter) };
}

export function cannotServe(cause: unknown): AcmeError {
  return new AcmeError('system', `the stored certificate cannot be served: ${messageOf(cause)}`, { cause });
}

export function isCurrent({ notAfter }: CertificateFacts): boolean {
  return notAfter > Date.now();
}

export type KeyKind = 'rsa' | 'ecdsa';

/** `keyType` is a certificate's, or the setting `key_algo`. */
export function kindOf(keyType: string): KeyKind {
  return keyType.startsWith('rsa') ? 'rsa' : 'ecdsa';
}
