import { type KeyObject, X509Certificate } from 'node:crypto';
import { AcmeError, attempt, messageOf } from '../base/errors.ts';
import * as der from './der.ts';
import { keyTypeOf, sameKey } from './keys.ts';
import { coversNames } from './names.ts';
import { isWholeChain, splitChain, toPem } from './pem.ts';
import * as x509 from './x509.ts';

/** The common name of the self-signed certificates that `acme bootstrap` makes. */
export const PLACEHOLDER_NAME = 'Self-signed placeholder';

/** What decisions about a certificate rest on, as plain data. */
export interface CertificateFacts {
  /** Hexadecimal. */
  serial: string;
  names: string[];
  notBefore: number;
  notAfter: number;
  /** The issuer's common name. */
  issuer: string;
  keyType: string;
  selfSigned: boolean;
  /** Its name in renewal information and in `replaces` (RFC 9773 §4.1). */
  renewalId?: string;
  ocspUrl?: string;
}

/** The first certificate in a PEM text. `source` names it in the error. */
export function readCertificate(pem: string | Buffer, source = 'the certificate'): X509Certificate {
  try {
    return new X509Certificate(pem);
  } catch (cause) {
    throw new AcmeError('invalid-input', `${source} is not an X.509 certificate`, { cause });
  }
}

export function factsOf(certificate: X509Certificate): CertificateFacts {
  const body = der.child(der.decode(certificate.raw), 0);
  const first = der.findTagged(body, 0) ? 1 : 0;
  // The bytes as encoded: a leading zero is part of the renewal id.
  const serial = der.bytesOf(der.child(body, first));
  const [extensions] = der.children(der.findTagged(body, 3));
  const keyId = der.findTagged(x509.findExtension(extensions, x509.AUTHORITY_KEY_ID), 0);
  return {
    serial: serial.toString('hex'),
    names: x509.altNamesIn(extensions),
    notBefore: Date.parse(certificate.validFrom),
    notAfter: Date.parse(certificate.validTo),
    issuer: x509.commonNameIn(der.child(body, first + 2)) ?? certificate.issuer?.replaceAll('\n', ', ') ?? '',
    keyType: keyTypeOf(certificate.publicKey),
    selfSigned: certificate.issuer === certificate.subject && certificate.verify(certificate.publicKey),
    renewalId: keyId && `${der.bytesOf(keyId).toString('base64url')}.${serial.toString('base64url')}`,
    ocspUrl: /^OCSP - URI:(https?:\/\/\S+)$/m.exec(certificate.infoAccess ?? '')?.[1],
  };
}

/** A chain that passed `verifyChain`. */
export interface Chain {
  /** The leaf, as PEM. */
  certificate: string;
  /** The issuers, nearest first, as PEM. */
  issuers: string;
  facts: CertificateFacts;
}

/** Checks that a CA's answer is for this key and at least these names, and that each issuer has signed a certificate before it. */
export function verifyChain(pem: string, wanted: { names: readonly string[]; publicKey: KeyObject }): Chain {
  try {
    if (!isWholeChain(pem)) throw new Error('it is not a whole PEM chain');
    const [certificate = '', ...issuers] = splitChain(pem);
    const leaf = readCertificate(certificate, 'it');
    const facts = factsOf(leaf);
    if (!sameKey(leaf.publicKey, wanted.publicKey)) throw new Error('it is for another key');
    if (!coversNames(facts.names, wanted.names)) throw new Error(`it is for other names (${facts.names.join(' ')})`);
    if (facts.selfSigned) throw new Error('it is self-signed');
    const chain = [leaf, ...issuers.map((text) => readCertificate(text, 'part of its chain'))];
    // A cross-signed intermediate comes twice, and both sign the leaf.
    const fits = (issuer: X509Certificate, index: number): boolean =>
      index === 0 || chain.slice(0, index).some((subject) => subject.verify(issuer.publicKey));
    if (!chain.every(fits)) throw new Error('a certificate in its chain is not signed by the next');
    return { certificate, issuers: issuers.join(''), facts };
  } catch (cause) {
    throw new AcmeError('bad-certificate', `the CA's certificate was not used: ${messageOf(cause)}`, { cause });
  }
}

/**
 * Puts the leaf first and each issuer after what it has signed, and drops repeats and strangers: RFC 8555 §9.1 only
 * recommends that order, and some servers insist on it. What is no chain at all is left for `verifyChain` to refuse.
 */
export function sortChain(pem: string): string {
  const all = attempt(() => [...new Set(splitChain(pem))].map((text) => new X509Certificate(text))) ?? [];
  const sorted = new Set(all.filter(({ ca }) => !ca).slice(0, 1));
  // A loop over a set also visits what is added to it meanwhile.
  for (const subject of sorted) {
    for (const issuer of all) if (attempt(() => subject.verify(issuer.publicKey))) sorted.add(issuer);
  }
  return sorted.size > 1 ? [...sorted].map(({ raw }) => toPem('CERTIFICATE', raw)).join('') : pem;
}

/** The common name of the root that a chain leads to. */
export function rootNameOf(pem: string): string | undefined {
  const last = splitChain(pem).at(-1);
  return last && factsOf(readCertificate(last)).issuer;
}
