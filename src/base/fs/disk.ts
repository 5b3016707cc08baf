// Reads are synchronous, since they are many and small. Writes are not, since each waits for the disk.
import {
  accessSync,
  existsSync,
  promises as fs,
  lstatSync,
  readdirSync,
  readlinkSync,
  type Stats,
  statSync,
} from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { AcmeError, attempt, codeOf, toAcmeError } from '../errors.ts';
import { isAFolder, readBytes } from './read.ts';

export interface Access {
  /** The mode to create a file with; the umask or a default ACL narrows it. */
  createMode: number;
  /** The exact mode it gets, whatever the umask. */
  mode?: number;
  uid?: number;
  gid?: number;
  /** Whose it is where `uid` and `gid` do not say, as far as the file system lets us give it away. */
  owner?: Owner;
}

export interface Owner {
  uid: number;
  gid: number;
}

/** Linux gives up on a path after as many symbolic links. */
export const MAX_LINKS = 40;

export const PRIVATE: Access = { createMode: 0o600 };
export const PUBLIC: Access = { createMode: 0o644, mode: 0o644 };

/** Undefined if there is no such file, or only a link to none. */
export function readText(file: string): string | undefined {
  return orMissing(() => readBytes(file).toString());
}

/** Whether the operating system has refused us something for being who we are. */
export function isDenied(error: unknown): boolean {
  return codeOf(error) === 'EACCES' || codeOf(error) === 'EPERM';
}

/** Whether we lack this access to a path. One that is missing refuses nothing. */
export function isRefused(path: string, wanted: number): boolean {
  try {
    accessSync(path, wanted);
    return false;
  } catch (error) {
    return codeOf(error) !== 'ENOENT';
  }
}

export function listFolder(folder: string): string[] {
  return orMissing(() => readdirSync(folder).sort()) ?? [];
}

/** For looking around: a folder that cannot be read counts as empty. */
export function pathsIn(folder: string): string[] {
  return (attempt(() => listFolder(folder)) ?? []).map((name) => join(folder, name));
}

/** Undefined for anything but a symbolic link. */
export function linkTarget(path: string): string | undefined {
  try {
    return orMissing(() => readlinkSync(path));
  } catch (error) {
    if (codeOf(error) === 'EINVAL') return undefined;
    throw error;
  }
}

/** Does not follow a link. */
export function entryAt(path: string): Stats | undefined {
  return orMissing(() => lstatSync(path, { throwIfNoEntry: false }));
}

export function orMissing<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (['ENOENT', 'ENOTDIR', 'ELOOP'].includes(codeOf(error) ?? '')) return undefined;
    throw error;
  }
}

/** A file either keeps its old content or has all of the new. Sync its folder to make the new name durable. */
export function writeFile(file: string, content: string | Buffer, access: Access = PRIVATE): Promise<void> {
  return replace(file, async (temporary) => {
    const handle = await fs.open(temporary, 'wx', access.mode === undefined ? access.createMode : 0o600);
    try {
      const { owner, uid = -1, gid = -1 } = access;
      if (owner) await handle.chown(owner.uid, owner.gid).catch(unlessRefused);
      if (uid !== -1 || gid !== -1) await handle.chown(uid, gid);
      if (access.mode !== undefined) await handle.chmod(access.mode);
      await handle.writeFile(content);
      await handle.sync();
    } finally {
      await handle.close();
    }
  });
}

export async function writeDurably(file: string, content: string | Buffer, access?: Access): Promise<void> {
  await writeFile(file, content, access);
  await sync(dirname(file));
}

/** Points a name somewhere else with no moment in which it is missing. */
export async function setLink(path: string, target: string, owner?: Owner): Promise<void> {
  if (linkTarget(path) === target) return;
  const create = (at: string): Promise<void> => fs.symlink(target, at).then(() => giveTo(owner, at));
  await (entryAt(path) ? replace(path, create) : create(path));
}

/** Throws if the folder is on a file system without symbolic links, such as FAT or a Windows share. */
export async function requireLinks(folder: string): Promise<void> {
  const probe = temporaryName(join(folder, 'cert.pem'));
  try {
    await fs.symlink('cert.pem', probe);
  } catch (cause) {
    if (!['EPERM', 'ENOTSUP', 'ENOSYS', 'EINVAL', 'EIO'].includes(codeOf(cause) ?? '')) throw cause;
    throw new AcmeError('system', `the file system of ${folder} has no symbolic links`, {
      hint: 'Put certs_dir on one that has them, and use "install" for copies on this one.',
      cause,
    });
  }
  await fs.unlink(probe);
}

