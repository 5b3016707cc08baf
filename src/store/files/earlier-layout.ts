// Early builds kept each set in sets/T/, with `current → sets/T` and each live name linking to current/NAME.
import { entryAt, linkTarget, listFolder } from '../../base/fs/disk.ts';
import type { Layout } from '../layout.ts';

/**
 * `current` goes on leading to the live files, through this folder of links. Were it a link to the certificate's
 * folder itself, a hook's `chmod 640 *` would close that.
 */
export const FORWARDS = '.current';

/** `entries` are those of the certificate's folder. */
export function needsMigration(paths: Layout, entries: readonly string[]): boolean {
  if (entries.includes(FORWARDS) && linkTarget(paths.current) !== FORWARDS) return true;
  if (!entries.includes('sets') || !entryAt(paths.sets)?.isDirectory()) return false;
  const sets = listFolder(paths.sets);
  return sets.length === 0 || sets.some((name) => /^\d+$/.test(name));
}
