// The files of a first set-up.
import { writeFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { Document, isNode, parseDocument } from 'yaml';
import { invalidInput } from '../../base/errors.ts';
import { entryAt, makeFolder, PUBLIC, readText } from '../../base/fs/disk.ts';
import { print } from '../streams.ts';
import type { Answers, Written } from './answers.ts';

const TOKEN_FILE = 'duckdns.token';
const DUCKDNS = { challenge: 'dns-01', 'dns.provider': 'duckdns', 'duckdns.token_file': TOKEN_FILE };

export interface Places {
  config: string;
  domains: string;
  token: string;
}

export function placesFor(configFile: string): Places {
  const config = resolve(configFile);
  return { config, domains: join(dirname(config), 'domains.txt'), token: join(dirname(config), TOKEN_FILE) };
}

export function refuseExisting({ config, domains }: Places): void {
  const taken = [config, domains].find(entryAt);
  if (taken)
    throw invalidInput(`${taken} exists already, and nothing was written`, 'Edit it, or run this in another folder.');
}

/** A second run goes on with the files of the first, so a flag that says something else would be ignored in silence. */
export function refuseOtherAnswers(places: Places, answers: Answers): void {
  const stored = parseDocument(readText(places.config) ?? '', { schema: 'failsafe' });
  for (const [key, value] of Object.entries(settingsOf(answers))) {
    const found = stored.getIn(key.split('.'));
    // Agreeing to the terms is the usual reason for a second run, and is passed on as a flag.
    if (key === 'accept_terms' || isDeepStrictEqual([isNode(found) ? found.toJSON() : found].flat(), [value].flat()))
      continue;
    throw invalidInput(
      `${places.config} exists already, and its "${key}" is not what the flags say`,
      'Edit that file, or leave the flag out.',
    );
  }
  const listed = (readText(places.domains) ?? '').replace(/#.*/g, '').toLowerCase().split(/\s+/);
  const missing = answers.domains
    .toLowerCase()
    .split(/\s+/)
    .find((word) => word && !listed.includes(word));
  if (missing)
    throw invalidInput(
      `${places.domains} exists already, and does not list ${missing}`,
      'Edit that file, and run this again.',
    );
  const token = process.env.DUCKDNS_TOKEN?.trim();
  const storedToken = readText(places.token)?.trim();
  if (token && storedToken && !token.includes(storedToken)) {
    throw invalidInput(
      `${places.token} has another token than DUCKDNS_TOKEN`,
      'Empty that file, or unset the variable.',
    );
  }
}

export async function writeSetUp(places: Places, answers: Answers): Promise<void> {
  const { token, domains, certificates } = answers;
  await makeFolder(dirname(places.config), PUBLIC);
  if (token !== undefined && entryAt(places.token)) print(`Kept ${places.token}`);
  else if (token !== undefined) create(places.token, token && `${token}\n`, 0o600);
  create(places.domains, `# One certificate a line.\n${domains}\n`, 0o644);

  const document = new Document({});
  for (const [key, value] of Object.entries(settingsOf(answers))) document.setIn(key.split('.'), value);
  for (const [alias, settings] of Object.entries(certificates ?? {})) {
    document.setIn(['certificates', alias, 'served_at'], document.createNode(settings.served_at, { flow: true }));
  }
  const text = document.toString({ lineWidth: 0, flowCollectionPadding: false });
  create(places.config, `# docs/settings.md, which comes with acme, lists every setting.\n${text}`, 0o644);
}

/** For the empty file that a first run without the token has left. */
export function fillToken(places: Places, token: string): void {
  if (!token) return;
  writeFileSync(places.token, `${token}\n`);
  print(`Wrote ${places.token}`);
}

function create(path: string, text: string, mode: number): void {
  writeFileSync(path, text, { flag: 'wx', mode });
  print(`Wrote ${path}`);
}

function settingsOf({ token, settings }: Answers): Written {
  return { ...(token !== undefined && DUCKDNS), ...settings };
}
