// Applies key_mode and key_group to a folder's files, and takes back what earlier values of them gave.
import { dirname, join } from 'node:path';
import { settleAll } from '../../base/concurrency.ts';
import { type Access, entryAt, listFolder } from '../../base/fs/disk.ts';
import { isForeign } from '../../base/fs/owner.ts';
import { HOLDS_KEY, type Layout, SET_FILES } from '../layout.ts';
import { addMode, applyAccess } from './access.ts';

export type Grant = Pick<Access, 'mode' | 'gid'>;

export function grantOf({ mode, gid }: Access): Grant | undefined {
  return mode === undefined ? undefined : { mode, gid };
}

/** With no grant now or before, a file's mode and group are the user's business. */
export async function grant(paths: Layout, access: Access, before: Grant | undefined, umask = 0o077): Promise<void> {
  if (access.mode === undefined && !before) return;
  const ownGroup = access.owner?.gid ?? process.getegid?.();
  const mode = access.mode ?? access.createMode & ~umask;
  const gid = access.gid ?? (before?.gid === undefined ? undefined : ownGroup);
  const live = SET_FILES.map((name) => paths.live(name)).filter((file) => !isForeign(file, access.owner));
  await settleAll(live.map((file) => applyAccess(file, { mode, gid })));
  if (access.mode !== before?.mode || access.gid !== before?.gid) await closeKeys(paths.folder, mode, gid);
  if ((access.mode ?? 0) & 0o044) await settleAll(foldersAbove(paths).map((folder) => addMode(folder, 0o011)));
}

/** Leaves no key open to anyone who may not read the live one, since it may be the same key. */
async function closeKeys(folder: string, mode: number, gid: number | undefined): Promise<void> {
  const files = listFolder(folder).flatMap((name) => (HOLDS_KEY.test(name) ? join(folder, name) : []));
  await settleAll(
    files.map(async (file) => {
      const found = entryAt(file);
      if (!found?.isFile() || ![0, found.uid].includes(process.geteuid?.() ?? 0)) return;
      const allowed = gid === undefined || gid === found.gid ? mode : mode & 0o707;
      await applyAccess(file, { mode: found.mode & 0o777 & (allowed | 0o700) });
    }),
  );
}

function foldersAbove({ folder, certsDir }: Layout): string[] {
  const folders: string[] = [];
  for (let path = folder; path.length > certsDir.length; path = dirname(path)) folders.push(path);
  return [...folders, certsDir];
}
