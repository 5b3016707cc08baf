// Who may read a copy: never more people than was asked, and no fewer than may read the file that it replaces.
import { constants, type Stats } from 'node:fs';
import type { FileHandle } from 'node:fs/promises';
import { dirname } from 'node:path';
import { AcmeError, codeOf } from '../../../base/errors.ts';
import { isRefused, type Owner } from '../../../base/fs/disk.ts';
import { groupId, mayGiveTo, userId } from '../../../base/fs/ids.ts';
import type { CopyState } from '../../../store/state.ts';
import type { Copy } from '../../settings.ts';

export interface Ownership {
  uid?: number;
  gid?: number;
  mode: number;
  /** The group's bits may be the mask of an ACL, which is then what decides. */
  keepsAcl: boolean;
}

const isRoot = (): boolean => process.geteuid?.() === 0;

/** The owner, group and mode that the entry gave the file last time. */
export type Granted = Pick<CopyState, 'uid' | 'gid' | 'mode'>;

/**
 * What the entry does not say stays as the existing file has it, with two exceptions: a key is never left open to all,
 * and what an earlier entry granted ends when it is taken out.
 */
export async function ownershipFor(
  { owner, group, mode }: Copy,
  isSecret: boolean,
  existing: Stats | undefined,
  treeOwner?: Owner,
  granted: Granted = {},
): Promise<Ownership> {
  const dropsOwner = existing && !owner && granted.uid === existing.uid;
  const dropsGroup = existing && !group && granted.gid === existing.gid;
  const dropsMode = existing && granted.mode === (existing.mode & 0o777);
  const usual = isSecret ? (group ? 0o640 : 0o600) : 0o644;
  const keepsMode = existing && !group && mode === undefined && !dropsGroup && !dropsMode;
  const kept = keepsMode ? existing.mode & (isSecret ? 0o770 : 0o777) : undefined;
  const keptUid = dropsOwner ? (treeOwner?.uid ?? 0) : (existing ?? treeOwner)?.uid;
  const keptGid = dropsGroup ? process.getegid?.() : existing && mayGiveTo(existing.gid) ? existing.gid : undefined;
  return {
    uid: owner ? await userId(owner, 'owner') : isRoot() ? keptUid : undefined,
    gid: group ? await groupId(group, 'group') : keptGid,
    mode: mode ?? kept ?? usual,
    keepsAcl: kept !== undefined && (kept & 0o070) !== 0 && (Number(existing?.mode) & 0o007) === 0,
  };
}

export function fits(stats: Stats, { uid = stats.uid, gid = stats.gid, mode }: Ownership): boolean {
  return stats.uid === uid && stats.gid === gid && (stats.mode & 0o777) === mode;
}

/** Whether this user has to write into the existing file, as no new one could take its place. Throws if neither will do. */
export function mustOverwrite({ owner, group }: Copy, path: string, existing: Stats, { mode }: Ownership): boolean {
  if (isRoot()) return false;
  if (existing.size > 0 && isRefused(path, constants.R_OK)) {
    throw new AcmeError('system', 'this user cannot read the file that is there, which may hold a key', {
      hint: 'Move it away, or run as root.',
    });
  }
  const losesOwner = !owner && existing.uid !== 0 && existing.uid !== process.geteuid?.();
  const losesGroup = (mode & 0o040) !== 0 && !mayGiveTo(existing.gid);
  const locksOut = !group && (mode & 0o004) === 0 && (losesOwner || losesGroup);
  if (!locksOut && !isRefused(dirname(path), constants.W_OK)) return false;
  if (!isRefused(path, constants.W_OK)) return true;
  if (!locksOut) return false;
  throw new AcmeError('system', 'this user cannot keep its owner and group, so its service would be locked out', {
    hint: 'Give the entry a "group" that both are in, or run as root.',
  });
}

/** `replaced` is the file that this one is to take the place of. */
export async function setOwnership(file: FileHandle, ownership: Ownership, replaced?: string): Promise<void> {
  const before = await file.stat();
  const { uid = before.uid, gid = before.gid, mode } = ownership;
  if (uid !== before.uid || gid !== before.gid) {
    await file.chown(uid, gid).catch((cause: unknown) => {
      const hint =
        uid === before.uid
          ? ['This user must be in its group.', { command: '"acme check" prints the command for that.' }]
          : 'Only root can give a file to another owner. Use "group" in place of "owner".';
      throw new AcmeError('system', `its owner and group cannot be set (${codeOf(cause)})`, { hint, cause });
    });
  }
  if (replaced && ownership.keepsAcl) await copyAcl(replaced, file);
  // Some shares refuse, and some agree and do nothing, so what counts is the result.
  await file.chmod(mode).catch(() => {});
  const actual = (await file.stat()).mode & 0o777;
  if (actual & ~mode & 0o066) {
    throw new AcmeError(
      'system',
      `its mode would be 0${actual.toString(8)}, which is wider than 0${mode.toString(8)}`,
      {
        hint: 'Mount the share with a tighter file mode, or state that mode in the entry.',
      },
    );
  }
}

/** Node cannot see an ACL. GNU cp can, and a system without that is unlikely to have any. */
async function copyAcl(from: string, to: FileHandle): Promise<void> {
  const { spawnSync } = await import('node:child_process');
  spawnSync('cp', ['--attributes-only', '--preserve=mode', '--', from, '/dev/fd/3'], {
    stdio: ['ignore', 'ignore', 'ignore', to.fd],
  });
}
