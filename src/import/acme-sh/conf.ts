// acme.sh's .conf files. It runs them as shell code; we read the assignments, and run nothing.
import { existsSync } from 'node:fs';
import { invalidInput } from '../../base/errors.ts';
import { Scanner } from '../../base/scanner.ts';
import { checkWritten, located } from '../../base/user-file.ts';
import { decodeSaved } from '../../challenges/dns/acme-sh/env-file.ts';
import { readOldText } from '../old-files.ts';

export interface Conf {
  /** An empty value is left out. */
  values: Map<string, string>;
  /** About lines that the shell would have made more of. */
  notes: string[];
}

const PART = `'[^'\\n]*'|"(?:[^"\\\\\\n]|\\\\.)*"|\\\\.|[^\\s'"\\\\;]`;
const END = '[ \\t]*;?(?:[ \\t]+#.*)?[ \\t]*(?=\\n|$)';
const NO_STATEMENT = /[ \t]*(?:export(?: +\w+)+ *)?(?=#|\n|$)/y;
const REST_OF_LINE = /[^\n]*\n?/y;
const ASSIGNMENT = /[ \t]*(?:export[ \t]+)?([A-Za-z_]\w*)=/y;
const WORD = new RegExp(`((?:${PART})*)${END}`, 'y');
/** acme.sh puts any value between quotes as it is, be there quotes or line breaks in it. */
const UNESCAPED = new RegExp(`'(.*|[^']*)'${END}`, 'y');

/** A certificate's own: any line of it may decide how it is renewed, so a damaged one throws. */
export function readConf(file: string): Conf {
  return parse(file, (error) => {
    throw error;
  });
}

/** One that all certificates share, and that need not exist. A damaged line must not hold them all back. */
export function readSharedConf(file: string): Conf {
  if (!existsSync(file)) return { values: new Map(), notes: [] };
  return parse(file, ({ message }) => `${message}, so it was passed over. See whether the config needs it.`);
}

function parse(file: string, noteFor: (fault: Error) => string): Conf {
  const scanner = new Scanner(readOldText(file));
  const conf: Conf = { values: new Map(), notes: [] };
  for (; !scanner.isDone; scanner.take(REST_OF_LINE)) {
    const where = `${file}:${scanner.line}`;
    if (scanner.take(NO_STATEMENT)) continue;
    const name = scanner.take(ASSIGNMENT)?.[1];
    if (name === undefined) {
      conf.notes.push(`${where} is not NAME='value', and was passed over. See whether the config needs it.`);
      continue;
    }
    try {
      const { value, isLiteral } = takeValue(scanner);
      checkWritten(value);
      if (value === '') conf.values.delete(name);
      else conf.values.set(name, value);
      if (!isLiteral) conf.notes.push(`${where}: the $ or \` in ${name} was kept as text. Write out its value.`);
    } catch (error) {
      conf.notes.push(noteFor(located(where, error)));
    }
  }
  return conf;
}

function takeValue(scanner: Scanner): { value: string; isLiteral: boolean } {
  const word = scanner.take(WORD)?.[1];
  if (word !== undefined) {
    const parts = word.match(new RegExp(PART, 'g')) ?? [];
    const isLiteral = parts.every((part) => part.startsWith("'") || !/[$`]/.test(part.replace(/\\./g, '')));
    return { value: decodeSaved(parts.map(unquote).join('')), isLiteral };
  }
  const unescaped = scanner.take(UNESCAPED)?.[1];
  if (unescaped !== undefined) return { value: decodeSaved(unescaped), isLiteral: true };
  // The line is not shown, since it may hold a secret.
  throw invalidInput('a quote is not closed, or a value with spaces has none');
}

function unquote(part: string): string {
  if (part.startsWith('"')) return part.slice(1, -1).replace(/\\([$`"\\])/g, '$1');
  return part.startsWith("'") ? part.slice(1, -1) : part.replace(/^\\/, '');
}
