// Writing one copy, so that nobody reads half of it.
import { promises as fs, lstatSync, readFileSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import { AcmeError, attempt } from '../../../base/errors.ts';
import { makeFolder, PRIVATE, remove, sync, temporaryName } from '../../../base/fs/disk.ts';
import { ownerToKeep } from '../../../base/fs/owner.ts';
import type { Layout } from '../../../store/layout.ts';
import type { Copy } from '../../settings.ts';
import { fits, type Granted, mustOverwrite, type Ownership, ownershipFor, setOwnership } from './access.ts';
import { behindLinks, isBindMounted, refuseStoredFile } from './path.ts';

/** A copy that is ready to take its place. */
export interface Draft {
  /** False if only its owner or mode changes. */
  hasNewContent: boolean;
  commit(): Promise<void>;
  /** Harmless after `commit`. */
  discard(): Promise<void>;
}

/** Undefined for anything but a file that we can read: a pipe would block us. */
export function contentOf(path: string): Buffer | undefined {
  return attempt(() => (statSync(path).isFile() ? readFileSync(path) : undefined));
}

/** Undefined if the copy is as it should be. */
export async function draftCopy(
  copy: Copy,
  content: Buffer | undefined,
  source: Layout,
  granted?: Granted,
): Promise<Draft | undefined> {
  if (!content) throw new AcmeError('system', `there is no ${copy.file} to copy`);
  const path = behindLinks(copy.to);
  refuseStoredFile(path, source);
  // If root runs in a user's tree, the copy is given to that user, or the user's own job could not replace it.
  const treeOwner = ownerToKeep(source.folder);
  // Open to all whatever the umask: each file has a mode of its own, and its owner must be able to reach it.
  await makeFolder(dirname(path), { ...PRIVATE, owner: treeOwner }, 0o755);
  const existing = lstatSync(path, { throwIfNoEntry: false });
  if (existing && !existing.isFile())
    throw new AcmeError('system', 'it is not a file', { hint: 'Give "to" the name of a file.' });
  // Some hooks append the key to fullchain.pem.
  const isSecret = copy.file === 'keystore.p12' || content.includes('PRIVATE KEY');
  const ownership = await ownershipFor(copy, isSecret, existing, treeOwner, granted);
  const hasNewContent = contentOf(path)?.equals(content) !== true;
  if (!hasNewContent && existing && fits(existing, ownership)) return undefined;
  const isInPlace = existing && (mustOverwrite(copy, path, existing, ownership) || isBindMounted(path));
  const draft = isInPlace ? draftInPlace : draftBeside;
  return { hasNewContent, ...(await draft(path, content, ownership)) };
}

async function draftBeside(path: string, content: Buffer, ownership: Ownership): Promise<Omit<Draft, 'hasNewContent'>> {
  const temporary = temporaryName(path);
  const discard = (): Promise<void> => remove(temporary).catch(() => {});
  const file = await fs.open(temporary, 'wx', 0o600);
  try {
    await setOwnership(file, ownership, path);
    await file.writeFile(content);
    await file.sync();
  } catch (error) {
    await discard();
    throw error;
  } finally {
    await file.close();
  }
  return { commit: () => fs.rename(temporary, path).then(() => sync(dirname(path))), discard };
}

/** For a file that cannot be replaced, or that is mounted: a container would never see one that was renamed over it. */
async function draftInPlace(
  path: string,
  content: Buffer,
  ownership: Ownership,
): Promise<Omit<Draft, 'hasNewContent'>> {
  const file = await fs.open(path, fs.constants.O_WRONLY | fs.constants.O_NOFOLLOW);
  const commit = async (): Promise<void> => {
    await setOwnership(file, ownership);
    // One write covers all that was there, so that a reader gets no tail of the old content.
    const { size } = await file.stat();
    await file.writeFile(Buffer.concat([content, Buffer.alloc(Math.max(0, size - content.length), '\n')]));
    await file.truncate(content.length);
    await file.sync();
  };
  return { commit, discard: () => file.close() };
}
