import { explain } from '../../src/base/errors.ts';
import { readConfiguration } from '../../src/config/load.ts';
import { type Files, workspace } from '../support/index.ts';

/** Reads a folder's settings as `renew` would. Messages have the folder's path taken out. */
export async function load(files: Files, { env = {}, flags = {}, file = 'config.yaml' } = {}) {
  const home = workspace({ 'config.yaml': 'listen: ":80"\n', 'domains.txt': 'a.test\n', ...files });
  const brief = (error: unknown) => explain(error).replaceAll(`${home.folder}/`, '');
  const options = {
    need: 'renewal',
    file,
    flags,
    env: { PATH: process.env.PATH, ...env },
    cwd: home.folder,
    program: 'acme',
  } as const;
  const loaded = await readConfiguration(options).catch((error) => ({ config: undefined, errors: [error] }));
  const { config } = loaded;
  return {
    home,
    config,
    errors: loaded.errors.map(brief),
    rejected: config?.rejected.map(({ error }) => brief(error)),
    listed: config?.certificates.map(({ alias, names }) => `${names.join(' ')} > ${alias}`),
    settingsOf: (wanted: string) => config?.certificates.find(({ alias }) => alias === wanted)?.settings,
  };
}

/** The ways in which editors and operating systems save one text. */
export const ENCODINGS: Record<string, (text: string) => string | Buffer> = {
  'a byte-order mark': (text) => `\ufeff${text}`,
  'UTF-16': (text) => Buffer.from(`\ufeff${text}`, 'utf16le'),
  'big-endian UTF-16': (text) => Buffer.from(`\ufeff${text}`, 'utf16le').swap16(),
  'UTF-16 without a mark': (text) => Buffer.from(text, 'utf16le'),
  CRLF: (text) => text.replaceAll('\n', '\r\n'),
  CR: (text) => text.replaceAll('\n', '\r'),
  'a comment in a legacy code page': (text) =>
    Buffer.concat([Buffer.from("# Jürgen's café\n", 'latin1'), Buffer.from(text)]),
  'non-breaking spaces': (text) => text.replaceAll(' ', '\u00a0'),
  tabs: (text) => text.replace(/ {1,2}/g, '\t'),
  'trailing comments': (text) => text.replaceAll('\n', " # it's a note\n"),
  'no final line break': (text) => text.trimEnd(),
};
