import { readdirSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { createSecureContext, rootCertificates, type SecureContext } from 'node:tls';
import { attempt } from '../base/errors.ts';
import { readText } from '../base/fs/disk.ts';
import { splitChain } from '../pki/pem.ts';

export interface Trust {
  /** PEM texts, trusted beside Node's roots and the system's. */
  roots: string[];
  /** Trust these roots and no others. */
  pinned?: boolean;
}

/** A CA's own trust with the user's roots added, unless it is pinned; then those are not even read. */
export function withRoots(trust: Trust | undefined, more: () => readonly string[]): Trust {
  return trust?.pinned ? trust : { roots: [...(trust?.roots ?? []), ...more()] };
}

/** Debian and Alpine; Fedora; openSUSE; the BSDs and macOS. */
const SYSTEM_BUNDLES = [
  '/etc/ssl/certs/ca-certificates.crt',
  '/etc/pki/tls/certs/ca-bundle.crt',
  '/etc/ssl/ca-bundle.pem',
  '/etc/ssl/cert.pem',
];

/** curl also looks here, where a root may have been put without rebuilding the bundle. */
const SYSTEM_FOLDER = '/etc/ssl/certs';

/**
 * Parsing the system's roots takes longer than the rest of a renewal, so the first attempt trusts only the likeliest:
 * the given roots, or else Node's own.
 */
export function likelyTrust({ roots }: Trust): SecureContext {
  return createSecureContext(roots.length > 0 ? { ca: roots } : {});
}

export function fullTrust({ roots }: Trust, env: NodeJS.ProcessEnv): SecureContext {
  return createSecureContext({ ca: [...new Set([...roots.flatMap(splitChain), ...machineRoots(env)])] });
}

/** Every root that Node or curl would trust, as PEM. */
export function machineRoots(env: NodeJS.ProcessEnv): string[] {
  const folders = [...(env.SSL_CERT_DIR ?? '').split(delimiter), SYSTEM_FOLDER].flatMap(hashedFiles);
  const files = [env.CURL_CA_BUNDLE, env.SSL_CERT_FILE, env.NODE_EXTRA_CA_CERTS, ...SYSTEM_BUNDLES, ...folders];
  const texts = [...rootCertificates, ...[...new Set(files)].map(readIfPossible)];
  return [...new Set(texts.flatMap(splitChain))];
}

function hashedFiles(folder: string): string[] {
  const names = attempt(() => readdirSync(folder)) ?? [];
  return names.flatMap((name) => (/^[0-9a-f]{8}\.\d+$/.test(name) ? join(folder, name) : []));
}

function readIfPossible(file: string | undefined): string {
  return (file && attempt(() => readText(file))) ?? '';
}
