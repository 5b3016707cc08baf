import { createHash, type KeyObject, randomBytes } from 'node:crypto';
import * as der from './der.ts';
import { toPem } from './pem.ts';
import * as x509 from './x509.ts';

export interface CertificateTemplate {
  subject: x509.Subject;
  /** The subject's key; either half will do. */
  key: KeyObject;
  /** A certificate without names is a CA's. */
  names?: readonly string[];
  notBefore: number;
  notAfter: number;
  extensions?: der.Der[];
}

export interface Issuer {
  subject: x509.Subject;
  /** Private. */
  key: KeyObject;
}

const KEY_USAGE = '2.5.29.15';
const BASIC_CONSTRAINTS = '2.5.29.19';
const SUBJECT_KEY_ID = '2.5.29.14';
const EXTENDED_KEY_USAGE = '2.5.29.37';
const SERVER_AUTH = '1.3.6.1.5.5.7.3.1';

/** Signs an X.509 v3 certificate and returns it as PEM. It is self-signed unless an issuer is given. */
export function signCertificate(template: CertificateTemplate, issuer: Issuer = template): string {
  const subject = x509.distinguishedName(template.subject);
  const publicKey = x509.publicKeyInfo(template.key);
  const extensions = [
    ...(template.names ? serverExtensions(template.names, subject) : authorityExtensions()),
    x509.extension(SUBJECT_KEY_ID, der.octets(keyId(publicKey))),
    x509.extension(x509.AUTHORITY_KEY_ID, der.sequence(der.tagged(0, keyId(x509.publicKeyInfo(issuer.key))))),
    ...(template.extensions ?? []),
  ];
  const body = der.sequence(
    der.tagged(0, [der.integer(2)]),
    der.integer(randomSerial()),
    x509.signatureAlgorithm(issuer.key),
    x509.distinguishedName(issuer.subject),
    der.sequence(der.time(template.notBefore), der.time(template.notAfter)),
    subject,
    publicKey,
    der.tagged(3, [der.sequence(...extensions)]),
  );
  return toPem('CERTIFICATE', x509.signed(body, issuer.key));
}

function serverExtensions(names: readonly string[], subject: der.Der): der.Der[] {
  const digitalSignature = der.bits(Buffer.of(0x80), 7);
  return [
    x509.extension(BASIC_CONSTRAINTS, der.sequence(), true),
    x509.extension(KEY_USAGE, digitalSignature, true),
    x509.extension(EXTENDED_KEY_USAGE, der.sequence(der.oid(SERVER_AUTH))),
    x509.altNames(names, subject),
  ];
}

function authorityExtensions(): der.Der[] {
  const certificateAndCrlSigning = der.bits(Buffer.of(0x06), 1);
  return [
    x509.extension(BASIC_CONSTRAINTS, der.sequence(der.yes()), true),
    x509.extension(KEY_USAGE, certificateAndCrlSigning, true),
  ];
}

/** RFC 7093 §2, method 1. */
function keyId(publicKeyInfo: der.Der): Buffer {
  const key = der.bytesOf(der.child(publicKeyInfo, 1)).subarray(1);
  return createHash('sha256').update(key).digest().subarray(0, 20);
}

/** Positive and minimal: a zero byte in front only where the top bit is set. */
function randomSerial(): Buffer {
  const serial = randomBytes(16);
  serial.writeUInt8(serial.readUInt8(0) | 1, 0);
  return serial.readInt8(0) < 0 ? Buffer.concat([Buffer.of(0), serial]) : serial;
}
