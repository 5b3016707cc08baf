// Reads certs_dir, whoever laid it out. Nothing here takes a lock or writes.
import { existsSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { checksumOf } from '../../base/checksum.ts';
import { attempt, codeOf } from '../../base/errors.ts';
import { entryAt, isDenied, linkTarget, listFolder, type Owner, orMissing, readText } from '../../base/fs/disk.ts';
import { isForeign, ownerToKeep } from '../../base/fs/owner.ts';
import { readBytes, readStoredText } from '../../base/fs/read.ts';
import { isWholeChain, splitChain } from '../../pki/pem.ts';
import type { KeyAndChain, LiveFiles, StoreReader } from '../host.ts';
import { FORWARDS, Layout, parseStamped, type SetContents, type SetFile } from '../layout.ts';
import { type Inspection, parseState, type State } from '../state.ts';
import { readBookkeeping } from './bookkeeping.ts';

export function openReader(certsDir: string): StoreReader {
  return {
    aliases: (pem) =>
      listAliases(certsDir).filter((alias) => !pem || filesHolding(new Layout(certsDir, alias), pem).length > 0),
    async peek(alias) {
      const paths = new Layout(certsDir, alias);
      const state = readState(paths);
      return { state, files: await inspectLive(paths, ownerToKeep(certsDir), state.inspection) };
    },
    readLive(alias) {
      const paths = new Layout(certsDir, alias);
      const pems = readKeyAndChain(paths, undefined);
      return pems && { ...pems, state: readState(paths) };
    },
  };
}

/** A folder with one of these is a certificate's. Any other only holds further folders, as `web` does for `web/a`. */
const CERTIFICATE_FILE = /^(state\.json|(privkey|cert|fullchain)(-\d+)?\.(pem|csr)(-revoked)?)$/;

/** In a certificate's folder, these are its own. Knowing them saves a look at each. */
const NO_ALIAS = /^(current|sets|state\.json|(privkey|cert|chain|fullchain)\.(pem|csr))$/;

export function listAliases(certsDir: string): string[] {
  return listFolder(certsDir).flatMap((name) => aliasesAt(certsDir, name, false));
}

function aliasesAt(certsDir: string, alias: string, isBehindLink: boolean): string[] {
  const folder = join(certsDir, alias);
  if (/(^|\/)\./.test(alias) || !attempt(() => statSync(folder).isDirectory())) return [];
  const entries = attempt(() => listFolder(folder)) ?? [];
  const isCertificate = entries.some((name) => CERTIFICATE_FILE.test(name));
  const isLink = linkTarget(folder) !== undefined;
  // A second link on the way down may well be a loop.
  const inner = entries
    .filter((name) => !(isLink && isBehindLink) && !/-\d+\.(pem|csr|der|p12)$/.test(name))
    .filter((name) => !(isCertificate && NO_ALIAS.test(name)))
    .flatMap((name) => aliasesAt(certsDir, `${alias}/${name}`, isLink || isBehindLink));
  return isCertificate ? [alias, ...inner] : inner;
}

/** The files of a folder that hold this certificate, live or not. */
export function filesHolding(paths: Layout, pem: string): string[] {
  const [[leaf], isAdoptable] = [splitChain(pem), chainToAdopt(paths, undefined) !== undefined];
  return listFolder(paths.folder)
    .filter((name) => /^cert(-\d+)?\.pem$/.test(name) || (isAdoptable && name === 'fullchain.pem'))
    .map((name) => join(paths.folder, name))
    .filter((file) => leafOf(file) === leaf);
}

/** The private keys of a folder, live or not. */
export function keyFilesOf({ folder }: Layout): string[] {
  return listFolder(folder).flatMap((name) => (/^privkey(-\d+)?\.pem$/.test(name) ? join(folder, name) : []));
}

interface Found<T> {
  content?: T;
  isDenied?: boolean;
}

/** A file on a bad block reads as `empty`, and so does not block its own renewal. */
function readGuarded<T>(file: string, owner: Owner | undefined, read: (file: string) => T, empty: T): Found<T> {
  try {
    return isForeign(file, owner) ? { isDenied: true } : { content: orMissing(() => read(file)) };
  } catch (error) {
    if (['EIO', 'EBADMSG'].includes(codeOf(error) ?? '')) return { content: empty };
    if (isDenied(error)) return { isDenied: true };
    throw error;
  }
}

/** Undefined if the file is missing, or we may not read it. */
export function readAllowed(file: string, owner: Owner | undefined): Buffer | undefined {
  return readGuarded(file, owner, readBytes, Buffer.alloc(0)).content;
}

/** Both are of one set: if a switch comes between the two reads, it reads again. */
export function readKeyAndChain(paths: Layout, owner: Owner | undefined): KeyAndChain | undefined {
  const read = (name: SetFile): string | undefined => readAllowed(paths.live(name), owner)?.toString();
  const [fullchain, key] = [read('fullchain.pem'), read('privkey.pem')];
  if (fullchain === undefined || key === undefined) return undefined;
  return fullchain === read('fullchain.pem') ? { key, fullchain } : readKeyAndChain(paths, owner);
}

/** Parsing a key and a certificate takes a millisecond, so `known` is returned for as long as the files are the same. */
export async function inspectLive(paths: Layout, owner: Owner | undefined, known?: Inspection): Promise<LiveFiles> {
  const read = (name: SetFile): Found<string> => readGuarded(paths.live(name), owner, readStoredText, '');
  const [key, own, { content: fullchain }] = [read('privkey.pem'), read('cert.pem'), read('fullchain.pem')];
  const certificate = own.content ?? (fullchain === undefined ? undefined : chainToAdopt(paths, owner)?.[0]);
  const checksum = checksumOf(key.content, certificate, fullchain);
  const timestamp = liveTimestamp(paths, own.content !== undefined || undefined);
  if (known?.checksum === checksum) return { checksum, timestamp, live: known };
  const files = { checksum, timestamp };
  if (certificate === undefined) return { ...files, live: own.isDenied ? 'unreadable' : 'missing' };
  // Loaded only now, since a run with nothing due must not load node:crypto.
  const [pki, { isKeyFor }] = await Promise.all([import('../../pki/certificate.ts'), import('../../pki/keys.ts')]);
  const live = attempt((): Inspection => {
    const leaf = pki.readCertificate(certificate);
    const keyState =
      key.content === undefined ? 'missing' : isKeyFor(key.content, leaf.publicKey) ? 'matches' : 'mismatched';
    // Some hooks append DH parameters or the key to fullchain.pem, which does no harm.
    const isChained = fullchain && splitChain(fullchain)[0] === splitChain(certificate)[0] && isWholeChain(fullchain);
    return {
      checksum,
      facts: pki.factsOf(leaf),
      key: key.isDenied ? 'unreadable' : keyState,
      chain: isChained ? 'matches' : 'mismatched',
    };
  });
  return { ...files, live: live ?? 'unreadable' };
}

/**
 * The certificates of a fullchain.pem that the user has put beside a key, with no cert.pem. One that links to a
 * timestamped file had a cert.pem once, which was revoked, or deleted to get a new certificate.
 */
export function chainToAdopt(paths: Layout, owner: Owner | undefined): string[] | undefined {
  const file = paths.live('fullchain.pem');
  if (entryAt(paths.live('cert.pem')) || !entryAt(paths.live('privkey.pem'))) return undefined;
  if (/^(fullchain-\d+\.pem|current\/fullchain\.pem)$/.test(linkTarget(file) ?? '')) return undefined;
  const text = readAllowed(file, owner)?.toString() ?? '';
  if (!isWholeChain(text)) return undefined;
  return isSetAside(paths, text) ? undefined : splitChain(text);
}

/** Whether the folder holds this certificate as a revoked one. */
export function isSetAside({ folder }: Layout, certificate: string): boolean {
  const [leaf] = splitChain(certificate);
  return listFolder(folder).some(
    (name) => name.endsWith('.pem-revoked') && leaf && leafOf(join(folder, name)) === leaf,
  );
}

/** A file's first certificate, if it has one that we can read. */
export function leafOf(file: string): string | undefined {
  return splitChain(attempt(() => readText(file)) ?? '')[0];
}

/** Of the set that cert.pem leads to, in this layout or the earlier one. */
export function liveTimestamp(paths: Layout, exists = existsSync(paths.live('cert.pem'))): number | undefined {
  const target = linkTarget(paths.live('cert.pem'));
  if (target === undefined || !exists) return undefined;
  if (target !== 'current/cert.pem') return parseStamped(target.slice(target.lastIndexOf('/') + 1))?.timestamp;
  return Number(/^sets\/(\d+)$/.exec(linkTarget(paths.current) ?? '')?.[1]) || undefined;
}

/** Whether a folder with these entries still has the first release's layout; see migration.ts. */
export function needsMigration(paths: Layout, entries: readonly string[]): boolean {
  if (entries.includes(FORWARDS) && linkTarget(paths.current) !== FORWARDS) return true;
  if (!entries.includes('sets') || !entryAt(paths.sets)?.isDirectory()) return false;
  const sets = listFolder(paths.sets);
  return sets.length === 0 || sets.some((name) => /^\d+$/.test(name));
}

export function readDraft(paths: Layout, timestamp: number): SetContents {
  const read = (name: SetFile): Buffer | undefined =>
    readAllowed(paths.draft(name, timestamp), ownerToKeep(paths.certsDir));
  return { 'privkey.pem': read('privkey.pem'), 'cert.csr': read('cert.csr') };
}

export function readState(paths: Layout): State {
  return parseState(readBookkeeping(paths.live('state.json')));
}
