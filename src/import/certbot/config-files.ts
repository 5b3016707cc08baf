// certbot's files of options: cli.ini, and ConfigObj, the dialect of INI in renewal/NAME.conf and in credentials.

import { existsSync } from 'node:fs';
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

/** certbot's options, however they were spelled. Later sections win. */
export class Options {
  readonly #values: Section;

  constructor(...sections: (Section | undefined)[]) {
    const entries = sections.flatMap((section) => [...(section ?? [])]);
    this.#values = new Map(entries.map(([key, value]) => [usualName(key), value]));
  }

  list(name: string): string[] {
    // Python's word for "not set".
    return (this.#values.get(name) ?? []).filter((item) => item !== '' && item !== 'None');
  }

  text(name: string): string | undefined {
    return this.list(name).join(', ') || undefined;
  }

  flag(name: string): boolean | undefined {
    const text = this.text(name);
    return text === undefined ? undefined : /^(true|yes|on|1)$/i.test(text);
  }
}

/** Plug-ins once had their package's name and a colon in front. */
export function withoutPackage(name: string): string {
  return name.slice(name.indexOf(':') + 1);
}

function usualName(key: string): string {
  const name = withoutPackage(key).replace(/^-+/, '').replaceAll('-', '_');
  return name.replace(/^renew_hook$/, 'deploy_hook').replace(/^preferred_challenges$/, 'pref_challs');
}

/** cli.ini has a flag on each line, in a looser syntax than the other files: no lists, and `=` is optional. */
export function readCliIni(file: string): Section {
  const section: Section = new Map();
  if (!existsSync(file)) return section;
  for (const [index, line] of readOldText(file).split('\n').entries()) {
    const [, key, written = ''] = /^([\w-]+)\s*[:=]?(.*)$/.exec(line.trim()) ?? [];
    if (key === undefined) continue;
    const value = /^\s*(["'])(.*?)\1\s*(?:\s[;#].*)?$/.exec(written)?.[2] ?? written.replace(/\s[;#].*/, '').trim();
    try {
      checkWritten(value);
    } catch (error) {
      throw located(`${file}:${index + 1}`, error);
    }
    section.set(key, [value || (/^[\w-]+\s*[:=]/.test(line.trim()) ? '' : 'true')]);
  }
  return section;
}