/** For something that we have just created. It does not follow a link. */
export async function giveTo(owner: Owner | undefined, path: string): Promise<void> {
  if (owner) await fs.lchown(path, owner.uid, owner.gid).catch(unlessRefused);
}

/** Root may not give files away on NFS with root_squash, nor in some containers. */
function unlessRefused(error: unknown): void {
  if (!['EPERM', 'EINVAL', 'ENOTSUP'].includes(codeOf(error) ?? '')) throw error;
}

/** A second name for a file: a hard link, or a copy where the file system has none. */
export async function duplicate(source: string, path: string): Promise<void> {
  if (isSameFile(source, path)) return;
  try {
    await (entryAt(path) ? replace(path, (temporary) => fs.link(source, temporary)) : fs.link(source, path));
  } catch {
    const { mode, uid, gid } = statSync(source);
    await writeFile(path, readBytes(source), { ...PRIVATE, mode: mode & 0o777, owner: { uid, gid } });
  }
}

/** Whether two names are hard links of one file. */
export function isSameFile(one: string, other: string): boolean {
  const [a, b] = [one, other].map((path) => orMissing(() => lstatSync(path, { bigint: true, throwIfNoEntry: false })));
  return a !== undefined && a.ino === b?.ino && a.dev === b.dev;
}

/** Makes a file's content, or a folder's names, survive a power cut. */
export async function sync(path: string): Promise<void> {
  const handle = await fs.open(path, 'r');
  try {
    await handle.sync();
  } catch (error) {
    // Some network and FUSE file systems cannot sync a folder.
    if (codeOf(error) !== 'EINVAL' && codeOf(error) !== 'ENOTSUP') throw error;
  } finally {
    await handle.close();
  }
}

/**
 * Creates a folder and its parents, durably. Whoever may read a file made with `access` may enter its folder, unless
 * `exactMode` says what the new folders get, whatever the umask.
 */
export async function makeFolder(folder: string, access: Access = PRIVATE, exactMode?: number): Promise<void> {
  if (existsSync(folder)) return;
  const { createMode, owner } = access;
  // Node's recursive mkdir tries for ever where a parent exists but takes no children, as in /proc, or under a bind
  // mount whose folder was deleted.
  if (dirname(folder) !== folder) await makeFolder(dirname(folder), access, exactMode);
  try {
    await fs.mkdir(folder, createMode | ((createMode & 0o444) >> 2));
  } catch (error) {
    if (codeOf(error) === 'EEXIST' && existsSync(folder)) return;
    if (codeOf(error) !== 'ENOENT') throw error;
    throw new AcmeError('system', `cannot create the folder ${folder}: ${dirname(folder)} takes no new files`, {
      hint: 'If that is a mount whose folder was deleted or replaced, mount it again, or restart the container.',
      cause: error,
    });
  }
  if (exactMode !== undefined) await fs.chmod(folder, exactMode);
  await giveTo(owner, folder);
  await sync(dirname(folder));
}

export function remove(path: string): Promise<void> {
  return fs.rm(path, { recursive: true, force: true });
}

/** What a killed process can leave behind. */
export function isTemporary(name: string): boolean {
  return /^\..+\.[a-z0-9]+\.tmp$/.test(name);
}

export function temporaryName(path: string): string {
  return join(dirname(path), `.${basename(path)}.${Math.random().toString(36).slice(2)}.tmp`);
}

async function replace(path: string, create: (temporary: string) => Promise<void>): Promise<void> {
  const temporary = temporaryName(path);
  try {
    await create(temporary);
    await fs.rename(temporary, path);
  } catch (cause) {
    await remove(temporary).catch(() => {});
    throw codeOf(cause) === 'EISDIR' ? isAFolder(path) : cannotWrite(path, cause);
  }
}

/** Names the file that was meant, where Node would name the temporary one. */
export function cannotWrite(path: string, cause: unknown): AcmeError {
  const { message, hint } = toAcmeError(cause);
  return new AcmeError('system', `cannot write ${path}: ${message.replace(/, \w+( '.*)?$/, '')}`, { hint, cause });
}
