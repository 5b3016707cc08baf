// Whether the hooks and shell commands could be started. None is run, since hooks must get no made-up events.
import { type SpawnSyncReturns, spawnSync } from 'node:child_process';
import { constants, existsSync, statSync } from 'node:fs';
import { isAbsolute, resolve } from 'node:path';
import { invalidInput } from '../base/errors.ts';
import { isRefused } from '../base/fs/disk.ts';
import { importExports } from '../base/modules.ts';
import { PROTOCOL } from '../hooks/dehydrated-arguments.ts';
import type { HookSpec } from '../hooks/events.ts';
import { headOf, windowsLineEndingFix } from '../hooks/program.ts';
import { quote, shellFolder, shownCommand } from '../hooks/shell.ts';
import type { CertificateSpec, Configuration } from '../renewal/settings.ts';
import type { Checklist } from './checklist.ts';
import { CRON_PATH } from './cron.ts';
import { UNIT_FOLDERS } from './schedule.ts';

/** The environment that programs get, and the config file, in whose folder they start. */
type Shell = Pick<Configuration, 'env' | 'file'>;

const NEEDS_ROOT = /^(\S*\/)?(systemctl(?!.*--user)|service|rc-service) /;

/** Only at the start of a command and outside quotes, since one behind ssh or docker names another machine's service. */
const SERVICE_COMMAND =
  /(?:^|&& )(?:sudo (?:-n )?)?(?:\S*\/)?(?:systemctl [a-z][a-z-]* ([\w-]+)(?:\.service)?|service ([\w-]+) [a-z-]+)(?= |$)/g;

const COMMANDS = { before_order: 'beforeOrder', after_order: 'afterOrder', reload: 'reload' } as const;

export async function checkPrograms(shell: Shell, specs: CertificateSpec[], list: Checklist): Promise<void> {
  for (const hook of new Set(specs.flatMap(({ settings }) => settings.hook))) {
    await list.check('hook', () => checkHook(hook, shell));
  }
  for (const [key, name] of Object.entries(COMMANDS)) {
    for (const command of new Set(specs.flatMap(({ settings }) => settings[name] ?? []))) {
      for (const warning of [unknownService(command), cronWarning(command, shell)])
        if (warning) list.warn(key, warning);
      if (process.geteuid?.() && NEEDS_ROOT.test(command)) {
        list.warn(
          key,
          `only root may usually run "${programOf(command)}". Put "sudo -n" in front, and allow that in sudoers.`,
        );
      }
      await list.check(key, () => checkCommand(command, shell));
    }
  }
}

async function checkHook(hook: HookSpec, shell: Shell): Promise<string | undefined> {
  if (hook.kind === 'function') return `${hook.name} is a function of the config`;
  // A missing file has already been reported as an error in the settings.
  if (isAbsolute(hook.path) && !existsSync(hook.path)) return undefined;
  if (hook.kind === 'module') {
    const exported = await importExports(hook.path);
    const events = Object.keys(PROTOCOL).filter((name) => typeof exported[name] === 'function');
    if (events.length > 0) return `${hook.path} handles ${events.join(', ')}`;
    throw invalidInput(`${hook.path} exports no hook function`, `Export any of ${Object.keys(PROTOCOL).join(', ')}.`);
  }
  const file = requireProgram(hook.path, shell);
  checkInterpreter(file, shell);
  return (statSync(file, { throwIfNoEntry: false })?.mode ?? 0) & 0o111 ? `${file} can be run` : undefined;
}

/** A bad #! line makes the shell say "not found" of a script that is there. */
function checkInterpreter(file: string, shell: Shell): void {
  const fix = windowsLineEndingFix(file);
  if (fix) throw invalidInput(`${file} has Windows line endings`, fix);
  const [line = ''] = headOf(file).split('\n');
  const [, interpreter] = /^#!\s*(?:\S*\/env\s+(?:-\S+\s+)*)?(\S+)/.exec(line) ?? [];
  if (interpreter) requireProgram(interpreter, shell);
}

function checkCommand(command: string, shell: Shell): string {
  const { status, stderr } = runShell(shell, ['-n', '-c', command]);
  if (status !== 0) throw invalidInput(`the shell cannot parse it: ${stderr.trim()}`, 'Correct its quoting.');
  const program = programOf(command);
  const file = program && resolve(shellFolder(shell.file) ?? '', program);
  if (file && program.includes('/') && isRefused(file, constants.X_OK)) {
    throw invalidInput(`${file} is not executable`, `Run: chmod +x ${quote(file)}`);
  }
  if (program) requireProgram(program, shell);
  if (file && program.includes('/')) checkInterpreter(file, shell);
  return `${shownCommand(command) ?? 'a script'} (not run)`;
}

/** For a command that works in this shell, but whose program cron would not find. */
export function cronWarning(command: string, shell: Shell): string | undefined {
  const program = programOf(command);
  const found = program && findProgram(program, shell);
  if (!found || findProgram(program, { ...shell, env: { ...shell.env, PATH: CRON_PATH } })) return undefined;
  return `cron's PATH has no "${program}". Write it as ${found}`;
}

/** A misspelt service shows only when the command runs, which may be two months away. */
function unknownService(command: string): string | undefined {
  if (/["']/.test(command)) return undefined;
  const names = [...command.matchAll(SERVICE_COMMAND)].map(([, unit, script]) => unit ?? script);
  const exists = (name = ''): boolean =>
    existsSync(`/etc/init.d/${name}`) || UNIT_FOLDERS.some((folder) => existsSync(`${folder}/${name}.service`));
  const unknown = names.find((name) => !exists(name));
  return unknown && `no service "${unknown}" was found on this machine. Correct its name.`;
}

function programOf(command: string): string | undefined {
  return /^([\w./-]+)(\s|$)/.exec(command)?.[1];
}

function requireProgram(program: string, shell: Shell): string {
  const found = findProgram(program, shell);
  if (found) return found;
  throw invalidInput(`there is no program "${program}"`, 'Install it, or give its full path.');
}

/** Asks the shell, which also knows its built-in commands. Empty if there is no such program. */
function findProgram(program: string, shell: Shell): string {
  if (isAbsolute(program)) return existsSync(program) ? program : '';
  return runShell(shell, ['-c', 'command -v "$0"', program]).stdout.trim();
}

function runShell({ env, file }: Shell, args: string[]): SpawnSyncReturns<string> {
  return spawnSync('/bin/sh', args, { env, cwd: shellFolder(file), encoding: 'utf8' });
}
