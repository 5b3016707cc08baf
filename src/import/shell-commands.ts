// Turns the old client's commands into the text of one of our settings, with the environment that they had.
import { quote } from '../hooks/shell.ts';
import { GeneratedFile } from './model.ts';

export interface ScriptEnvironment {
  variables?: Record<string, string>;
  folder?: string;
  /** The PATH that the old client saved. */
  path?: string;
}

/** What cron's PATH has, and what a system's timer has besides. */
const CRON_PATH = ['/usr/bin', '/bin'];
const SYSTEM_PATH = ['/usr/local/sbin', '/usr/local/bin', '/usr/sbin', '/sbin'];

/** Restores the old client's PATH and umask. Under cron's PATH `service` is not found, and our umask hides files. */
export function pathAndUmask(path = ''): string {
  const folders = new Set([...path.split(':'), ...SYSTEM_PATH]);
  const more = [...folders].filter((folder) => folder.startsWith('/') && !CRON_PATH.includes(folder));
  return `umask 022; export PATH="$PATH":${quote(more.join(':'))}`;
}

/** Each command runs even if an earlier one fails, as under the old clients, and any failure is the script's. */
export function script(
  commands: readonly (string | undefined)[],
  { variables = {}, folder, path }: ScriptEnvironment = {},
): string | undefined {
  const distinct = [...new Set(commands.flatMap((command) => command?.trim() || []))];
  if (distinct.length === 0) return undefined;
  return [
    pathAndUmask(path),
    ...Object.entries(variables).map(([name, value]) => `export ${name}=${quote(value)}`),
    ...(folder === undefined ? [] : [`cd ${quote(folder)} || exit`]),
    ...(distinct.length === 1
      ? distinct
      : ['failed=0', ...distinct.map((command) => `${inSubshell(command)} || failed=$?`), 'exit $failed']),
  ].join('\n');
}

/** A command whose `exit`, `cd` or closing comment does not reach what follows it. */
export function inSubshell(command: string): string {
  const isWords = /^([\w@+:,./ -]|'[^']*'|\\')+$/.test(command);
  return isWords && !/^(exit|exec|eval|return|cd|set|umask|\.)( |$)/.test(command)
    ? command
    : `sh -c ${quote(command)}`;
}

/** Any hook counts as answering challenges, so a certificate that has no answer to them must not get one. */
export const DEPLOYS_LATE =
  'its deploy commands are in reload, which runs after after_order. If after_order relies on them, move it to the end of reload.';

/** For commands that must precede `after_order`, as `reload` does not. */
export function deployHook(commands: string | undefined): GeneratedFile[] {
  if (commands === undefined) return [];
  const text = `#!/bin/sh
# Runs for each new certificate, once its copies are made and before after_order.
[ "$1" = deploy_cert ] || exit 0
${commands}
`;
  return [new GeneratedFile('hooks/deploy.sh', text, 0o700)];
}
