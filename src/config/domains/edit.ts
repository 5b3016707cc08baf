// Changes to a domains.txt that leave every other byte alone: comments, encoding and line ends.
import { promises as fs, readFileSync, realpathSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import { codeOf } from '../../base/errors.ts';
import { giveTo, isDenied, orMissing, writeDurably } from '../../base/fs/disk.ts';
import { ownerToKeep } from '../../base/fs/owner.ts';
import { readUserFile, utf16Order } from '../../base/user-file.ts';
import { parseDomains } from './domains-txt.ts';

/** A file's content with one character for each byte (or UTF-16 unit), so that any code page is written back intact. */
class EncodedText {
  readonly text: string;
  readonly #order: ReturnType<typeof utf16Order>;

  constructor(bytes: Buffer) {
    this.#order = utf16Order(bytes);
    this.text = this.#swapped(Buffer.from(bytes)).toString(this.#order ? 'utf16le' : 'latin1');
  }

  bytesOf(text: string): Buffer {
    return this.#swapped(Buffer.from(text, this.#order ? 'utf16le' : 'latin1'));
  }

  /** Converts ordinary text to this representation. */
  unitsOf(text: string): string {
    return this.#order ? text : Buffer.from(text).toString('latin1');
  }

  #swapped(bytes: Buffer): Buffer {
    return this.#order === 'big-endian' ? bytes.subarray(0, bytes.length & ~1).swap16() : bytes;
  }
}

export async function appendLine(file: string, line: string): Promise<void> {
  const bytes = orMissing(() => readFileSync(file));
  const raw = new EncodedText(bytes ?? Buffer.alloc(0));
  const end = /\r\n?|\n/.exec(raw.text)?.[0] ?? '\n';
  const start = /[^\r\n]$/.test(raw.text) ? end : '';
  await fs.appendFile(file, raw.bytesOf(`${start}${raw.unitsOf(line)}${end}`), { flush: true });
  if (!bytes) await giveTo(ownerToKeep(dirname(file)), file);
}

/** Takes out the lines that have this alias. A comment at the end of one stays. */
export async function removeAlias(file: string, alias: string, isShell: boolean): Promise<void> {
  const listed = parseDomains(readUserFile(file).text, file, isShell);
  const numbers = listed.filter((certificate) => certificate.alias === alias).map(({ source }) => source?.line);
  const raw = new EncodedText(readFileSync(file));
  const mark = raw.text.startsWith(raw.unitsOf('\ufeff')) ? raw.unitsOf('\ufeff') : '';
  const lines = raw.text
    .slice(mark.length)
    .split(/(?<=\n|\r(?!\n))/)
    .map((line, index) => (numbers.includes(index + 1) ? line.replace(/^[^#]*/, '') : line));
  await rewrite(realpathSync(file), raw.bytesOf(mark + lines.join('')));
}

/** Replaces the file atomically if it can. A file that is mounted alone, is another user's or has two names is written in place. */
async function rewrite(file: string, content: Buffer): Promise<void> {
  const { mode, uid, gid, nlink } = statSync(file);
  try {
    if (nlink === 1) return await writeDurably(file, content, { createMode: 0o600, mode: mode & 0o777, uid, gid });
  } catch (error) {
    const cause = error instanceof Error ? error.cause : undefined;
    if (!isDenied(cause) && !['EBUSY', 'EROFS'].includes(codeOf(cause) ?? '')) throw error;
  }
  await fs.writeFile(file, content, { flush: true });
}
