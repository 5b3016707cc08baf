// Changes a server's files so that they can always be put back, even by the run after a kill or a power cut.
import { closeSync, fsyncSync, ftruncateSync, openSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import * as v from 'valibot';
import type { Logger } from '../base/context.ts';
import { AcmeError, attempt } from '../base/errors.ts';
import { cannotWrite, orMissing, readText, remove, sync, writeDurably } from '../base/fs/disk.ts';
import type { Change } from './plan.ts';

const ChangesSchema = v.array(v.object({ path: v.string(), before: v.string(), after: v.string() }));

/** It lies beside the server's main file, so a run with any config finds it, and only the server's owner can write it. */
export class Journal {
  readonly file: string;

  constructor(mainFile: string) {
    this.file = join(dirname(mainFile), '.acme-unfinished');
  }

  /** The changes of a run that did not end. */
  read(): Change[] | undefined {
    const text = readText(this.file);
    const changes = text === undefined ? undefined : attempt(() => v.parse(ChangesSchema, JSON.parse(text)));
    if (changes || text === undefined) return changes;
    throw new AcmeError('system', `${this.file} should list the changes of an earlier run, but is damaged`, {
      hint: "Look over the server's files, and delete it.",
    });
  }

  async begin(changes: readonly Change[]): Promise<void> {
    const stale = changes.find(({ path, before }) => readBytes(path) !== before);
    if (stale)
      throw new AcmeError('system', `${stale.path} has changed since it was read`, { hint: 'Run this again.' });
    await writeDurably(this.file, JSON.stringify(changes));
  }

  async end(): Promise<void> {
    await remove(this.file);
    await sync(dirname(this.file));
  }
}

export function writeChanges(changes: readonly Change[]): void {
  for (const { path, after } of changes) overwrite(path, after);
}

/** A file that somebody has edited since is theirs. */
export function restoreFiles(changes: readonly Change[], log: Logger): void {
  for (const { path, before, after } of changes) {
    const now = readBytes(path);
    if (now === before) continue;
    if (now !== undefined && isBetween(now, before, after)) overwrite(path, before);
    else log.warn(`${path} has been edited since we changed it, so it is not put back`);
  }
}

/** Whether a text is the new one, or what a write of either over the other has left when it was cut short. */
function isBetween(text: string, before: string, after: string): boolean {
  const isWrittenOver = (old: string, fresh: string): boolean => {
    let written = 0;
    while (written < fresh.length && text[written] === fresh[written]) written++;
    return text.slice(written) === old.slice(written);
  };
  return text === after || isWrittenOver(before, after) || isWrittenOver(after, before);
}

function readBytes(path: string): string | undefined {
  return orMissing(() => readFileSync(path, 'latin1'));
}

/**
 * In place, which keeps the file's owner, mode, ACL, label, hard links and bind mounts. It is cut to length last, so
 * that on a full disk the old text still has its room.
 */
function overwrite(path: string, text: string): void {
  try {
    const descriptor = openSync(path, 'r+');
    try {
      writeFileSync(descriptor, text, 'latin1');
      ftruncateSync(descriptor, text.length);
      fsyncSync(descriptor);
    } finally {
      closeSync(descriptor);
    }
  } catch (cause) {
    throw cannotWrite(path, cause);
  }
}
