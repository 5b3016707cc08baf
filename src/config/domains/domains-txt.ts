import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { attempt, invalidInput } from '../../base/errors.ts';
import { listFolder } from '../../base/fs/disk.ts';
import { checkWritten, located, readUserFile } from '../../base/user-file.ts';
import { isWildcard, normalizeName, withIpPrefix } from '../../pki/names.ts';

const MAX_NAMES = 1000;
const MAX_LINE_LENGTH = 64_000;
const MAX_LINES = 50_000;
/** What file systems allow, which is also enough for the longest domain name. */
const MAX_NAME_BYTES = 255;

/** One certificate as it was listed. A line that is wrong has an error, and an alias to report it under. */
export interface Listed {
  alias: string;
  names: string[];
  where: string;
  /** Set if it is a line of a file. Lines count from 1. */
  source?: { file: string; line: number };
  error?: Error;
}

export interface LineOptions {
  /** The alias to use if the line has none. */
  alias?: string;
  /** Under a shell config, a line may be anything that dehydrated takes. */
  isShell?: boolean;
}

/** domains.txt, then the .txt files in domains.txt.d. */
export function readDomainFiles(file: string, required: boolean, isShell: boolean): Listed[] {
  const folder = `${file}.d`;
  // Few have this folder, and a process's first failed call costs a millisecond.
  const names = existsSync(folder) ? listFolder(folder) : [];
  const more = names.flatMap((name) => (/^[^.].*\.txt$/.test(name) ? join(folder, name) : []));
  const files = existsSync(file) ? [file, ...more] : more;
  if (required && files.length === 0) {
    throw invalidInput(`${file} does not exist`, {
      command: "Write each certificate's names on a line of it, or use --domain.",
      manager: 'Write each certificate\'s names on a line of it, or use "domains".',
    });
  }
  return files.flatMap((path) => parseDomains(readUserFile(path).text, path, isShell));
}

export function parseDomains(text: string, file: string, isShell = false): Listed[] {
  const lines = text.replace(/\n$/, '').split('\n');
  if (lines.length > MAX_LINES) throw located(`${file}:${MAX_LINES + 1}`, invalidInput(`more than ${MAX_LINES} lines`));
  return lines.flatMap((written, index) => {
    const content = written.replace(/#.*/s, '').trim();
    if (/^[\s,]*$/.test(content)) return [];
    const line = index + 1;
    return { ...parseLine(content, `${file}:${line}`, { isShell }), source: { file, line } };
  });
}

export function parseLine(line: string, where: string, { alias, isShell = false }: LineOptions = {}): Listed {
  if (line.length > MAX_LINE_LENGTH) {
    const error = invalidInput(`it is longer than ${MAX_LINE_LENGTH} characters`, 'Split it into several.');
    return { alias: where, names: [], where, error: located(where, error) };
  }
  const written = [...line.matchAll(/>\s*([^\s>]*)/g)].map(([, text = '']) => text);
  const words = line
    .replace(/>\s*[^\s>]*/g, ' ')
    .split(/[\s,]+/)
    .filter(Boolean);
  const given = (written[0] ?? alias)?.toLowerCase();
  try {
    checkWritten(line);
    // Somebody owns yoursite.com, and may have been renewing it with dehydrated.
    const suspects = isShell ? words.filter((word) => /[A-Z_]/.test(word)) : words;
    const placeholder = /<[^<>]*>|\$\{?\w+\}?|\{\{[^{}]*\}\}/.exec(line)?.[0] ?? suspects.find(isPlaceholder);
    if (placeholder) throw invalidInput(`"${placeholder.slice(0, 80)}" is a placeholder`, 'Put your own name there.');
    if (written.length > 1) throw invalidInput('it has more than one alias', 'Keep one "> alias".');
    const stray = words.find((word) => /^-|[;"'@]|:$/.test(word) && !/:.*:|\/\//.test(word));
    if (stray) {
      const hint =
        'Write only the names, with spaces between and no quotes, dashes or keys: example.org www.example.org';
      throw invalidInput(`"${stray.slice(0, 80)}" is not a domain name`, hint);
    }
    const names = [...new Set(words.map(normalizeName))];
    if (names.length > MAX_NAMES) throw invalidInput(`it has more than ${MAX_NAMES} names`, 'Split it into several.');
    const [first] = names;
    if (first === undefined) throw invalidInput('it has no name', 'Write: example.org www.example.org > alias');
    if (given === undefined && isWildcard(first)) {
      throw invalidInput(
        `a wildcard cannot name a folder`,
        `It needs the dns-01 challenge, and an alias: ${first} > ${first.replace('*', 'star')}`,
      );
    }
    // dehydrated names the folder after an address as it is written, and not in its shortest form.
    const address = isShell ? /^ip:.*/i.exec(words[0] ?? '')?.[0].toLowerCase() : undefined;
    return { alias: (isShell ? checkNestedAlias : checkAlias)(given ?? address ?? withIpPrefix(first)), names, where };
  } catch (error) {
    // The words may be a pasted URL with a password in it, so only a plain one is used.
    const label = given || words[0]?.toLowerCase() || '';
    const isPlain = (isShell && given ? /^\w[\w.-]*(\/\w[\w.-]*)*$/ : /^[\w*.-]+$/).test(label) && label.length <= 100;
    return { alias: isPlain ? label : where, names: [], where, error: located(where, error) };
  }
}

const PLACEHOLDER = /^(your(duckdns)?(sub)?(domain|host|site|token|name)(name|here)?|(change|replace)me)$/;

/** What a tutorial leaves to be filled in: YOUR_DOMAIN.duckdns.org, change-me, <token>. */
export function isPlaceholder(value: string): boolean {
  const labels = value.toLowerCase().replaceAll('-', '').replaceAll('_', '').split('.');
  return (value.startsWith('<') && value.includes('>')) || labels.some((label) => PLACEHOLDER.test(label));
}

/** An alias becomes a folder's name, so it must not be able to lead out of certs/. */
export function checkAlias(alias: string): string {
  if (isFolderName(alias)) return alias;
  throw notAnAlias(alias, 'It names one folder, so use a plain word: no slash, and no dot or * in front.');
}

/** dehydrated also takes `web/a`, a folder in a folder. It must stay below certs/. */
export function checkNestedAlias(alias: string): string {
  const folders = alias.split('/').filter((folder) => folder !== '' && folder !== '.');
  if (!alias.startsWith('/') && folders.length > 0 && folders.every(isFolderName)) return folders.join('/');
  throw notAnAlias(alias, 'It names a folder below certs/, so no part of it may start with a slash, a dot or *.');
}

function isFolderName(name: string): boolean {
  return /^[^.*]/.test(name) && !/[/\\]|[^ -~\u00a0-\uffff]/.test(name) && Buffer.byteLength(name) <= MAX_NAME_BYTES;
}

function notAnAlias(alias: string, hint: string): Error {
  return invalidInput(`${JSON.stringify(alias.slice(0, 80))} cannot be an alias`, hint);
}

/** The alias that a word on the command line means. A name in another script is stored in its xn-- form. */
export function aliasMeantBy(word: string, known: readonly string[]): string {
  const written = word.toLowerCase();
  const encoded = known.includes(written) ? undefined : attempt(() => normalizeName(written));
  return encoded && known.includes(encoded) ? encoded : written;
}
