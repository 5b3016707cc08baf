// The structures that certificates (RFC 5280) and signing requests (RFC 2986) share.
import { type KeyObject, sign, verify } from 'node:crypto';
import * as der from './der.ts';
import { digestFor, publicKeyOf } from './keys.ts';
import { ipFromBytes, ipToBytes, isIp } from './names.ts';

export interface Subject {
  country?: string;
  state?: string;
  locality?: string;
  organization?: string;
  organizationalUnit?: string;
  commonName?: string;
}

const COMMON_NAME = '2.5.4.3';
const SUBJECT_ALT_NAME = '2.5.29.17';
export const AUTHORITY_KEY_ID = '2.5.29.35';
const DNS_NAME_TAG = 2;
const IP_ADDRESS_TAG = 7;

const SUBJECT_FIELDS: [keyof Subject, string][] = [
  ['country', '2.5.4.6'],
  ['state', '2.5.4.8'],
  ['locality', '2.5.4.7'],
  ['organization', '2.5.4.10'],
  ['organizationalUnit', '2.5.4.11'],
  ['commonName', COMMON_NAME],
];

const SIGNATURES = [
  { id: '1.2.840.113549.1.1.11', kind: 'rsa', digest: 'sha256' },
  { id: '1.2.840.113549.1.1.12', kind: 'rsa', digest: 'sha384' },
  { id: '1.2.840.113549.1.1.13', kind: 'rsa', digest: 'sha512' },
  { id: '1.2.840.10045.4.3.2', kind: 'ec', digest: 'sha256' },
  { id: '1.2.840.10045.4.3.3', kind: 'ec', digest: 'sha384' },
  { id: '1.2.840.10045.4.3.4', kind: 'ec', digest: 'sha512' },
];

export function distinguishedName(subject: Subject): der.Der {
  const parts = SUBJECT_FIELDS.flatMap(([field, id]) => {
    const text = subject[field];
    return text ? der.set(der.sequence(der.oid(id), field === 'country' ? der.printable(text) : der.utf8(text))) : [];
  });
  return der.sequence(...parts);
}

export function commonNameIn(name: der.Der): string | undefined {
  const attributes = der.children(name).flatMap(der.children);
  const found = attributes.find((attribute) => der.oidOf(der.child(attribute, 0)) === COMMON_NAME);
  return found && der.bytesOf(der.child(found, 1)).toString();
}

/** The first name, if it can be a common name: those hold no address and at most 64 characters. */
export function commonNameFor([first]: readonly string[]): string | undefined {
  return first && first.length <= 64 && !isIp(first) ? first : undefined;
}

export function extension(id: string, value: der.Der, critical = false): der.Der {
  return der.sequence(der.oid(id), ...(critical ? [der.yes()] : []), der.octets(der.encode(value)));
}

export function findExtension(extensions: der.Der | undefined, id: string): der.Der | undefined {
  const found = der.children(extensions).find((entry) => der.oidOf(der.child(entry, 0)) === id);
  return found && der.decode(der.bytesOf(der.child(found, -1)));
}

/** Critical when the subject is empty (RFC 5280 §4.2.1.6). */
export function altNames(names: readonly string[], subject: der.Der): der.Der {
  const entries = names.map((name) =>
    isIp(name) ? der.tagged(IP_ADDRESS_TAG, ipToBytes(name)) : der.tagged(DNS_NAME_TAG, Buffer.from(name)),
  );
  return extension(SUBJECT_ALT_NAME, der.sequence(...entries), der.children(subject).length === 0);
}

export function altNamesIn(extensions: der.Der | undefined): string[] {
  return der.children(findExtension(extensions, SUBJECT_ALT_NAME)).flatMap((entry) => {
    if (der.tagOf(entry) === DNS_NAME_TAG) return der.bytesOf(entry).toString().toLowerCase();
    return der.tagOf(entry) === IP_ADDRESS_TAG ? ipFromBytes(der.bytesOf(entry)) : [];
  });
}

export function publicKeyInfo(key: KeyObject): der.Der {
  return der.decode(publicKeyOf(key).export({ type: 'spki', format: 'der' }));
}

export function signatureAlgorithm(key: KeyObject): der.Der {
  const found = SIGNATURES.find(({ kind, digest }) => kind === key.asymmetricKeyType && digest === digestFor(key));
  if (!found) throw new Error(`${key.asymmetricKeyType} keys are not supported; use an RSA or ECDSA key`);
  return found.kind === 'rsa' ? der.sequence(der.oid(found.id), der.nothing()) : der.sequence(der.oid(found.id));
}

export function signed(body: der.Der, key: KeyObject): Buffer {
  const algorithm = signatureAlgorithm(key);
  return der.encode(der.sequence(body, algorithm, der.bits(sign(digestFor(key), der.encode(body), key))));
}

export function isSignedBy(document: der.Der, key: KeyObject): boolean {
  const id = der.oidOf(der.child(der.child(document, 1), 0));
  const algorithm = SIGNATURES.find((known) => known.id === id);
  if (!algorithm) throw new Error(`its signature algorithm (${id}) is not RSA or ECDSA with SHA-2`);
  const signature = der.bytesOf(der.child(document, 2)).subarray(1);
  return verify(algorithm.digest, der.encode(der.child(document, 0)), key, signature);
}
