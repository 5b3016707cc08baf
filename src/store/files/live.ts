// Reads what is live in a certificate's folder, whoever laid it out. Nothing here writes.
import { existsSync, readFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { checksumOf } from '../../base/checksum.ts';
import { attempt, codeOf } from '../../base/errors.ts';
import { entryAt, isDenied, linkTarget, listFolder, type Owner, orMissing, readText } from '../../base/fs/disk.ts';
import { isForeign } from '../../base/fs/owner.ts';
import { isWholeChain, splitChain } from '../../pki/pem.ts';
import type { KeyAndChain } from '../sharing.ts';
import type { Inspection } from '../state.ts';
import type { LiveFiles } from '../store.ts';
import { type Layout, parseStamped, type SetFile } from './layout.ts';

interface Found<T> {
  content?: T;
  isDenied?: boolean;
}

/** A file on a bad block reads as `empty`, and so does not block its own renewal. */
function readLive<T>(file: string, owner: Owner | undefined, read: (file: string) => T, empty: T): Found<T> {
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
  return readLive<Buffer>(file, owner, readFileSync, Buffer.alloc(0)).content;
}

/** Of one set, even if a switch comes between the two files. */
export function readKeyAndChain(paths: Layout, owner: Owner | undefined): KeyAndChain | undefined {
  const read = (name: SetFile): string | undefined => readAllowed(paths.live(name), owner)?.toString();
  const [fullchain, key] = [read('fullchain.pem'), read('privkey.pem')];
  if (fullchain === undefined || key === undefined) return undefined;
  return fullchain === read('fullchain.pem') ? { key, fullchain } : readKeyAndChain(paths, owner);
}

/** Parsing a key and a certificate takes a millisecond, so `known` stands for as long as the files are the same. */
export async function inspectLive(paths: Layout, owner: Owner | undefined, known?: Inspection): Promise<LiveFiles> {
  const read = (name: SetFile): Found<string | undefined> => readLive(paths.live(name), owner, readText, '');
  const [key, own, { content: fullchain }] = [read('privkey.pem'), read('cert.pem'), read('fullchain.pem')];
  const certificate = own.content ?? (fullchain === undefined ? undefined : chainToAdopt(paths, owner)?.[0]);
  const files = { checksum: checksumOf(key.content, certificate, fullchain), timestamp: liveTimestamp(paths) };
  if (known?.checksum === files.checksum) return { ...files, live: known };
  if (certificate === undefined) return { ...files, live: own.isDenied ? 'unreadable' : 'missing' };
  const inspection = (await import('./inspect.ts')).inspect({ key: key.content, certificate, fullchain });
  if (!inspection) return { ...files, live: 'unreadable' };
  const keyState = key.isDenied ? 'unreadable' : inspection.key;
  return { ...files, live: { checksum: files.checksum, ...inspection, key: keyState } };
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
export function liveTimestamp(paths: Layout): number | undefined {
  const target = linkTarget(paths.live('cert.pem'));
  if (target === undefined || !existsSync(paths.live('cert.pem'))) return undefined;
  if (target !== 'current/cert.pem') return parseStamped(basename(target))?.timestamp;
  return Number(/^sets\/(\d+)$/.exec(linkTarget(paths.current) ?? '')?.[1]) || undefined;
}
