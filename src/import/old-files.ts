// Reading what another client left, which may be in any state.
import { readFileSync, statSync } from 'node:fs';
import { attempt, codeOf, invalidInput, messageOf } from '../base/errors.ts';
import { readUserFile } from '../base/user-file.ts';
import { factsOf, readCertificate } from '../pki/certificate.ts';
import { isKeyFor, readKey } from '../pki/keys.ts';
import { normalizeName } from '../pki/names.ts';
import { isWholeChain, splitChain } from '../pki/pem.ts';
import { type Copy, type OldFiles, PEM_FILES, type PemFile } from './model.ts';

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
