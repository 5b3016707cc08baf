// Our lines stand between two comments, which hold all that is needed to take them out again, to the byte:
//
//     # BEGIN acme tls for example.org
//     # acme replaced: ssl_certificate /etc/ssl/old.pem;
//     ssl_certificate /etc/acme/certs/example.org/fullchain.pem;
//     # END acme 1x2y3z
//
// Every later release has to read this format.
import { checksumOf } from '../base/checksum.ts';
import { AcmeError } from '../base/errors.ts';

export type Purpose = 'challenge' | 'tls' | 'redirect';

export interface Label {
  purpose: Purpose;
  aliases: string[];
}

/** What is known of a block that was taken out. */
export interface Mark extends Label {
  /** Its checksum no longer fits, so rewriting it would lose somebody's work. */
  isEdited: boolean;
  /** Where it was, in the text without blocks. */
  offset: number;
  addedLines: number;
}

export interface Block extends Label {
  /** The whole lines that it replaces, or twice the same offset. */
  start: number;
  end: number;
  indent: string;
  lines: string[];
}

/** Ends a block that went into the middle of a line, and so brought a line break with it. */
const SPLIT = ' (splits a line)';
const BLOCK =
  /(\r?\n)?^[ \t]*# BEGIN acme (challenge|tls|redirect) for (.*)\r?\n((?:(?![ \t]*# BEGIN acme )[^\n]*\n)*?)[ \t]*# END acme (\w+)( \(splits a line\))?[ \t]*(?:\r?\n|$)/gm;
const REPLACED_LINE = /^[ \t]*# acme replaced: ([^\n]*\n)/gm;

export function removeBlocks(onDisk: string, path: string): { text: string; marks: Mark[] } {
  const marks: Mark[] = [];
  let text = '';
  let position = 0;
  for (const match of onDisk.matchAll(BLOCK)) {
    const [whole, lineBreak = '', word, aliases = '', body = '', checksum, isSplit] = match;
    const restored = (isSplit ? '' : lineBreak) + [...body.matchAll(REPLACED_LINE)].map(([, line]) => line).join('');
    text += onDisk.slice(position, match.index) + restored;
    position = match.index + whole.length;
    marks.push({
      purpose: word === 'tls' || word === 'redirect' ? word : 'challenge',
      aliases: aliases.trim().split(' ').map(unescapeAlias),
      isEdited: checksum !== checksumOfBody(body),
      offset: text.length,
      addedLines: whole.split('\n').length - restored.split('\n').length,
    });
  }
  text += onDisk.slice(position);
  const stray = /^[ \t]*(# (BEGIN acme (challenge|tls|redirect) for|END acme) .*)/m.exec(text)?.[1];
  if (stray === undefined) return { text, marks };
  throw new AcmeError('system', `${path} has the line "${stray}" without its other half`, {
    hint: 'Put that back, or delete this line too.',
  });
}

/** Blocks at one offset keep their order, but one that replaces lines comes last. */
export function insertBlocks(text: string, blocks: readonly Block[]): string {
  const lineBreak = /\r?\n/.exec(text)?.[0] ?? '\n';
  let result = '';
  let position = 0;
  for (const { purpose, aliases, start, end, indent, lines } of blocks.toSorted(
    (a, b) => a.start - b.start || a.end - b.end,
  )) {
    const isSplit = start > 0 && text[start - 1] !== '\n';
    const replaced = text.slice(start, end).replace(/[^\n]*\n/g, (line) => `${indent}# acme replaced: ${line}`);
    const body = replaced + lines.map((line) => `${line && indent}${line}${lineBreak}`).join('');
    result += text.slice(position, start) + (isSplit ? lineBreak : '');
    result += `${indent}# BEGIN acme ${purpose} for ${aliases.map(escapeAlias).join(' ')}${lineBreak}${body}`;
    result += `${indent}# END acme ${checksumOfBody(body)}${isSplit ? SPLIT : ''}${lineBreak}`;
    position = end;
  }
  return result + text.slice(position);
}

/** Indenting a file anew is no edit. */
function checksumOfBody(body: string): string {
  return checksumOf(body.replace(/\s+/g, '')).replace(/\..*/, '');
}

function escapeAlias(alias: string): string {
  return alias.replace(/[^\w.:*@+-]/g, (sign) => `%u${sign.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

function unescapeAlias(word: string): string {
  return word.replace(/%u([0-9a-f]{4})/g, (_, code: string) => String.fromCharCode(Number.parseInt(code, 16)));
}
