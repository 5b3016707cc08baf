// Finds what on this machine runs "acme renew": cron lines, systemd's units, and running daemons.
import { existsSync, readFileSync, readlinkSync, realpathSync } from 'node:fs';
import { homedir } from 'node:os';
import { basename, dirname, join, resolve } from 'node:path';
import { attempt } from '../base/errors.ts';
import { pathsIn } from '../base/fs/disk.ts';
import { cronFault, cronFiles, ownCrontab } from './cron.ts';

export interface Schedule {
  /** A file, a unit or a process, in words. */
  where: string;
  /** The config that it names, if it names one. */
  configFile?: string;
  isOurs: boolean;
  /** Why it would not renew anything, and the fix. */
  fault?: string;
}

/** A place that starts commands, with its text. */
interface Source {
  where: string;
  text: string;
  faultOf?: (line: string) => Promise<string | undefined>;
}

export const UNIT_FOLDERS = [
  '/etc/systemd/system',
  '/run/systemd/generator',
  '/usr/local/lib/systemd/system',
  '/usr/lib/systemd/system',
  '/lib/systemd/system',
];
const RENEWAL =
  /(?:^|[\s/='"])(?:acme|dehydrated|launcher)(?:\.cjs|\.sh)?['"]?\s(?:.*\s)?(?:renew|daemon|-c|--cron)(?:\s|$)/;

/** The configs that a command finds without being told, whatever its working directory. */
const USUAL_CONFIGS =
  /^(\/etc\/acme\/config\.yaml|.*\/\.config\/acme\/config\.yaml|(\/usr\/local)?\/etc\/dehydrated\/config)$/;

/** Those that would work come first. */
export async function findSchedules(configFile: string | undefined, certsDir: string): Promise<Schedule[]> {
  const schedules = [...cronTables(certsDir), ...enabledUnits(), ...daemons()].flatMap(({ where, text, faultOf }) =>
    text
      .split('\n')
      .filter((line) => !/^\s*#/.test(line) && RENEWAL.test(line) && !line.includes('--dry-run'))
      .map(async (line): Promise<Schedule> => {
        const [named, fault] = [configNamedIn(line, text), await faultOf?.(line)];
        if (named || !configFile) return { where, configFile: named, isOurs: isSameFile(named, configFile), fault };
        return { where, isOurs: USUAL_CONFIGS.test(configFile) || text.includes(dirname(configFile)), fault };
      }),
  );
  return (await Promise.all(schedules)).toSorted((a, b) => Number(Boolean(a.fault)) - Number(Boolean(b.fault)));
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

function cronTables(certsDir: string): Source[] {
  return [undefined, ...cronFiles()].map((file) => {
    const text = file ? read(file) : ownCrontab();
    return { where: file ?? 'your crontab', text, faultOf: (line) => cronFault(line, text, certsDir, file) };
  });
}

/** A unit is enabled by a link in a folder such as timers.target.wants. A timer starts the service of its name. */
function enabledUnits(): Source[] {
  return [UNIT_FOLDERS, [join(homedir(), '.config/systemd/user')]].flatMap((folders) => {
    const wanted = pathsIn(folders[0] ?? '').flatMap((path) => (path.endsWith('.wants') ? pathsIn(path) : []));
    return wanted.map((link): Source => {
      const service = /^Unit=(\S+)/m.exec(read(link))?.[1] ?? basename(link).replace(/\.timer$/, '.service');
      const file = folders.map((folder) => join(folder, service)).find((path) => existsSync(path)) ?? link;
      const text = [file, ...pathsIn(join(folders[0] ?? '', `${service}.d`))].map(read).join('\n');
      // An empty ExecStart= in a drop-in cancels the commands before it.
      return { where: basename(link), text: text.split(/^ExecStart=\s*$/m).at(-1) ?? '' };
    });
  });
}

function daemons(): Source[] {
  return pathsIn('/proc').flatMap((folder): Source[] => {
    const command = /\d$/.test(folder) ? read(join(folder, 'cmdline')).split('\0') : [];
    if (!command.includes('daemon')) return [];
    const cwd = attempt(() => readlinkSync(join(folder, 'cwd'))) ?? '/';
    return [{ where: `the daemon with process id ${basename(folder)}`, text: `cd '${cwd}'\n${command.join(' ')}` }];
  });
}

function read(file: string): string {
  return attempt(() => readFileSync(file, 'utf8')) ?? '';
}
