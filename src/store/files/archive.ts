// A removed certificate's whole folder, kept as archive/<alias>/removed-<timestamp>/.
import { realpathSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { entryAt, linkTarget, listFolder, setLink } from '../../base/fs/disk.ts';
import { move } from '../../base/fs/move.ts';
import { ownerToKeep } from '../../base/fs/owner.ts';
import { sameNames } from '../../pki/names.ts';
import type { StoreSettings } from '../settings.ts';
import { listAliases, peek } from './peek.ts';

type Folders = Pick<StoreSettings, 'baseDir' | 'certsDir'>;

/** Returns where the files are now, if there were any. */
export async function archiveFolder(
  alias: string,
  { baseDir, certsDir }: Folders,
  now: number,
): Promise<string | undefined> {
  const folder = join(certsDir, alias);
  // `web/a` lives on inside `web`.
  const others = new Set(listAliases(folder).map((inner) => inner.split('/')[0]));
  const entries = listFolder(folder).filter((name) => !others.has(name) || name === 'sets' || name === 'current');
  if (entries.length === 0) return undefined;
  let timestamp = Math.floor(now / 1000);
  const place = (): string => join(baseDir, 'archive', alias, `removed-${timestamp}`);
  while (entryAt(place())) timestamp++;
  const owner = ownerToKeep(baseDir);
  const target = linkTarget(folder);
  // A relative link would lead nowhere from the archive.
  if (target !== undefined) await setLink(folder, resolve(realpathSync(dirname(folder)), target), owner);
  if (entries.length === listFolder(folder).length) await move(folder, place(), owner);
  else for (const name of entries) await move(join(folder, name), join(place(), name), owner);
  return place();
}

/** The folder that was last removed under this alias, if it could go live again for these names, and nothing else is. */
export async function findRestorable(
  { alias, names }: { alias: string; names: readonly string[] },
  { baseDir, certsDir }: Folders,
  now: number,
): Promise<string | undefined> {
  const archive = join(baseDir, 'archive', alias);
  const last = listFolder(archive).findLast((name) => /^removed-\d+$/.test(name));
  if (!last || entryAt(join(certsDir, alias))) return undefined;
  const { live } = (await peek(archive, last)).files;
  const fits = typeof live === 'object' && sameNames(live.facts.names, names) && live.facts.notAfter > now;
  return fits ? join(archive, last) : undefined;
}

export function restoreFolder(from: string, alias: string, { certsDir }: Folders): Promise<void> {
  return move(from, join(certsDir, alias), ownerToKeep(certsDir));
}
