// Reading what another client left, which may be in any state.
import type { KeyObject } from 'node:crypto';
import { existsSync, readFileSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { LETS_ENCRYPT } from '../acme/presets.ts';
import { attempt, codeOf, invalidInput, messageOf } from '../base/errors.ts';
import { readUserFile } from '../base/user-file.ts';
import { factsOf, readCertificate } from '../pki/certificate.ts';
import { isKeyFor, readKey } from '../pki/keys.ts';
import { normalizeName } from '../pki/names.ts';
import { isWholeChain, splitChain } from '../pki/pem.ts';
import { type Copy, type OldAccount, type OldFiles, PEM_FILES, type PemFile } from './model.ts';

const MAX_BYTES = 1 << 20;

export function readOldFile(file: string): Buffer {
  try {
    const stats = statSync(file);
    // Opening a pipe would wait for ever.
    if (!stats.isFile() || stats.size > MAX_BYTES) throw new Error('it is not a file of at most 1 MiB');
    return readFileSync(file);
  } catch (error) {
    const code = codeOf(error);
    if (code === 'ENOENT') throw invalidInput(`${file} is missing`);
    if (code === 'EACCES') throw invalidInput(`${file} may not be read`, 'Run the import as its owner, or with sudo.');
    throw invalidInput(`${file} cannot be read: ${messageOf(error)}`);
  }
}

/** For a file that people edit, in whatever way their editor saves it. */
export function readOldText(file: string): string {
  readOldFile(file);
  return readUserFile(file).text;
}

/** Throws unless the four files belong together. The names are the certificate's, whatever a config says. */
export function readCertificateFiles(paths: Record<PemFile, string>): OldFiles {
  const contents = {
    'cert.pem': readOldFile(paths['cert.pem']),
    'privkey.pem': readOldFile(paths['privkey.pem']),
    'chain.pem': readOldFile(paths['chain.pem']),
    'fullchain.pem': readOldFile(paths['fullchain.pem']),
  };
  const text = (file: PemFile): string => contents[file].toString();
  const leaf = readCertificate(text('cert.pem'), paths['cert.pem']);
  readKey(text('privkey.pem'), paths['privkey.pem']);
  if (!isKeyFor(text('privkey.pem'), leaf.publicKey)) {
    throw invalidInput(`${paths['privkey.pem']} is not the key of ${paths['cert.pem']}`);
  }
  if (text('chain.pem').trim() !== '' && !isWholeChain(text('chain.pem'))) {
    throw invalidInput(`${paths['chain.pem']} is not a whole chain of certificates`);
  }
  if (
    !isWholeChain(text('fullchain.pem')) ||
    splitChain(text('fullchain.pem'))[0] !== splitChain(text('cert.pem'))[0]
  ) {
    throw invalidInput(`${paths['fullchain.pem']} is not a whole chain that starts with ${paths['cert.pem']}`);
  }
  const facts = factsOf(leaf);
  if (facts.names.length === 0) throw invalidInput(`${paths['cert.pem']} is for no name`);
  const main = attempt(() => normalizeName(/^CN=(.*)$/m.exec(leaf.subject)?.[1] ?? ''));
  return { contents, facts, names: mainNameFirst(main, facts.names.map(normalizeName)) };
}

export function mainNameFirst(main: string | undefined, names: readonly string[]): string[] {
  return [...new Set(main !== undefined && names.includes(main) ? [main, ...names] : names)];
}

export function copiesTo(paths: Partial<Record<PemFile, string>>): Copy[] {
  return PEM_FILES.flatMap((file) => (paths[file] ? { file, to: paths[file] } : []));
}

/** A certificate is worth having without its account, since any account can renew it. */
export function accountOrTodo<T>(read: () => T): { account?: T; todos: string[] } {
  try {
    return { account: read(), todos: [] };
  } catch (error) {
    const advice = 'Run "acme register --accept-terms", so that it has one to renew with.';
    return { todos: [`its account was not imported: ${messageOf(error)}. ${advice}`] };
  }
}

/** A tree that was copied, or is a container's volume, still names files by the place where the old client saw it. */
export interface TreePlace {
  here: string;
  there: string;
}

/** Where a file that the old client names is on this machine, if it moved with the tree. */
export function relocate({ here, there }: TreePlace, path: string): string {
  const moved = join(here, path.slice(there.length));
  return `${path}/`.startsWith(`${there}/`) && existsSync(moved) ? moved : path;
}

/**
 * For a file that we only read. A container often has its credentials in a second volume, so a file that is missing is
 * also looked for by the end of its path, in the tree and in the two folders above it.
 */
export function findOldFile(place: TreePlace, path: string): string {
  const parts = path.split('/');
  const endings = parts.map((_, index) => parts.slice(index).join('/'));
  const above = [dirname(place.here), dirname(dirname(place.here))];
  const guesses = [
    ...endings.map((ending) => join(place.here, ending)),
    // Outside the tree, a file's name alone is too likely to be another's.
    ...above.flatMap((folder) => endings.slice(0, -1).map((ending) => join(folder, ending))),
  ];
  return [relocate(place, path), ...guesses].find((guess) => existsSync(guess)) ?? path;
}

const CLOSED_APIS = new Map([
  ['acme-v01.api.letsencrypt.org', LETS_ENCRYPT],
  ['acme-staging.api.letsencrypt.org', LETS_ENCRYPT.replace('acme-v02', 'acme-staging-v02')],
]);

/** Old files still name Let's Encrypt's first API, which has closed. This gives the directory that took its place. */
export function successorOf(url: string): string | undefined {
  return URL.canParse(url) ? CLOSED_APIS.get(new URL(url).hostname) : undefined;
}

/** An account of a closed API lives on at a new URL, which the CA will tell us, given the key. */
export function oldAccount(key: KeyObject, url = ''): OldAccount {
  const pem = key.export({ type: 'pkcs8', format: 'pem' }).toString();
  return { key: pem, url: URL.canParse(url) && !successorOf(url) ? url : undefined };
}
