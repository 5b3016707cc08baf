import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { outputOf, run, tempFolder } from './programs.ts';

export const openssl = (...args: string[]) => outputOf('openssl', args);

/** 'OK', or what `openssl verify` holds against the certificate and chain in a certs/<alias> folder. */
export async function verifyChain(folder: string, rootFile: string): Promise<string> {
  const trust = ['-no-CApath', '-CAfile', rootFile, '-untrusted', join(folder, 'chain.pem')];
  const { code, stdout, stderr } = await run('openssl', ['verify', ...trust, join(folder, 'cert.pem')]);
  return code === 0 ? 'OK' : stdout + stderr;
}

/** With one start of openssl for both, since hundreds of tests ask. */
async function keyAndNamesOf(certFile: string) {
  const text = await openssl('x509', '-in', certFile, '-noout', '-pubkey', '-ext', 'subjectAltName');
  return {
    publicKey: /-----BEGIN.*-----END PUBLIC KEY-----\n/s.exec(text)?.[0],
    names: [...text.matchAll(/(?:DNS|IP Address):([^,\s]+)/g)].map((match) => match[1]).sort(),
  };
}

const publicKeyIn = (folder: string) => openssl('pkey', '-in', join(folder, 'privkey.pem'), '-pubout');

export async function keyMatches(folder: string): Promise<boolean> {
  return (await publicKeyIn(folder)) === (await keyAndNamesOf(join(folder, 'cert.pem'))).publicKey;
}

/** The DNS names and IP addresses of a certificate, sorted. */
export async function namesOf(certFile: string): Promise<string[]> {
  return (await keyAndNamesOf(certFile)).names;
}

export async function serialOf(certFile: string): Promise<string> {
  return (await openssl('x509', '-in', certFile, '-noout', '-serial')).replace('serial=', '').trim();
}

/** For `expect(await judge(folder, root)).toEqual(validFor('a.test'))`. */
export async function judge(folder: string, rootFile: string) {
  const { publicKey, names } = await keyAndNamesOf(join(folder, 'cert.pem'));
  return { chain: await verifyChain(folder, rootFile), keyMatches: (await publicKeyIn(folder)) === publicKey, names };
}

export function validFor(...names: string[]) {
  return { chain: 'OK', keyMatches: true, names: names.toSorted() };
}

/** A new private root, and a server certificate from it for localhost and 127.0.0.1. */
export async function makeTls() {
  const folder = tempFolder();
  const [caFile, caKeyFile, certFile, keyFile] = ['ca.pem', 'ca.key', 'cert.pem', 'key.pem'].map((name) =>
    join(folder, name),
  );
  const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 7'.split(' ');
  await openssl(...request, '-subj', '/CN=Test TLS root', '-keyout', caKeyFile, '-out', caFile);
  await openssl(
    ...request,
    ...['-subj', '/CN=localhost', '-keyout', keyFile, '-out', certFile, '-CA', caFile, '-CAkey', caKeyFile],
    ...['-addext', 'subjectAltName=DNS:localhost,IP:127.0.0.1', '-addext', 'basicConstraints=critical,CA:FALSE'],
  );
  const [ca, cert, key] = [caFile, certFile, keyFile].map((file) => readFileSync(file, 'utf8'));
  return { caFile, certFile, keyFile, ca, cert, key };
}
