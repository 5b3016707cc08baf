// ConfigObj, the dialect of INI in which certbot keeps renewal/NAME.conf and its plug-ins' credentials.
import { invalidInput } from '../../base/errors.ts';
import { Scanner } from '../../base/scanner.ts';
import { checkWritten, located } from '../../base/user-file.ts';
import { readOldText } from '../old-files.ts';

/** A value is a list, of one item unless it has commas outside quotes. */
export type Section = Map<string, string[]>;

const QUOTED = `"[^\\n]*?"|'[^\\n]*?'`;
const END = '[ \\t]*(?:#.*)?(?:\\n|$)';
const BLANK = new RegExp(END, 'y');
const HEADING = new RegExp(`[ \\t]*\\[+[ \\t]*(${QUOTED}|[^\\]\\n]+?)[ \\t]*\\]+${END}`, 'y');
const KEY = new RegExp(`[ \\t]*(${QUOTED}|[^\\s=][^=\\n]*?)[ \\t]*=[ \\t]*`, 'y');
const TRIPLE_QUOTED = new RegExp(`('''|""")([^]*?)\\1${END}`, 'y');
const ITEM = new RegExp(`(?:(${QUOTED}|[^\\s,#'"][^,#\\n]*?)[ \\t]*)?(?:(,)[ \\t]*|${END})`, 'y');

/** By the name of the section, however deep that is. What precedes the first heading is under ''. */
export function readConfigObj(file: string): Map<string, Section> {
  const scanner = new Scanner(readOldText(file));
  let section: Section = new Map();
  const sections = new Map([['', section]]);
  while (!scanner.isDone) {
    const { line } = scanner;
    if (scanner.take(BLANK)) continue;
    const heading = scanner.take(HEADING)?.[1];
    if (heading !== undefined) {
      section = sections.get(unquote(heading)) ?? new Map();
      sections.set(unquote(heading), section);
      continue;
    }
    try {
      takeEntry(scanner, section);
    } catch (error) {
      throw located(`${file}:${line}`, error);
    }
  }
  return sections;
}

function takeEntry(scanner: Scanner, section: Section): void {
  const key = scanner.take(KEY)?.[1];
  // The line is not shown, since it may be a secret.
  if (key === undefined) throw invalidInput('expected "key = value" or a [section]');
  if (section.has(unquote(key))) throw invalidInput('this key is set twice');
  const value = takeValue(scanner);
  value.forEach(checkWritten);
  section.set(unquote(key), value);
}

function takeValue(scanner: Scanner): string[] {
  const long = scanner.take(TRIPLE_QUOTED);
  if (long) return [long[2] ?? ''];
  const items: string[] = [];
  for (let item = scanner.take(ITEM); item; item = scanner.take(ITEM)) {
    if (item[1] !== undefined) items.push(unquote(item[1]));
    if (!item[2]) return items;
  }
  throw invalidInput('a quote is not closed, or text follows it');
}

function unquote(text: string): string {
  return /^(["']).*\1$/s.test(text) ? text.slice(1, -1) : text;
}
