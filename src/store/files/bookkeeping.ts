// Small files of ours in certs_dir. Losing one costs a little knowledge, so none may stand in a renewal's way.
import * as fs from 'node:fs';
import { dirname } from 'node:path';
import { attempt, codeOf } from '../../base/errors.ts';
import { type Access, cannotWrite, entryAt, makeFolder, temporaryName, writeFile } from '../../base/fs/disk.ts';
import { ownerToKeep } from '../../base/fs/owner.ts';
import { createModeFor } from './access.ts';

/** Undefined if it is missing or cannot be read. */
export function readBookkeeping(file: string): string | undefined {
  return withBookkeeping(file, (descriptor) => fs.readFileSync(descriptor, 'utf8'));
}

export function withBookkeeping<T>(file: string, read: (descriptor: number) => T): T | undefined {
  try {
    // Without O_NONBLOCK, a FIFO in its place would hang the run.
    const descriptor = fs.openSync(file, fs.constants.O_RDONLY | fs.constants.O_NONBLOCK);
    try {
      return read(descriptor);
    } finally {
      fs.closeSync(descriptor);
    }
  } catch (error) {
    // These say nothing of the file, and whoever took it for missing would go on to overwrite it.
    if (['EMFILE', 'ENFILE', 'ENOMEM'].includes(codeOf(error) ?? '')) throw error;
    return undefined;
  }
}

/**
 * Root gives it to the owner of its folder. Without the process's `umask`, it is for that owner alone. A run with
 * nothing due writes only this, so it is synchronous: loading Node's asynchronous calls would take longer.
 */
export async function writeBookkeeping(file: string, text: string, umask?: number): Promise<void> {
  const access = { createMode: createModeFor(umask), owner: ownerToKeep(dirname(file)) };
  await makeWay(file, access);
  const temporary = temporaryName(file);
  try {
    const descriptor = fs.openSync(temporary, 'wx', access.createMode);
    try {
      const { owner } = access;
      if (owner) attempt(() => fs.fchownSync(descriptor, owner.uid, owner.gid));
      fs.writeFileSync(descriptor, text);
      fs.fsyncSync(descriptor);
    } finally {
      fs.closeSync(descriptor);
    }
    fs.renameSync(temporary, file);
  } catch (cause) {
    attempt(() => fs.unlinkSync(temporary));
    throw cannotWrite(file, cause);
  }
}

export async function replaceBookkeeping(file: string, text: string, access: Access): Promise<void> {
  await makeWay(file, access);
  await writeFile(file, text, access);
}

async function makeWay(file: string, access: Access): Promise<void> {
  await makeFolder(dirname(file), access);
  if (entryAt(file)?.isDirectory()) fs.renameSync(file, `${file}.in-the-way-${Date.now()}`);
}
