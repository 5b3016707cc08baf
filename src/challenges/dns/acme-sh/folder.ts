// The private folder in which a script saves credentials, sessions and record ids, in place of acme.sh's own.
import { createHash } from 'node:crypto';
import { join } from 'node:path';
import type { Context } from '../../../base/context.ts';
import { codeOf } from '../../../base/errors.ts';
import { makeFolder, readText, remove, writeFile } from '../../../base/fs/disk.ts';
import { withLock } from '../../../base/fs/lock.ts';
import { SECOND } from '../../../base/time.ts';
import { decodeSaved, type Variables } from './env-file.ts';

export const ACCOUNT_CONF = 'account.conf';
export const DOMAIN_CONF = 'domain.conf';
export const HTTP_HEADER = 'http.header';
/** A digest of the variables that the saved ones came from. */
const ORIGIN = 'variables.sha256';

export function folderFor(baseDir: string, api: string, envFile = ''): string {
  return join(baseDir, '.acme-sh', `${api}-${digest(envFile).slice(0, 8)}`);
}

/** Scripts rewrite their files in place, so two at once would erase each other's lines: `check` beside a run, say. */
export async function withFolder<T>(
  folder: string,
  timeout: number,
  { clock, log, signal }: Context,
  task: () => Promise<T>,
): Promise<T> {
  await makeFolder(folder);
  for (const deadline = clock.now() + timeout; ; await clock.sleep(SECOND / 4, signal)) {
    try {
      return await withLock(join(folder, 'lock'), log, () => task().finally(() => remove(join(folder, HTTP_HEADER))));
    } catch (error) {
      if (codeOf(error) !== 'locked' || clock.now() >= deadline) throw error;
    }
  }
}

/** Makes the files safe to source and true to the given variables. Returns those to put in the environment. */
export async function prepareFolder(folder: string, given: Variables): Promise<Variables> {
  const origin = digest(JSON.stringify(Object.entries(given).sort()));
  // What was saved from other credentials would win over the new ones.
  const isCurrent = readText(join(folder, ORIGIN)) === origin;
  // Some scripts look for a variable only where they saved it.
  const seeds = Object.fromEntries(Object.entries(given).map(([name, value]) => [`SAVED_${name}`, value]));
  const account = isCurrent ? readConf(folder, ACCOUNT_CONF) : seeds;
  await writeConf(folder, ACCOUNT_CONF, account, given);
  await writeConf(folder, DOMAIN_CONF, isCurrent ? readConf(folder, DOMAIN_CONF) : {}, given);
  if (!isCurrent) await writeFile(join(folder, ORIGIN), origin);
  // A token that the script has replaced with a newer one is left for it to read back.
  const isReplaced = (name: string, value: string): boolean =>
    isPlain(value) && decodeSaved(account[`SAVED_${name}`] || value) !== value;
  return Object.fromEntries(Object.entries(given).filter(([name, value]) => !isReplaced(name, value)));
}

export function savedVariables(folder: string): [name: string, value: string][] {
  const saved = [ACCOUNT_CONF, DOMAIN_CONF].flatMap((file) => Object.entries(readConf(folder, file)));
  return saved.map(([name, value]) => [name, decodeSaved(value)]);
}

function readConf(folder: string, file: string): Variables {
  const lines = (readText(join(folder, file)) ?? '').matchAll(/^([A-Za-z_]\w*)='(.*)'$/gm);
  return Object.fromEntries([...lines].map(([, name, value]) => [name, value]));
}

function writeConf(folder: string, file: string, saved: Variables, given: Variables): Promise<void> {
  const lines = Object.entries(saved)
    .filter(([name, value]) => !/['\n]/.test(value) && isPlain(given[name.replace(/^SAVED_/, '')] ?? ''))
    .map(([name, value]) => `${name}='${value}'\n`);
  return writeFile(join(folder, file), lines.join(''));
}

/** acme.sh escapes nothing that it saves. Any other value would come back garbled, or be run as code. */
function isPlain(value: string): boolean {
  return !/['\\\n]/.test(value);
}

function digest(text: string): string {
  return createHash('sha256').update(text).digest('hex');
}
