import { promises as fs } from 'node:fs';
import { dirname, join } from 'node:path';
import { codeOf } from '../errors.ts';
import { giveTo, makeFolder, type Owner, PRIVATE, remove, sync } from './disk.ts';
import { refuseForeign } from './owner.ts';

/**
 * Moves a file or a folder within the tree of `owner`, who stays the owner when root does it. On another file system,
 * the original goes only once the copy is whole.
 */
export async function move(from: string, to: string, owner?: Owner): Promise<void> {
  refuseForeign(dirname(from), owner);
  refuseForeign(dirname(to), owner);
  await makeFolder(dirname(to), { ...PRIVATE, owner });
  try {
    await fs.rename(from, to);
  } catch (error) {
    if (codeOf(error) !== 'EXDEV') throw error;
    await fs.cp(from, to, { recursive: true, preserveTimestamps: true, verbatimSymlinks: true });
    const inner = (await fs.lstat(to)).isDirectory() ? await fs.readdir(to, { recursive: true }) : [];
    for (const name of [...inner, '']) await giveTo(owner, join(to, name));
    await sync(dirname(to));
    await remove(from);
  }
}
