import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { Document } from 'yaml';
import { invalidInput } from '../../base/errors.ts';
import { entryAt } from '../../base/fs/disk.ts';
import { print } from '../streams.ts';
import type { Answers } from './answers.ts';

const TOKEN_FILE = 'duckdns.token';

export interface Places {
  config: string;
  domains: string;
  token: string;
}

/** Where a set-up goes. It refuses before any question is asked, if that would overwrite something. */
export function placesFor(configFile: string): Places {
  const config = resolve(configFile);
  const places = { config, domains: join(dirname(config), 'domains.txt'), token: join(dirname(config), TOKEN_FILE) };
  const taken = [places.config, places.domains].find(entryAt);
  if (!taken) return places;
  throw invalidInput(`${taken} exists already, and nothing was written`, 'Edit it, or run this in another folder.');
}

export function writeSetUp(places: Places, answers: Answers): void {
  const { token, domains } = answers;
  mkdirSync(dirname(places.config), { recursive: true });
  if (token !== undefined && entryAt(places.token)) print(`Kept ${places.token}`);
  else if (token !== undefined) create(places.token, token && `${token}\n`, 0o600);
  create(places.domains, `# One certificate a line.\n${domains}\n`, 0o644);
  create(
    places.config,
    `# docs/settings.md, which comes with acme, lists every setting.\n${configText(answers)}`,
    0o644,
  );
}

function create(path: string, text: string, mode: number): void {
  writeFileSync(path, text, { flag: 'wx', mode });
  print(`Wrote ${path}`);
}

function configText({ token, settings }: Answers): string {
  const duckDns = { challenge: 'dns-01', 'dns.provider': 'duckdns', 'duckdns.token_file': TOKEN_FILE };
  const document = new Document({});
  for (const [key, value] of Object.entries({ ...(token !== undefined && duckDns), ...settings })) {
    document.setIn(key.split('.'), value);
  }
  return document.toString({ lineWidth: 0 });
}
