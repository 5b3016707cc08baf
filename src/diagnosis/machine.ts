// What can be wrong on this machine: permissions, hooks and the deploy.
import { existsSync, statSync } from 'node:fs';
import { delimiter, isAbsolute, join } from 'node:path';
import { invalidInput } from '../base/errors.ts';
import { importExports } from '../base/modules.ts';
import { PROTOCOL } from '../hooks/arguments.ts';
import type { HookSpec } from '../hooks/events.ts';
import { headOf } from '../hooks/program.ts';
import type { CertificateSpec, Configuration } from '../renewal/settings.ts';
import type { Checklist } from './checklist.ts';
import { checkDeploy } from './deploy.ts';
import { checkPermissions } from './permissions.ts';

export async function checkMachine(
  config: Configuration,
  specs: CertificateSpec[],
  secretFiles: string[],
  list: Checklist,
): Promise<void> {
  await checkPermissions(config, specs, secretFiles, list);
  for (const [name, value = ''] of Object.entries(process.env)) {
    // A user's name may well be the password of their database, too.
    if (!config.secrets.includes(value.trim()) || ['USER', 'LOGNAME'].includes(name)) continue;
    list.warn(
      'settings',
      `cron and systemd will not see your shell's ${name}. Put it in a file, named by the setting's _file key.`,
    );
  }
  for (const hook of new Set(specs.flatMap(({ settings }) => settings.hook))) {
    await list.check('hook', () => checkHook(hook, config.env));
  }
  await checkDeploy(config, specs, list);
}

/** Looks without calling it: hooks are given no made-up events. */
async function checkHook(hook: HookSpec, env: NodeJS.ProcessEnv): Promise<string | undefined> {
  if (hook.kind === 'function') return `${hook.name} is a function of the config`;
  // A path that leads nowhere is among the findings about the settings.
  if (isAbsolute(hook.path) && !existsSync(hook.path)) return undefined;
  if (hook.kind === 'module') {
    const exported = await importExports(hook.path);
    const events = Object.keys(PROTOCOL).filter((name) => typeof exported[name] === 'function');
    if (events.length > 0) return `${hook.path} handles ${events.join(', ')}`;
    throw invalidInput(`${hook.path} exports no hook function`, `Export any of ${Object.keys(PROTOCOL).join(', ')}.`);
  }
  const file = findProgram(hook.path, env);
  const [line = ''] = headOf(file).split('\n');
  if (line.startsWith('#!') && line.endsWith('\r')) {
    throw invalidInput(`${file} has Windows line endings`, `Run: sed -i 's/\\r$//' ${file}`);
  }
  const [, interpreter] = /^#!\s*(?:\S*\/env\s+(?:-\S+\s+)*)?(\S+)/.exec(line) ?? [];
  if (interpreter) findProgram(interpreter, env);
  return statSync(file).mode & 0o111 ? `${file} can be run` : undefined;
}

function findProgram(name: string, { PATH = '' }: NodeJS.ProcessEnv): string {
  const found = (name.includes('/') ? [name] : PATH.split(delimiter).map((dir) => join(dir, name))).find(existsSync);
  if (found) return found;
  throw invalidInput(`there is no program "${name}"`, 'Install it, or give its full path.');
}
