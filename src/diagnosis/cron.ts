// Reads cron's tables, and knows the usual reasons why cron never runs a line that looks right.
import { spawnSync } from 'node:child_process';
import { existsSync, statSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { attempt } from '../base/errors.ts';
import { listFolder } from '../base/fs/disk.ts';
import { hasProcessNamed, readProc } from '../base/processes.ts';

export const CRON_PATH = '/usr/bin:/bin';

export const CRON_IS_STOPPED =
  'cron does not seem to be running. Until it does, nothing is renewed. Start it: "systemctl enable --now cron".';

const SYSTEM_FOLDERS = ['d', 'hourly', 'daily', 'weekly', 'monthly'].map((name) => `/etc/cron.${name}`);
const USER_FOLDERS = ['/var/spool/cron/crontabs', '/var/spool/cron', '/etc/crontabs'];

/** A table's line: its five times or a word such as `@daily`, and then the rest. */
const ENTRY = /^\s*(?<when>@\w+|(?:[\d*]\S*\s+){3}(?<months>\S+)\s+\S+)\s+(?<rest>.*)/;

export function cronFiles(): string[] {
  const filesIn = (folder: string): string[] =>
    (attempt(() => listFolder(folder)) ?? []).map((name) => join(folder, name));
  return ['/etc/crontab', ...[...SYSTEM_FOLDERS, ...USER_FOLDERS].flatMap(filesIn)];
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
export function cronFault(line: string, table: string, certsDir: string, file = ''): string | undefined {
  if (SYSTEM_FOLDERS.includes(dirname(file)) && basename(file).includes('.')) {
    return "Debian's cron passes over a file with a dot in its name. Rename it.";
  }
  const { when, months = '*', rest } = ENTRY.exec(line)?.groups ?? {};
  const namesUser = file === '/etc/crontab' || dirname(file) === '/etc/cron.d';
  if (rest && namesUser && /^(\S*\/|(acme|dehydrated|cd|node|sudo)\s)/.test(rest)) {
    return 'its line has no user. In this file, put one such as "root" between the times and the command.';
  }
  if (/^@(yearly|annually|reboot)$/.test(when ?? '') || !['*', '*/1', '1-12'].includes(months)) {
    return 'its line runs too rarely. Run it every day: a run with nothing due orders nothing.';
  }
  const command = namesUser ? rest?.replace(/^\S+\s+/, '') : rest;
  const program = /^(?:cd\s[^;&]*[;&]+\s*)?(acme|dehydrated)\s/.exec(command ?? '')?.[1];
  const path = /^\s*PATH\s*=\s*["']?([^"'\s]+)/m.exec(table)?.[1] ?? CRON_PATH;
  if (program && !path.split(':').some((folder) => existsSync(join(folder, program)))) {
    return `cron's PATH has no "${program}". Write its full path, as "acme init --cron" does.`;
  }
  const user = namesUser ? rest?.split(/\s/)[0] : USER_FOLDERS.includes(dirname(file)) ? basename(file) : undefined;
  if (user && !/\b(sudo|doas)\s/.test(line) && isClosedTo(user, certsDir)) {
    return `its line runs as ${user}, who cannot write to ${certsDir}. Run it as that folder's owner; root's table is "sudo crontab -e".`;
  }
  return isCronStopped() ? CRON_IS_STOPPED : undefined;
}

/** Only where that is certain: a folder that its group may write to may be open to this user too. */
function isClosedTo(user: string, folder: string): boolean {
  const stats = attempt(() => statSync(folder));
  const uid = Number(spawnSync('id', ['-u', '--', user], { encoding: 'utf8', timeout: 5000 }).stdout);
  return stats !== undefined && uid > 0 && uid !== stats.uid && !(stats.mode & 0o022);
}
