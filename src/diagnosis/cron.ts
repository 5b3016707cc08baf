// Reads cron's tables, and knows the usual reasons why cron never runs a line that looks right.
import { spawnSync } from 'node:child_process';
import { existsSync, statSync } from 'node:fs';
import { basename, dirname, isAbsolute, resolve } from 'node:path';
import { attempt } from '../base/errors.ts';
import { pathsIn } from '../base/fs/disk.ts';
import { userId } from '../base/fs/ids.ts';
import { hasProcessNamed, readProc } from '../base/processes.ts';
import { quote } from '../hooks/shell.ts';
import { userName } from './permissions.ts';

export const CRON_PATH = '/usr/bin:/bin';

export const CRON_IS_STOPPED =
  'cron does not seem to be running. Until it does, nothing is renewed. Start it: "systemctl enable --now cron".';

const TOO_RARE = 'its line runs too rarely. Run it every day: a run with nothing due orders nothing.';

const SYSTEM_FOLDERS = ['d', 'hourly', 'daily', 'weekly', 'monthly'].map((name) => `/etc/cron.${name}`);
const USER_FOLDERS = ['/var/spool/cron/crontabs', '/var/spool/cron', '/etc/crontabs'];

/** A table's line: its five times or a word such as `@daily`, and then the rest. */
const ENTRY = /^\s*(?<when>@\w+|(?:[\d*]\S*\s+){3}(?<months>\S+)\s+\S+)\s+(?<rest>.*)/;

export function cronFiles(): string[] {
  return ['/etc/crontab', ...[...SYSTEM_FOLDERS, ...USER_FOLDERS].flatMap(pathsIn)];
}

/** Only root can read the folders that hold the users' tables. */
export function ownCrontab(): string {
  return spawnSync('crontab', ['-l'], { encoding: 'utf8', timeout: 5000 }).stdout ?? '';
}

/** Only a guess, since cron may go by another name. Where process 1 is hidden from this user, so is cron. */
export function isCronStopped(): boolean {
  return readProc('1/comm') !== undefined && !hasProcessNamed(['cron', 'crond', 'fcron']);
}

/** Why this line of `table` would not keep a certificate renewed, with the fix. A user's own table has no `file`. */
export async function cronFault(line: string, table: string, certsDir: string, file = ''): Promise<string | undefined> {
  const fault = fileFault(file) ?? (await entryFault(line, table, certsDir, file));
  return fault ?? (isCronStopped() ? CRON_IS_STOPPED : undefined);
}

function fileFault(file: string): string | undefined {
  if (!SYSTEM_FOLDERS.includes(dirname(file))) return undefined;
  if (basename(file).includes('.')) return "Debian's cron passes over a file with a dot in its name. Rename it.";
  if (dirname(file) === '/etc/cron.d' || (attempt(() => statSync(file).mode) ?? 0) & 0o111) return undefined;
  return `it is not executable. Run: chmod +x ${quote(file)}`;
}

/** A script in a folder such as cron.daily has no entries. */
async function entryFault(line: string, table: string, certsDir: string, file: string): Promise<string | undefined> {
  const { when = '', months = '*', rest } = ENTRY.exec(line)?.groups ?? {};
  if (!rest) return undefined;
  const namesUser = file === '/etc/crontab' || dirname(file) === '/etc/cron.d';
  if (namesUser && /^(\S*\/|(acme|dehydrated|cd|node|sudo)\s)/.test(rest)) {
    return 'its line has no user. In this file, put one such as "root" between the times and the command.';
  }
  if (!namesUser && /^root\s/.test(rest)) return 'its line names a user, as only /etc/crontab does. Take "root" out.';
  if (/^@(yearly|annually|reboot)$/.test(when) && !/\sdaemon\b/.test(rest)) return TOO_RARE;
  if (!['*', '*/1', '1-12'].includes(months)) return TOO_RARE;
  const user = namesUser ? rest.split(/\s/)[0] : basename(file) || userName();
  if (user && !/\b(sudo|doas)\s/.test(rest) && (await isClosedTo(user, certsDir))) {
    return `its line runs as ${user}, who cannot write to ${certsDir}. Run it as that folder's owner; root's table is "sudo crontab -e".`;
  }
  return commandFault(namesUser ? rest.replace(/^\S+\s+/, '') : rest, table);
}

function commandFault(text: string, table: string): string | undefined {
  const command = text.replace(/\s#.*/, '');
  const program = /^(?:cd\s[^;&]*[;&]+\s*)?(acme|dehydrated|\/[\w./-]+)\s/.exec(command)?.[1];
  const path = /^\s*PATH\s*=\s*["']?([^"'\s]+)/m.exec(table)?.[1] ?? CRON_PATH;
  if (program && !path.split(':').some((folder) => existsSync(resolve(folder, program)))) {
    const cause = isAbsolute(program) ? `there is no ${program}` : `cron's PATH has no "${program}"`;
    return `${cause}. Write the command's full path, as "acme init --cron" does.`;
  }
  if (/(?<!\\)%/.test(command)) return 'cron ends a command at a % sign. Write it as \\%';
  const logFolder = /\s[12&]?>>?\s*(\/[\w./-]+)\//.exec(command)?.[1];
  if (logFolder && !existsSync(logFolder)) return `its output goes into ${logFolder}, which does not exist. Create it.`;
  if (!/\s(--force|-x)(\s|$)/.test(command)) return undefined;
  return "it forces a new certificate on every run, and so runs into the CA's limits. Take that flag out.";
}

/** Only where that is certain: a folder that its group may write to may be open to this user too. */
async function isClosedTo(user: string, folder: string): Promise<boolean> {
  const stats = attempt(() => statSync(folder));
  const uid = await userId(user).catch(() => undefined);
  return stats !== undefined && uid !== undefined && uid > 0 && uid !== stats.uid && !(stats.mode & 0o022);
}
