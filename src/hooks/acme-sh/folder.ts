// The private folder in which a script saves credentials, sessions and record ids, in place of acme.sh's own.
import { createHash } from 'node:crypto';
import { dirname, join } from 'node:path';
import type { Context } from '../../base/context.ts';
import { makeFolder, readText, remove, writeFile } from '../../base/fs/disk.ts';
import { waitForLock, withLock } from '../../base/fs/lock.ts';
import { ownerToKeep, privateIn, refuseForeign } from '../../base/fs/owner.ts';
import { decodeSaved, parseAssignments, type Variables } from './assignments.ts';

export const ACCOUNT_CONF = 'account.conf';
export const DOMAIN_CONF = 'domain.conf';
export const HTTP_HEADER = 'http.header';
/** A hash of the variables that the script was given when it saved its own. */
const ORIGIN = 'variables.sha256';

/** Each `user` of a script, such as one `env_file`, gets a folder of its own. */
export function folderFor(baseDir: string, script: string, user = ''): string {
  return join(baseDir, '.acme-sh', `${script}-${digest(user).slice(0, 8)}`);
}

/** Scripts rewrite their files in place, so two at once would erase each other's lines: `check` beside a run, say. */
export async function withFolder<T>(
  folder: string,
  timeout: number,
  context: Context,
  task: () => Promise<T>,
): Promise<T> {
  for (const file of [ACCOUNT_CONF, DOMAIN_CONF]) refuseForeign(join(folder, file), ownerToKeep(dirname(folder)));
  await makeFolder(folder, privateIn(folder));
  const run = (): Promise<T> => task().finally(() => remove(join(folder, HTTP_HEADER)));
  return waitForLock(() => withLock(join(folder, 'lock'), context.log, run), context, timeout);
}

/** Rewrites the saved files so that they are safe to source. Returns the variables to put in the environment. */
export async function prepareFolder(folder: string, given: Variables): Promise<Variables> {
  const origin = digest(JSON.stringify(Object.entries(given).sort()));
  // When the user's variables change, the saved ones are dropped: a script would prefer them to the new ones.
  const isCurrent = readText(join(folder, ORIGIN)) === origin;
  // Some scripts look for a variable only where they saved it: in either file, and a Le_ one under its plain name.
  const seeds = Object.fromEntries(
    Object.entries(given).map(([name, value]) => [name.startsWith('Le_') ? name : `SAVED_${name}`, value]),
  );
  const confs = [ACCOUNT_CONF, DOMAIN_CONF].map((file) => ({
    file,
    saved: isCurrent ? readConf(folder, file) : seeds,
  }));
  for (const { file, saved } of confs) await writeConf(folder, file, saved, given);
  if (!isCurrent) await writeFile(join(folder, ORIGIN), origin, privateIn(folder));
  // A token that the script has replaced with a newer one is left for it to read back.
  const isReplaced = (name: string, value: string): boolean =>
    isPlain(value) && confs.some(({ saved }) => decodeSaved(saved[`SAVED_${name}`] || value) !== value);
  return Object.fromEntries(Object.entries(given).filter(([name, value]) => !isReplaced(name, value)));
}

export function savedVariables(folder: string): [name: string, value: string][] {
  const saved = [ACCOUNT_CONF, DOMAIN_CONF].flatMap((file) => Object.entries(readConf(folder, file)));
  return saved.map(([name, value]) => [name, decodeSaved(value)]);
}

function readConf(folder: string, file: string): Variables {
  const sound = [...parseAssignments(readText(join(folder, file)) ?? '')].filter(({ flaw }) => !flaw);
  return Object.fromEntries(sound.map(({ name, value }) => [name, value]));
}

function writeConf(folder: string, file: string, saved: Variables, given: Variables): Promise<void> {
  const lines = Object.entries(saved)
    .filter(([name, value]) => !/['\n]/.test(value) && isPlain(given[name.replace(/^SAVED_/, '')] ?? ''))
    .map(([name, value]) => `${name}='${value}'\n`);
  return writeFile(join(folder, file), lines.join(''), privateIn(folder));
}

/** acme.sh escapes nothing that it saves. Any other value would come back garbled, or be run as code. */
function isPlain(value: string): boolean {
  return !/['\\\n]/.test(value);
}

function digest(text: string): string {
  return createHash('sha256').update(text).digest('hex');
}
