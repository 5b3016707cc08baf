// Our own small files in certs_dir, such as state.json. A renewal can do without them, so a damaged one reads as missing.
import * as fs from 'node:fs';
import { dirname } from 'node:path';
import * as v from 'valibot';
import { attempt, codeOf } from '../../base/errors.ts';
import { type Access, cannotWrite, entryAt, makeFolder, sync, temporaryName, writeFile } from '../../base/fs/disk.ts';
import { ownerToKeep } from '../../base/fs/owner.ts';
import { readStoredText } from '../../base/fs/read.ts';
import { isRecord, tryJson } from '../../base/json.ts';
import type { Layout } from '../layout.ts';
import { parseState, type State } from '../state.ts';
import { mergeStates } from '../transitions.ts';
import { createModeFor, type Grant } from './permissions.ts';

/** Undefined if it is missing or cannot be read. */
export function readBookkeeping(file: string): string | undefined {
  return unlessDamaged(() => readStoredText(file));
}

export function unlessDamaged<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    // The file may be fine, and a caller that took it for missing would overwrite it.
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
  await prepareFolder(file, access);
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
  await prepareFolder(file, access);
  await writeFile(file, text, access);
}

/** A folder in the file's place, as Docker makes for a missing bind mount, is moved out of the way. */
async function prepareFolder(file: string, access: Access): Promise<void> {
  await makeFolder(dirname(file), access);
  if (entryAt(file)?.isDirectory()) fs.renameSync(file, `${file}.in-the-way-${Date.now()}`);
}

const GrantedSchema = v.object({ granted: v.object({ mode: v.number(), gid: v.optional(v.number()) }) });

/** A folder's state.json: the certificate's state, and beside it what `key_mode` and `key_group` last granted. */
export class StateFile {
  state: State = { version: 1 };
  granted: Grant | undefined;
  readonly #paths: Layout;
  readonly #access: Access;
  /** As last read or written. */
  #text: string | undefined;
  #saved: { state?: State; granted?: Grant } = {};

  constructor(paths: Layout, access: Access) {
    this.#paths = paths;
    this.#access = access;
    this.load();
  }

  load(): void {
    this.#text = readBookkeeping(this.#paths.live('state.json'));
    this.state = parseState(this.#text);
    this.granted = this.#text?.includes('"granted"') ? tryJson(GrantedSchema, this.#text)?.granted : undefined;
    this.#saved = { state: this.state, granted: this.granted };
  }

  /** Another process may have written it meanwhile. Where both changed one part, the holder of the lease is right. */
  async save(hasLease: boolean): Promise<void> {
    if (isSame(this.state, this.#saved.state) && isSame(this.granted, this.#saved.granted)) return;
    const file = this.#paths.live('state.json');
    const found = readBookkeeping(file);
    if (found !== undefined && found !== this.#text) {
      const [base, theirs] = [parseState(this.#text), parseState(found)];
      this.state = hasLease ? mergeStates(base, this.state, theirs) : mergeStates(base, theirs, this.state);
    }
    const { state, granted } = this;
    const text = `${JSON.stringify({ ...state, granted }, null, 2)}\n`;
    const write = (): Promise<void> => replaceBookkeeping(file, text, this.#access);
    // Whoever has the lease deletes stray temporary files, and may take ours for one. So try twice.
    await (hasLease ? write() : write().catch(write));
    await sync(this.#paths.folder);
    this.#text = text;
    this.#saved = { state, granted };
  }
}

/** Transitions keep the parts that they do not change, so with nothing due this takes a few comparisons. */
function isSame(a: unknown, b: unknown): boolean {
  if (a === b) return true;
  if (!isRecord(a) || !isRecord(b)) return JSON.stringify(a) === JSON.stringify(b);
  return [...Object.keys(a), ...Object.keys(b)].every((key) => isSame(a[key], b[key]));
}
