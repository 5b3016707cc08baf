// Who may read a certificate's files: the umask, `key_mode` and `key_group`.
import { promises as fs, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { settleAll } from '../../base/concurrency.ts';
import { AcmeError, codeOf } from '../../base/errors.ts';
import { type Access, entryAt, listFolder } from '../../base/fs/disk.ts';
import { groupId, mayGiveTo } from '../../base/fs/ids.ts';
import { isForeign } from '../../base/fs/owner.ts';
import { HOLDS_KEY, type Layout, SET_FILES } from '../layout.ts';
import type { Permissions } from '../store.ts';

/**
 * With our umask in force, files are created with group bits for the kernel to narrow: 077 leaves 0600, a looser
 * umask leaves more, and a default ACL, which replaces the umask, still reaches the users it names. A library cannot
 * set the umask, since it shares the process.
 */
export function createModeFor(umask: number | undefined): number {
  return umask === undefined ? 0o600 : 0o660 | (0o006 & ~umask);
}

export async function accessFor({ umask, keyMode, keyGroup }: Permissions & { umask?: number }): Promise<Access> {
  return {
    createMode: createModeFor(umask),
    mode: keyMode ?? (keyGroup === undefined ? undefined : 0o640),
    gid: keyGroup === undefined ? undefined : await groupId(keyGroup),
  };
}

/** Gives an existing file the group and mode that were asked for. */
async function applyAccess(file: string, { mode, gid }: Grant): Promise<void> {
  const found = statSync(file, { throwIfNoEntry: false });
  if (found && gid !== undefined && found.gid !== gid) await fs.chown(file, -1, gid);
  if (found && mode !== undefined && (found.mode & 0o777) !== mode) await fs.chmod(file, mode);
}

export async function addMode(path: string, bits: number): Promise<void> {
  const { mode } = statSync(path);
  if ((mode & bits) !== bits) await fs.chmod(path, (mode & 0o7777) | bits);
}

/** For a group that we are not in, the kernel says only EPERM, which tells the user nothing. */
export function explainGroupRefusal(error: unknown, { gid }: Access, group: string | undefined): unknown {
  const isRefused = codeOf(error instanceof AcmeError ? error.cause : error) === 'EPERM';
  if (!isRefused || gid === undefined || mayGiveTo(gid)) return error;
  return new AcmeError('system', `key_group: this user is not a member of the group "${group}"`, {
    hint: `As root, run "usermod -aG ${group} USER" for the user that acme runs as; it holds from the next login.`,
    cause: error,
  });
}

/** What `key_mode` and `key_group` have given. It is stored, so that it can be taken back when they are dropped. */
export type Grant = Pick<Access, 'mode' | 'gid'>;

export function grantOf({ mode, gid }: Access): Grant | undefined {
  return mode === undefined ? undefined : { mode, gid };
}

/** Applies `key_mode` and `key_group` to the live files, and takes back what earlier values of them gave. */
export async function grant(paths: Layout, access: Access, before: Grant | undefined, umask = 0o077): Promise<void> {
  const ownGroup = access.owner?.gid ?? process.getegid?.();
  const mode = access.mode ?? access.createMode & ~umask;
  const gid = access.gid ?? (before?.gid === undefined ? undefined : ownGroup);
  const live = SET_FILES.map((name) => paths.live(name)).filter((file) => !isForeign(file, access.owner));
  await settleAll(live.map((file) => applyAccess(file, { mode, gid })));
  if (access.mode !== before?.mode || access.gid !== before?.gid) await closeKeys(paths.folder, mode, gid);
  if ((access.mode ?? 0) & 0o044) await settleAll(foldersAbove(paths).map((folder) => addMode(folder, 0o011)));
}

/** Closes earlier keys to anyone who may not read the live one, since they may be the same key. */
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
