import { statSync } from 'node:fs';
import { AcmeError, codeOf, invalidInput, messageOf, toAcmeError } from './errors.ts';
import { isDenied } from './fs/disk.ts';
import { dockerAdvice, readBytes } from './fs/read.ts';

const MAX_BYTES = 4 << 20;

/** Spaces that word processors and web pages put in, and ones that cannot be seen at all. */
const ODD_SPACE = /"[^"\n]*"|'[^'\n]*'|([\u00a0\u2000-\u200a\u202f\u3000])|([\u200b\u2060\ufeff])/g;

export interface Text {
  text: string;
  /** The file already is that text, so another program may read it directly. */
  isClean: boolean;
}

/** A file that a person wrote, as UTF-8 with Unix line ends and ordinary spaces. */
export function readUserFile(file: string): Text {
  try {
    const stats = statSync(file);
    if (stats.size > MAX_BYTES) throw invalidInput(`${file} is larger than 4 MiB`, 'Is it the right file?');
    if (stats.isDirectory()) throw invalidInput(`${file} is a folder`, dockerAdvice(file) ?? 'Name the file in it.');
    const bytes = readBytes(file);
    const text = decode(bytes)
      .replace(/\r\n?/g, '\n')
      .replace(ODD_SPACE, (quoted, space, invisible) => (space ? ' ' : invisible ? '' : quoted));
    return { text, isClean: text === bytes.toString() };
  } catch (cause) {
    if (cause instanceof AcmeError) throw cause;
    const fault = codeOf(cause) === 'ENOENT' ? 'does not exist' : `cannot be read: ${messageOf(cause)}`;
    const hint = isDenied(cause) ? 'Use sudo, or run as its owner.' : undefined;
    throw new AcmeError('invalid-input', `${file} ${fault}`, { hint, cause });
  }
}

/** Bytes of a legacy code page become U+FFFD: harmless in a comment, and refused anywhere else. */
function decode(bytes: Buffer): string {
  const order = utf16Order(bytes);
  if (!order) return bytes.toString();
  const even = Buffer.from(bytes.subarray(0, bytes.length & ~1));
  return (order === 'big-endian' ? even.swap16() : even).toString('utf16le');
}

/** Undefined unless the bytes are UTF-16, with or without a byte-order mark. */
export function utf16Order(bytes: Buffer): 'little-endian' | 'big-endian' | undefined {
  const head = bytes.subarray(0, 2).toString('hex');
  if (head === 'fffe' || /^(?!00)..00$/.test(head)) return 'little-endian';
  return head === 'feff' || /^00(?!00)..$/.test(head) ? 'big-endian' : undefined;
}

/** Refuses a value that is plainly not what its writer meant. */
export function checkWritten(value: string): void {
  if (value.includes('\ufffd')) throw invalidInput('it has a character that is not UTF-8', 'Save the file as UTF-8.');
  if (value.includes('\0')) throw invalidInput('it has a NUL character', 'Save the file as UTF-8.');
}

/** An error with the place that caused it in front. */
export function located(where: string, error: unknown): AcmeError {
  const { message, advice: hint } = toAcmeError(error);
  return new AcmeError('invalid-input', `${where}: ${message}`, { hint, cause: error });
}

/** Whatever the check throws is `located`. */
export function checkAt<T>(where: string, check: () => T): T {
  try {
    return check();
  } catch (error) {
    throw located(where, error);
  }
}
