// Root, working in a user's tree, leaves it that user's, and lends them none of its power.
import { readlinkSync, statSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { AcmeError } from '../errors.ts';
import { type Access, entryAt, MAX_LINKS, type Owner, orMissing, PRIVATE } from './disk.ts';

/** The owner of a folder, or of the one that it will be made in, if we are root and they are not. */
export function ownerToKeep(folder: string): Owner | undefined {
  if (process.geteuid?.() !== 0) return undefined;
  const found = orMissing(() => statSync(folder));
  if (!found) return ownerToKeep(dirname(folder));
  return found.uid === 0 ? undefined : { uid: found.uid, gid: found.gid };
}

/** For a private file in this folder, or for the folder itself. */
export function privateIn(folder: string): Access {
  return { ...PRIVATE, owner: ownerToKeep(folder) };
}

/** Whether a link of the tree's owner leads from this path to something that is neither theirs nor in their folder. */
export function isForeign(path: string, owner: Owner | undefined): boolean {
  if (!owner) return false;
  const parts = resolve(path).split('/');
  let real = '/';
  // How many parts are left when the target of each of their links has been reached.
  const pending: number[] = [];
  for (let links = 0; parts.length > 0 && links < MAX_LINKS; ) {
    const next = join(real, parts.shift() ?? '');
    const entry = entryAt(next);
    if (entry?.isSymbolicLink()) {
      const target = readlinkSync(next);
      if (entry.uid !== 0 || entryAt(real)?.uid === owner.uid) pending.push(parts.length);
      parts.unshift(...target.split('/'));
      if (target.startsWith('/')) real = '/';
      links++;
      continue;
    }
    real = next;
    for (; pending.at(-1) === parts.length; pending.pop()) {
      if (entry?.uid !== owner.uid && entryAt(dirname(real))?.uid !== owner.uid) return entry !== undefined;
    }
  }
  return false;
}

export function refuseForeign(path: string, owner: Owner | undefined): void {
  if (!isForeign(path, owner)) return;
  throw new AcmeError('system', `${path} is in the tree of user ${owner?.uid}, but links to what is not theirs`, {
    hint: 'Root does not follow such a link. Run this as that user.',
  });
}
