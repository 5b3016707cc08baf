// Notes in one file, a line of JSON for each change. An update appends one line and does not wait for the disk, and a
// reader reads only what is new to it. When most lines are outdated, the file is written afresh.
import { closeSync, constants, fstatSync, openSync, readSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import * as v from 'valibot';
import { Semaphore } from '../../base/concurrency.ts';
import { type Access, entryAt, isDenied } from '../../base/fs/disk.ts';
import { takeShortLock, waitForLock } from '../../base/fs/lock.ts';
import { ownerToKeep } from '../../base/fs/owner.ts';
import { withDescriptor } from '../../base/fs/read.ts';
import { tryJson } from '../../base/json.ts';
import type { Agenda, AgendaEntry, Note, Notes } from '../store.ts';
import { replaceBookkeeping, unlessDamaged } from './bookkeeping.ts';

/** How many lines a file may gain beyond twice those that it began with. */
const SLACK = 500;

/** The first line. Its id tells a reader whether this is still the file that it has read a part of. */
const HeaderSchema = v.object({ version: v.literal(1), id: v.string(), lines: v.number() });
/** A key alone removes its note. */
const LineSchema = v.tuple([v.string(), v.optional(v.number()), v.optional(v.unknown())]);

export class Journal implements Notes {
  readonly #file: string;
  readonly #createMode: number;
  readonly #turn = new Semaphore(1);
  /** Values are kept as text, so that no caller can change them. */
  #notes = new Map<string, { json: string; expires: number }>();
  #read: { header: Buffer; firstLines: number; bytes: number; lines: number; endsMidLine: boolean } | undefined;

  /** `createMode` is for the folder, if that has to be made. */
  constructor(file: string, createMode: number) {
    this.#file = file;
    this.#createMode = createMode;
  }

  async clockOffset(): Promise<number> {
    return 0;
  }

  get exists(): boolean {
    return entryAt(this.#file) !== undefined;
  }

  async get(key: string): Promise<unknown> {
    this.#catchUp();
    return this.#value(key);
  }

  async list(prefix: string): Promise<Map<string, unknown>> {
    this.#catchUp();
    const keys = [...this.#notes.keys()].filter((key) => key.startsWith(prefix));
    return new Map(keys.map((key) => [key, this.#value(key)]));
  }

  update(key: string, change: (value: unknown) => Note | undefined): Promise<void> {
    return this.#turn.run(async () => {
      const access: Access = { createMode: this.#createMode, owner: ownerToKeep(dirname(this.#file)) };
      const lock = await waitForLock(() => takeShortLock(`${this.#file}.lock`, access));
      try {
        this.#catchUp();
        const note = change(this.#value(key));
        if (!note && !this.#notes.has(key)) return;
        const line = note
          ? lineOf(key, JSON.stringify(note.value ?? null), note.expires)
          : `${JSON.stringify([key])}\n`;
        if (!this.#append(line)) await this.#rewrite(line, { ...access, mode: 0o600 });
      } finally {
        lock.release();
      }
    });
  }

  #value(key: string): unknown {
    const note = this.#notes.get(key);
    return note && JSON.parse(note.json);
  }

  #catchUp(): void {
    const readNew = (): boolean => withDescriptor(this.#file, (descriptor) => this.#readNew(descriptor));
    if (entryAt(this.#file)?.isFile() && unlessDamaged(readNew)) return;
    this.#notes.clear();
    this.#read = undefined;
  }

  /** False if the file is none of ours. */
  #readNew(descriptor: number): boolean {
    const { size } = fstatSync(descriptor);
    const start = readAt(descriptor, 0, Math.min(size, 200));
    const header = start.subarray(0, start.indexOf('\n') + 1);
    if (!this.#read?.header.equals(header) || size < this.#read.bytes) {
      const firstLines = tryJson(HeaderSchema, header.toString())?.lines;
      if (firstLines === undefined) return false;
      this.#notes = new Map();
      this.#read = { header, firstLines, bytes: header.length, lines: 0, endsMidLine: false };
    }
    const fresh = readAt(descriptor, this.#read.bytes, size - this.#read.bytes);
    const whole = fresh.lastIndexOf('\n') + 1;
    for (const line of fresh.toString('utf8', 0, whole).split('\n').slice(0, -1)) {
      const [key, expires, value] = tryJson(LineSchema, line) ?? [];
      if (key !== undefined && expires !== undefined) this.#notes.set(key, { json: JSON.stringify(value), expires });
      else if (key !== undefined) this.#notes.delete(key);
      this.#read.lines++;
    }
    this.#read.bytes += whole;
    this.#read.endsMidLine = whole < fresh.length;
    return true;
  }

  /** False if the file should be written afresh instead. */
  #append(line: string): boolean {
    if (!this.#read || this.#read.endsMidLine || this.#read.lines > 2 * this.#read.firstLines + SLACK) return false;
    try {
      const descriptor = openSync(this.#file, constants.O_WRONLY | constants.O_APPEND | constants.O_NOFOLLOW);
      try {
        writeFileSync(descriptor, line);
      } finally {
        closeSync(descriptor);
      }
      return true;
    } catch (error) {
      if (isDenied(error)) return false;
      throw error;
    }
  }

  async #rewrite(last: string, access: Access): Promise<void> {
    const now = Date.now();
    const kept = [...this.#notes].filter(([, { expires }]) => expires > now);
    const header = JSON.stringify({ version: 1, id: Math.random().toString(36).slice(2), lines: kept.length });
    const lines = kept.map(([key, { json, expires }]) => lineOf(key, json, expires));
    await replaceBookkeeping(this.#file, `${header}\n${lines.join('')}${last}`, access);
  }
}

function lineOf(key: string, json: string, expires: number): string {
  // JSON has no Infinity.
  return `[${JSON.stringify(key)},${Math.min(expires, Number.MAX_SAFE_INTEGER)},${json}]\n`;
}

function readAt(descriptor: number, position: number, length: number): Buffer {
  const buffer = Buffer.allocUnsafe(length);
  return buffer.subarray(0, length === 0 ? 0 : readSync(descriptor, buffer, 0, length, position));
}

/** The journal's keys are aliases, and its values times. */
export function fileAgenda(journal: Journal): Agenda {
  const entries = async (): Promise<AgendaEntry[]> =>
    [...(await journal.list(''))].flatMap(([alias, at]) => (typeof at === 'number' ? { alias, at } : []));
  const byAlias = (a: AgendaEntry, b: AgendaEntry): number => (a.alias < b.alias ? -1 : 1);
  return {
    async get(alias) {
      const at = await journal.get(alias);
      return typeof at === 'number' ? at : undefined;
    },
    set: (alias, at) =>
      journal.update(alias, () =>
        at === undefined ? at : { value: Math.min(at, Number.MAX_VALUE), expires: Infinity },
      ),
    async due(until, limit, from = -Infinity) {
      const due = (await entries()).filter(({ at }) => from <= at && at <= until);
      return due.sort((a, b) => a.at - b.at || byAlias(a, b)).slice(0, limit);
    },
    async page(after, limit) {
      const later = (await entries()).filter(({ alias }) => after === undefined || alias > after);
      return later.sort(byAlias).slice(0, limit);
    },
  };
}
