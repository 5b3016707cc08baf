// Finds what on this machine runs "acme renew": cron lines, systemd's units, and running daemons.
import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync, readlinkSync, realpathSync } from 'node:fs';
import { homedir } from 'node:os';
import { basename, dirname, join, resolve } from 'node:path';
import { attempt } from '../base/errors.ts';
import { listFolder } from '../base/fs/disk.ts';

export interface Schedule {
  /** A file, a unit or a process, in words. */
  where: string;
  /** The config that it names, if it names one. */
  configFile?: string;
  isOurs: boolean;
}

/** A place that starts commands, with its text. */
type Source = [where: string, text: string];

const CRON_FOLDERS = ['d', 'hourly', 'daily', 'weekly', 'monthly'].map((name) => `/etc/cron.${name}`);
const UNIT_FOLDERS = ['/etc/systemd/system', '/usr/lib/systemd/system', '/lib/systemd/system'];
const RENEWAL =
  /(?:^|[\s/='"])(?:acme|dehydrated|launcher)(?:\.cjs|\.sh)?['"]?\s(?:.*\s)?(?:renew|daemon|-c|--cron)(?:\s|$)/;

/** The configs that a command finds without being told, whatever its working directory. */
const USUAL_CONFIGS =
  /^(\/etc\/acme\/config\.yaml|.*\/\.config\/acme\/config\.yaml|(\/usr\/local)?\/etc\/dehydrated\/config)$/;

export function findSchedules(configFile: string | undefined): Schedule[] {
  return [...cronTables(), ...enabledUnits(), ...daemons()].flatMap(([where, text]) =>
    text
      .split('\n')
      .filter((line) => !/^\s*#/.test(line) && RENEWAL.test(line) && !line.includes('--dry-run'))
      .flatMap((line) => {
        const named = configNamedIn(line, text);
        if (named || !configFile) return { where, configFile: named, isOurs: isSameFile(named, configFile) };
        const isFound = USUAL_CONFIGS.test(configFile) || text.includes(dirname(configFile));
        return isFound ? { where, isOurs: true } : [];
      }),
  );
}

function configNamedIn(line: string, text: string): string | undefined {
  const word = (before: string, within: string): string | undefined =>
    new RegExp(`(?:^|\\s)(?:${before})(?:'([^']+)'|"([^"]+)"|([^\\s;&]+))`, 'm')
      .exec(within)
      ?.slice(1)
      .join('')
      .replace(/^(~|\$HOME|%h)(?=\/)/, homedir());
  const folder = word('cd\\s+|WorkingDirectory=', text);
  const file = word('--config[= ]|-f ', line) ?? word('(?:Environment=)?ACME_CONFIG=', text);
  if (file) return resolve(folder ?? homedir(), file);
  return folder && existsSync(join(folder, 'config.yaml')) ? join(folder, 'config.yaml') : undefined;
}

function isSameFile(one: string | undefined, other: string | undefined): boolean {
  const [a, b] = [one, other].map((file) => file && (attempt(() => realpathSync(file)) ?? file));
  return a === b;
}

function cronTables(): Source[] {
  // Debian's cron passes over a file with a dot in its name.
  const system = CRON_FOLDERS.flatMap(filesIn).filter((file) => !basename(file).includes('.'));
  const files = [
    '/etc/crontab',
    ...system,
    ...['/var/spool/cron/crontabs', '/var/spool/cron', '/etc/crontabs'].flatMap(filesIn),
  ];
  // Only root can read the spool.
  const own = spawnSync('crontab', ['-l'], { encoding: 'utf8', timeout: 5000 }).stdout ?? '';
  return [['your crontab', own], ...files.map((file): Source => [file, read(file)])];
}

/** A unit is enabled by a link in a folder such as timers.target.wants. A timer starts the service of its name. */
function enabledUnits(): Source[] {
  return [UNIT_FOLDERS, [join(homedir(), '.config/systemd/user')]].flatMap((folders) => {
    const wanted = filesIn(folders[0] ?? '').flatMap((path) => (path.endsWith('.wants') ? filesIn(path) : []));
    return wanted.map((link): Source => {
      const service = /^Unit=(\S+)/m.exec(read(link))?.[1] ?? basename(link).replace(/\.timer$/, '.service');
      const file = folders.map((folder) => join(folder, service)).find((path) => existsSync(path)) ?? link;
      const text = [file, ...filesIn(join(folders[0] ?? '', `${service}.d`))].map(read).join('\n');
      // An empty ExecStart= in a drop-in cancels the commands before it.
      return [basename(link), text.split(/^ExecStart=\s*$/m).at(-1) ?? ''];
    });
  });
}

function daemons(): Source[] {
  return filesIn('/proc').flatMap((folder): Source[] => {
    const command = /\d$/.test(folder) ? read(join(folder, 'cmdline')).split('\0') : [];
    if (!command.includes('daemon')) return [];
    const cwd = attempt(() => readlinkSync(join(folder, 'cwd'))) ?? '/';
    return [[`the daemon with process id ${basename(folder)}`, `cd '${cwd}'\n${command.join(' ')}`]];
  });
}

function filesIn(folder: string): string[] {
  return (attempt(() => listFolder(folder)) ?? []).map((name) => join(folder, name));
}

function read(file: string): string {
  return attempt(() => readFileSync(file, 'utf8')) ?? '';
}
