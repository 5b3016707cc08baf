import { promises as fs, statSync } from 'node:fs';
import { AcmeError, codeOf } from '../../base/errors.ts';
import type { Access } from '../../base/fs/disk.ts';
import { groupId, mayGiveTo } from '../../base/fs/ids.ts';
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
export async function applyAccess(file: string, { mode, gid }: Pick<Access, 'mode' | 'gid'>): Promise<void> {
  const found = statSync(file, { throwIfNoEntry: false });
  if (found && gid !== undefined && found.gid !== gid) await fs.chown(file, -1, gid);
  if (found && mode !== undefined && (found.mode & 0o777) !== mode) await fs.chmod(file, mode);
}

export async function addMode(path: string, bits: number): Promise<void> {
  const { mode } = statSync(path);
  if ((mode & bits) !== bits) await fs.chmod(path, (mode & 0o7777) | bits);
}

/** The kernel says no more of a group that is not ours than EPERM. */
export function explainGroupRefusal(error: unknown, { gid }: Access, group: string | undefined): unknown {
  const isRefused = codeOf(error instanceof AcmeError ? error.cause : error) === 'EPERM';
  if (!isRefused || gid === undefined || mayGiveTo(gid)) return error;
  return new AcmeError('system', `key_group: this user is not a member of the group "${group}"`, {
    hint: `As root, run "usermod -aG ${group} USER" for the user that acme runs as; it holds from the next login.`,
    cause: error,
  });
}
