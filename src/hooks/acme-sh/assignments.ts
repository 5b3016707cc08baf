// Files of `NAME='value'` lines: acme.sh's own .conf files, and our `env_file`. They are parsed, and never run.
import { invalidInput } from '../../base/errors.ts';
import { Scanner } from '../../base/scanner.ts';
import { checkAt, checkWritten, readUserFile } from '../../base/user-file.ts';

export type Variables = Record<string, string>;

/** None of these quotes the line, which may hold a secret. */
export const FLAWS = {
  'not-assignment': 'this is not just an assignment',
  'open-quote': 'a quote is not closed, or a value with spaces has none',
  'unescaped-quote': 'a quote inside the value is not escaped',
  'shell-syntax': 'the value has $, `, ~ or another sign that needs quoting',
};

export interface Assignment {
  line: number;
  name: string;
  /** As it stands in the file, without its quotes: see `decodeSaved`. */
  value: string;
  isExported?: boolean;
  /** Why a shell would have read the line otherwise. Each caller decides which flaws it can live with. */
  flaw?: keyof typeof FLAWS;
}

/** A quote that was left open would otherwise end at the one that opens a later line's value. */
const NOT_NEXT_VALUE = String.raw`(?<!\n[# \t]*(?:export[ \t]+)?\w+=)`;
/** A value is a row of pieces: in single quotes, in double quotes, after a backslash, or bare. */
const PIECE = String.raw`'[^']*${NOT_NEXT_VALUE}'|"(?:[^"\\]|\\[^])*${NOT_NEXT_VALUE}"|\\[^]|[^\s'"\\;]`;
const NAME = String.raw`[ \t]*(?:export[ \t]+)?([A-Za-z_]\w*)(?:[ \t]+=[ \t]*|=)`;
const ASSIGNMENT = String.raw`${NAME}((?:${PIECE})*)(?=[\s;]|$)`;
const END = String.raw`[ \t;]*(?:#.*)?(?:\n|$)`;

const BLANK_LINE = new RegExp(String.raw`[ \t]*(?:export(?: +\w+)+)?${END}`, 'y');
const SOUND_LINE = new RegExp(String.raw`(?<assignments>(?:${ASSIGNMENT}(?:[ \t]*;)?)+)${END}`, 'y');
/** acme.sh saves any value between single quotes as it is, even one that has a quote in it. */
const UNESCAPED_LINE = new RegExp(`${NAME}'(.*)'${END}`, 'y');
const ANY_LINE = new RegExp(String.raw`(?:${NAME})?[^\n]*\n?`, 'y');

export function* parseAssignments(text: string): Generator<Assignment> {
  for (const scanner = new Scanner(text); !scanner.isDone; ) {
    const { line } = scanner;
    if (scanner.take(BLANK_LINE)) continue;
    const sound = scanner.take(SOUND_LINE)?.groups?.assignments;
    if (sound) {
      const isExported = /^\s*export\s/.test(sound);
      for (const [, name = '', word = ''] of sound.matchAll(new RegExp(ASSIGNMENT, 'g'))) {
        const pieces = word.match(new RegExp(PIECE, 'g')) ?? [];
        const isLiteral = !word.startsWith('~/') && pieces.every(isLiteralPiece);
        yield {
          line,
          name,
          value: pieces.map(unquote).join(''),
          isExported,
          flaw: isLiteral ? undefined : 'shell-syntax',
        };
      }
      continue;
    }
    const [, name = '', value] = scanner.take(UNESCAPED_LINE) ?? scanner.take(ANY_LINE) ?? [];
    yield { line, name, value: value ?? '', flaw: value ? 'unescaped-quote' : name ? 'open-quote' : 'not-assignment' };
  }
}

function isLiteralPiece(piece: string): boolean {
  return piece.startsWith('"') ? !/[$`]/.test(piece.replace(/\\./gs, '')) : !/^[$`&|<>()\u2018-\u201d]$/.test(piece);
}

function unquote(piece: string): string {
  if (piece.startsWith('"')) return piece.slice(1, -1).replace(/\\(?:([\\"$`])|\n)/g, '$1');
  return piece.startsWith("'") ? piece.slice(1, -1) : piece.replace(/^\\\n?/, '');
}

/** acme.sh saves some values in base64, between two marks. */
export function decodeSaved(value: string): string {
  const encoded = /^__ACME_BASE64__START_(.*)__ACME_BASE64__END_$/.exec(value)?.[1];
  return encoded === undefined ? value : Buffer.from(encoded, 'base64').toString();
}

/** Refuses every flaw. People paste lines from account.conf, so `SAVED_NAME` counts as `NAME`. */
export function readEnvFile(file: string): Variables {
  const entries = [...parseAssignments(readUserFile(file).text)].map(({ line, name, value, flaw }) =>
    checkAt(`${file}:${line}`, () => {
      const hint = `Write NAME='value' with plain quotes, and '\\'' for a quote inside it. Nothing is expanded.`;
      if (flaw) throw invalidInput(FLAWS[flaw], hint);
      checkWritten(value);
      return [name.replace(/^SAVED_/, ''), decodeSaved(value)];
    }),
  );
  return Object.fromEntries(entries);
}

/** What `readEnvFile` reads back. */
export function envFileText(variables: Variables): string {
  return Object.entries(variables)
    .map(([name, value]) => `${name}='${value.replaceAll("'", `'\\''`)}'\n`)
    .join('');
}
