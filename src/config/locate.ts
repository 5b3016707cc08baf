import { constants, existsSync, realpathSync, statSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { type AcmeError, attempt, explain, invalidInput } from '../base/errors.ts';
import { isRefused, linkTarget, listFolder, MAX_LINKS } from '../base/fs/disk.ts';
import { isAFolder } from '../base/fs/read.ts';
import { readUserFile } from '../base/user-file.ts';

export interface Search {
  /** From --config. */
  file?: string;
  env: NodeJS.ProcessEnv;
  cwd: string;
  /** The command as it was called, before following links. */
  program: string;
}

export interface Location {
  file?: string;
  isShell: boolean;
  baseDir: string;
}

export const isDehydrated = (path: string): boolean => basename(path).startsWith('dehydrated');

/**
 * Where dehydrated's script was. It follows links to find its folder, so with /usr/local/bin/dehydrated pointing at
 * /opt/dehydrated/dehydrated, and that now at us, the last link of that name counts.
 */
export function scriptOf(program: string): string {
  const chain: string[] = [];
  for (let path: string | undefined = program; path !== undefined && chain.length < MAX_LINKS; ) {
    chain.push(path);
    const target = linkTarget(path);
    path = target && resolve(realpathSync(dirname(path)), target);
  }
  return chain.findLast(isDehydrated) ?? program;
}

export function locate({ file: given, env, cwd, program: called }: Search): Location {
  const program = scriptOf(called);
  // Under dehydrated's name, a config.yaml that happens to lie around is some other program's.
  const asDehydrated = isDehydrated(program);
  const configHome = env.XDG_CONFIG_HOME || (env.HOME && join(env.HOME, '.config'));
  const ours = [cwd, configHome && join(configHome, 'acme'), '/etc/acme'].map((dir) => dir && join(dir, 'config.yaml'));
  const theirs = ['/etc/dehydrated', '/usr/local/etc/dehydrated', cwd, dirname(program)].map((dir) =>
    join(dir, 'config'),
  );
  // dehydrated exports CONFIG, so that a hook which calls it gets the same one.
  const inherited = asDehydrated || env.BASEDIR ? env.CONFIG : undefined;
  // With ACME_DOMAINS set, as in a container, a config that a distribution's dehydrated package left is not meant.
  const places = asDehydrated ? theirs : env.ACME_DOMAINS ? ours : [...ours, ...theirs];
  const found = given ?? (env.ACME_CONFIG || [inherited, ...places].find(isFile));
  if (found === undefined) {
    const isShell =
      asDehydrated && (existsSync(join(dirname(program), 'domains.txt')) || !existsSync(join(cwd, 'domains.txt')));
    return { isShell: asDehydrated, baseDir: isShell ? dirname(program) : cwd };
  }
  const file = resolve(cwd, found);
  return { file, isShell: isShellConfig(file), baseDir: dirname(file) };
}

/** Advice for someone who seems to have a config that `locate` has passed over. */
export function overlookedConfig(cwd: string): string | undefined {
  for (const file of [join(cwd, 'config.yaml'), '/etc/acme/config.yaml']) {
    if (isRefused(file, constants.R_OK)) return `This user cannot look into ${dirname(file)}: use sudo.`;
    if (existsSync(file)) return explain(isAFolder(file));
  }
  for (const folder of [cwd, '/etc/acme']) {
    const misnamed = attempt(() => listFolder(folder))?.find((name) => /^(config|acme)\.ya?ml(\.txt)?$/i.test(name));
    if (misnamed) return `Rename ${folder === cwd ? misnamed : join(folder, misnamed)} to config.yaml.`;
  }
  return undefined;
}

/** Compose reads a .env file by itself, so people expect us to. It is named if it has a variable that may be missed. */
export function overlookedEnvFile(
  folders: readonly string[],
  env: NodeJS.ProcessEnv,
  errors: readonly AcmeError[],
): AcmeError | undefined {
  const mentioned = new Set(errors.flatMap((error) => explain(error).match(/\b[A-Z]\w+/g) ?? []));
  for (const file of folders.map((folder) => join(folder, '.env')).filter(isFile)) {
    const text = attempt(() => readUserFile(file).text) ?? '';
    const names: string[] = text.match(/(?<=^(?:export +)?)\w+(?==)/gm) ?? [];
    const missed = names.filter((name) => !env[name] && (name.startsWith('ACME_') || mentioned.has(name)));
    if (missed.length === 0) continue;
    return invalidInput(
      `${file} sets ${missed.join(', ')}, but that file is not read`,
      'Put the settings into config.yaml, and a secret into a file that its _file key names. In Compose, add "env_file: .env".',
    );
  }
  return undefined;
}

export function isFile(path: string | undefined): boolean {
  return !!path && attempt(() => statSync(path, { throwIfNoEntry: false }))?.isFile() === true;
}

/** A file is YAML if its extension says so, or if its first statement is `key:`. */
function isShellConfig(file: string): boolean {
  if (/\.(ya?ml|json)(\.example)?$/i.test(file)) return false;
  // An unreadable file is reported later, when it is loaded.
  const text = attempt(() => readUserFile(file).text) ?? '';
  return !/^(---|[\w-]+:(\s|$))/.test(text.replace(/^\s*#.*$/gm, '').trimStart());
}
