// The files of a first set-up.
import { writeFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { Document, isNode, parseDocument } from 'yaml';
import { invalidInput } from '../../base/errors.ts';
import { entryAt, giveTo, makeFolder, PUBLIC, readText } from '../../base/fs/disk.ts';
import { ownerToKeep } from '../../base/fs/owner.ts';
import { withoutCredentials } from '../../base/url.ts';
import { path } from '../../config/types.ts';
import { shownCommand } from '../../hooks/shell.ts';
import { escaped } from '../../import/config-text.ts';
import { print } from '../streams.ts';
import type { Answers, Written } from './answers.ts';

const TOKEN_FILE = 'duckdns.token';
const DUCKDNS = { challenge: 'dns-01', 'dns.provider': 'duckdns', 'duckdns.token_file': TOKEN_FILE };

export interface Places {
  config: string;
  domains: string;
  token: string;
}

export function placesFor(configFile: string, domainsTxt?: string): Places {
  const config = resolve(configFile);
  const domains = domainsTxt ? path.parse([domainsTxt], process.cwd()) : join(dirname(config), 'domains.txt');
  if (domains === config) throw invalidInput(`${config} cannot be both the config and the list of certificates`);
  return { config, domains, token: join(dirname(config), TOKEN_FILE) };
}

export function refuseExisting({ config, domains }: Places): void {
  const taken = [config, domains].find(entryAt);
  if (taken)
    throw invalidInput(`${taken} exists already, and nothing was written`, 'Edit it, or run this in another folder.');
}

/** A second run goes on with the files of the first, so a flag that says something else would be ignored in silence. */
export function refuseOtherAnswers(places: Places, answers: Answers): void {
  const stored = parseDocument(readText(places.config) ?? '', { schema: 'failsafe' });
  const afresh = `To start afresh with these flags, first move ${places.config} and ${places.domains} away.`;
  for (const [key, value] of Object.entries(settingsOf(answers))) {
    const found = stored.getIn(key.split('.'));
    // Agreeing to the terms is the usual reason for a second run, and is passed on as a flag.
    if (key === 'accept_terms' || isDeepStrictEqual([isNode(found) ? found.toJSON() : found].flat(), [value].flat()))
      continue;
    throw invalidInput(
      `${places.config} exists already, and its "${key}" is not what the flags say`,
      `To go on with what that file says, leave the flag out. ${afresh}`,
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
      `Add or correct the name there. ${afresh}`,
    );
  const token = process.env.DUCKDNS_TOKEN?.trim();
  const storedToken = readText(places.token)?.trim();
  if (token && storedToken && !token.includes(storedToken)) {
    throw invalidInput(
      `${places.token} has another token than DUCKDNS_TOKEN`,
      "To use the variable's token, empty that file. To use the file's, unset the variable.",
    );
  }
}

export async function writeSetUp(places: Places, answers: Answers): Promise<void> {
  const { token, domains, certificates } = answers;
  if (token !== undefined && entryAt(places.token)) print(`Kept ${places.token}`);
  else if (token !== undefined) await create(places.token, token && `${token}\n`, 0o600);
  await create(places.domains, `# One certificate a line.\n${domains}\n`, 0o644);

  const document = new Document({});
  for (const [key, value] of Object.entries(settingsOf(answers))) document.setIn(key.split('.'), value);
  for (const [alias, settings] of Object.entries(certificates ?? {})) {
    document.setIn(['certificates', alias, 'served_at'], document.createNode(settings.served_at, { flow: true }));
  }
  const text = document.toString({ lineWidth: 0, flowCollectionPadding: false });
  const mode = mayHoldSecret(answers.settings) ? 0o600 : 0o644;
  await create(places.config, `# docs/settings.md, which comes with acme, lists every setting.\n${text}`, mode);
}

/** For the empty file that a first run without the token has left. */
export function fillToken(places: Places, token: string): void {
  if (!token) return;
  writeFileSync(places.token, `${token}\n`);
  print(`Wrote ${places.token}`);
}

async function create(file: string, text: string, mode: number): Promise<void> {
  const owner = ownerToKeep(dirname(file));
  await makeFolder(dirname(file), { ...PUBLIC, owner });
  writeFileSync(file, text, { flag: 'wx', mode });
  await giveTo(owner, file);
  print(`Wrote ${file}`);
}

function mayHoldSecret({ ca = '', reload = '' }: Written): boolean {
  return withoutCredentials(`${ca}`) !== ca || shownCommand(`${reload}`) !== reload;
}

/** As they stand in the file. */
function settingsOf({ token, settings }: Answers): Record<string, unknown> {
  const entries = Object.entries({ ...(token !== undefined && DUCKDNS), ...settings });
  return Object.fromEntries(entries.map(([key, value]) => [key, escaped(key, value)]));
}
