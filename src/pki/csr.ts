import { createPublicKey, type KeyObject } from 'node:crypto';
import { AcmeError, messageOf } from '../base/errors.ts';
import * as der from './der.ts';
import { normalizeName } from './names.ts';
import { fromPem, toPem } from './pem.ts';
import * as x509 from './x509.ts';

const LABEL = 'CERTIFICATE REQUEST';
const EXTENSION_REQUEST = '1.2.840.113549.1.9.14';
const TLS_FEATURE = '1.3.6.1.5.5.7.1.24';
const STATUS_REQUEST = 5;

export interface Csr {
  pem: string;
  der: Buffer;
  names: string[];
  publicKey: KeyObject;
}

export interface CsrOptions {
  subject?: x509.Subject;
  mustStaple?: boolean;
}

export function createCsr(key: KeyObject, names: readonly string[], options: CsrOptions = {}): Csr {
  const subject = x509.distinguishedName({ commonName: x509.commonNameFor(names), ...options.subject });
  const extensions = [x509.altNames(names, subject)];
  if (options.mustStaple) extensions.push(x509.extension(TLS_FEATURE, der.sequence(der.integer(STATUS_REQUEST))));
  const request = der.sequence(der.oid(EXTENSION_REQUEST), der.set(der.sequence(...extensions)));
  const publicKey = createPublicKey(key);
  const body = der.sequence(der.integer(0), subject, x509.publicKeyInfo(publicKey), der.tagged(0, [request]));
  const bytes = x509.signed(body, key);
  return { pem: toPem(LABEL, bytes), der: bytes, names: [...names], publicKey };
}

/** Reads DER, or the first request in a PEM text, and checks its signature. `source` names it in the error. */
export function readCsr(input: string | Buffer, source = 'the signing request'): Csr {
  try {
    const bytes = fromPem(LABEL, input.toString())[0] ?? (typeof input === 'string' ? undefined : input);
    if (!bytes) throw new Error(`it has no ${LABEL} block`);
    const document = der.decode(bytes);
    const body = der.child(document, 0);
    const publicKey = createPublicKey({ key: der.encode(der.child(body, 2)), format: 'der', type: 'spki' });
    if (!x509.isSignedBy(document, publicKey)) throw new Error('its signature is wrong');
    return { pem: toPem(LABEL, bytes), der: bytes, names: requestedNames(body), publicKey };
  } catch (cause) {
    throw new AcmeError('invalid-input', `${source} is not a usable CSR: ${messageOf(cause)}`, { cause });
  }
}

/** The alternative names, and the common name too, since a CA counts it among them (RFC 8555 §7.4). */
function requestedNames(body: der.Der): string[] {
  const attributes = der.children(der.findTagged(body, 0));
  const request = attributes.find((attribute) => der.oidOf(der.child(attribute, 0)) === EXTENSION_REQUEST);
  const names = x509.altNamesIn(request && der.child(der.child(request, 1), 0));
  const commonName = x509.commonNameIn(der.child(body, 1));
  if (commonName && (names.length === 0 || /^\S+\.\S+$/.test(commonName))) names.push(commonName);
  if (names.length === 0) throw new Error('it names no domain');
  return [...new Set(names.map(normalizeName))];
}
