// Turns the old client's commands into the text of one of our settings, with the environment that they had.
import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { attempt } from '../base/errors.ts';
import { quote } from '../hooks/shell.ts';
import { GeneratedFile } from './model.ts';
import { readOldFile, relocate, type TreePlace } from './old-files.ts';

export interface ScriptEnvironment {
  variables?: Record<string, string>;
  folder?: string;
  /** The PATH that the old client saved. */
  path?: string;
}

/** What cron's PATH has, and what a system's timer has besides. */
const CRON_PATH = ['/usr/bin', '/bin'];
const SYSTEM_PATH = ['/usr/local/sbin', '/usr/local/bin', '/usr/sbin', '/sbin'];

const absoluteFolders = (path: string): string[] => path.split(':').filter((folder) => folder.startsWith('/'));

/** Restores the old client's PATH and umask. Under cron's PATH `service` is not found, and our umask hides files. */
export function pathAndUmask(savedPath = ''): string {
  // acme.sh puts its saved PATH first, so the user's own `nginx` wins over the system's.
  const saved = absoluteFolders(savedPath).join(':');
  return `umask 022; export PATH=${saved && `${quote(saved)}:`}"$PATH":${SYSTEM_PATH.join(':')}`;
}

/** The same PATH written out, for a file in which nothing is expanded. */
export function wholePath(savedPath: string): string {
  return [...new Set([...absoluteFolders(savedPath), ...CRON_PATH, ...SYSTEM_PATH])].join(':');
}

/** Only the user's scripts are read. The system's, and acme.sh itself, would add words that mislead. */
const SYSTEM_FILE = /^\/(usr\/(?!local\/)|s?bin\/|lib|etc\/init\.d\/|proc\/|sys\/|dev\/)|\/acme\.sh$/;

/** A command together with the text of the scripts that it calls, and that they call, to see what it depends on. */
export function withScripts(command: string, savedPath = ''): string {
  const folders = wholePath(savedPath).split(':');
  const texts = new Set([command]);
  // A set's loop also visits what is added meanwhile.
  for (const text of texts) {
    for (const word of new Set(
      text.replace(/(?<![\w/])(~|\$HOME|\$\{HOME\})\//g, `${homedir()}/`).match(/[\w@+./-]+/g),
    )) {
      const files = word.startsWith('/') ? [word] : folders.map((folder) => join(folder, word));
      for (const file of files.filter((file) => !SYSTEM_FILE.test(file) && existsSync(file))) {
        const content = attempt(() => readOldFile(file).toString()) ?? '';
        if (content.startsWith('#!') || file.endsWith('.sh')) texts.add(content);
      }
    }
  }
  return [...texts].join('\n');
}

const PROGRAM = /(?<=^\s*(?:(?:\/bin\/)?(?:ba)?sh +)?)\/[\w@+./-]+(?=\s|$)/;

/** Only its program is moved with the tree: any other path may be meant for another machine, as with ssh or docker. */
export function relocateCommand(place: TreePlace, command: string): string {
  return command.replace(PROGRAM, (program) => quote(relocate(place, program)));
}

/** What a relocated command needs and will not find here. The command itself is not shown: it may hold a token. */
export function commandTodos({ here, there }: TreePlace, label: string, command: string): string[] {
  const program = PROGRAM.exec(command)?.[0];
  const paths = withScripts(command).match(/[\w@+./-]+/g) ?? [];
  const namesOldPlace = here !== there && paths.some((path) => path.startsWith(`${there}/`));
  return [
    ...(program && !existsSync(program)
      ? [`its ${label} runs ${program}, which does not exist here. Put it there, or correct the command.`]
      : []),
    ...(namesOldPlace
      ? [`its ${label} names files in ${there}, which is ${here} on this machine. Correct that where it matters.`]
      : []),
  ];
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

const RELOADS = { nginx: 'nginx -s reload', apache: 'apachectl graceful' };

/** These work with and without systemd, and under any name of Apache's unit. */
export function reloadCommandOf(server: string | undefined): string | undefined {
  return server === 'nginx' || server === 'apache' ? RELOADS[server] : undefined;
}
