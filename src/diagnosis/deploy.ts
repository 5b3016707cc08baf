// The copies and the shell commands, looked at without making or running any.
import { type SpawnSyncReturns, spawnSync } from 'node:child_process';
import { realpathSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import { attempt, invalidInput, messageOf } from '../base/errors.ts';
import { groupId, userId } from '../base/fs/ids.ts';
import { checkAt } from '../base/user-file.ts';
import { quote, shellFolder, shownCommand } from '../hooks/shell.ts';
import { mustOverwrite, ownershipFor } from '../renewal/deploy/copy-access.ts';
import { refuseStoredFile } from '../renewal/deploy/copy-path.ts';
import { hasUntriedDeploy } from '../renewal/deploy/deploy.ts';
import { copiesOf } from '../renewal/deploy/install.ts';
import type { CertificateSpec, Configuration, Copy } from '../renewal/settings.ts';
import { HOLDS_KEY } from '../store/files/grants.ts';
import { Layout } from '../store/files/layout.ts';
import { peek } from '../store/files/peek.ts';
import type { Checklist } from './checklist.ts';
import { checkMember, checkWritable, userName } from './permissions.ts';

const CRON_PATH = '/usr/bin:/bin';

const COMMANDS = [
  ['before_order', 'beforeOrder'],
  ['after_order', 'afterOrder'],
  ['reload', 'reload'],
] as const;

export async function checkDeploy(config: Configuration, specs: CertificateSpec[], list: Checklist): Promise<void> {
  for (const [key, name] of COMMANDS) {
    for (const command of new Set(specs.flatMap(({ settings }) => settings[name] ?? []))) {
      await list.check(key, () => checkCommand(command, config, (text) => list.warn(key, text)));
    }
  }
  for (const spec of specs) {
    const source = new Layout(spec.settings.certsDir, spec.alias);
    for (const copy of copiesOf(spec)) await list.check('install', () => checkCopy(copy, source));
  }

  const untried: string[] = [];
  for (const { alias, settings } of specs) {
    // A folder that cannot be read is among the findings about permissions.
    const found = await peek(settings.certsDir, alias).catch(() => undefined);
    if (typeof found?.files.live === 'object' && hasUntriedDeploy(settings, found.state)) untried.push(alias);
  }
  if (untried.length === 0) return;
  const words = untried.length === specs.length || untried.length > 5 ? [] : untried;
  const which = `${untried.slice(0, 5).join(', ')}${untried.length > 5 ? ` and ${untried.length - 5} more` : ''}`;
  const command = ['acme', 'deploy', ...words.map(quote)].join(' ');
  list.warn('deploy', `the current deploy settings have never run for ${which}. Try them now: ${command}`);
}

function checkCommand(command: string, config: Configuration, warn: (text: string) => void): string {
  const { status, stderr } = shell(config, config.env.PATH, '-n', '-c', command);
  if (status !== 0) throw invalidInput(`the shell cannot parse it: ${stderr.trim()}`, 'Correct its quoting.');
  const program = programOf(command);
  if (program && !findProgram(program, config, config.env.PATH)) {
    throw invalidInput(`there is no program "${program}"`, 'Install it, or give its full path.');
  }
  const warning = cronWarning(command, config);
  if (warning) warn(warning);
  return `${shownCommand(command) ?? 'a script'} (not run)`;
}

/** For a command that works in this shell, but whose program cron would not find. */
export function cronWarning(command: string, config: Configuration): string | undefined {
  const program = programOf(command);
  const found = program && findProgram(program, config, config.env.PATH);
  if (!found || findProgram(program, config, CRON_PATH)) return undefined;
  return `cron's PATH has no "${program}". Write it as ${found}`;
}

function programOf(command: string): string | undefined {
  return /^([\w./-]+)(\s|$)/.exec(command)?.[1];
}

function findProgram(program: string, config: Configuration, PATH: string | undefined): string {
  return shell(config, PATH, '-c', 'command -v "$0"', program).stdout.trim();
}

function shell({ env, file }: Configuration, PATH: string | undefined, ...args: string[]): SpawnSyncReturns<string> {
  return spawnSync('/bin/sh', args, { env: { ...env, PATH }, cwd: shellFolder(file), encoding: 'utf8' });
}

async function checkCopy(copy: Copy, source: Layout): Promise<string> {
  const { file, to, owner, group } = copy;
  const path = attempt(() => realpathSync(to)) ?? to;
  checkAt(to, () => refuseStoredFile(path, source));
  const existing = attempt(() => statSync(path));
  if (existing?.isFile() === false) throw invalidInput(`${to} is not a file`, 'Give "to" the name of a file.');
  if (owner && ![0, await userId(owner, `${to}: owner`)].includes(process.geteuid?.() ?? 0)) {
    throw invalidInput(
      `${to}: only root can give a file to ${owner}`,
      'Run as root, or use "group" in place of "owner".',
    );
  }
  if (group) checkMember(group, await groupId(group, `${to}: group`));
  const ownership = await ownershipFor(copy, HOLDS_KEY.test(file), existing);
  if (existing && checkAt(to, () => mustOverwrite(copy, path, existing, ownership))) return `${to} can be overwritten`;
  const folder = dirname(path);
  try {
    checkWritable(folder);
  } catch (error) {
    const hint = `Give the copy a folder of its own, and make that with: sudo install -d -o ${quote(userName())} FOLDER`;
    throw invalidInput(`${to}: ${messageOf(error)}`, hint);
  }
  return `${file} can be copied to ${to}`;
}
