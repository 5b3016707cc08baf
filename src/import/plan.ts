// From an old tree to everything that the import will write. Nothing is written here.
import { extname } from 'node:path';
import { PRESETS } from '../acme/presets.ts';
import { cached } from '../base/concurrency.ts';
import { type AcmeError, explain, invalidInput, toAcmeError } from '../base/errors.ts';
import { readConfiguration } from '../config/load.ts';
import { nested } from './config-text.ts';
import { chooseCopies } from './copies.ts';
import {
  type ConfigValues,
  type DeployScript,
  GeneratedFile,
  type OldAccount,
  type OldCertificate,
  type OldTree,
} from './model.ts';
import { withScripts } from './shell-commands.ts';

/** Its settings are complete, and have paths in place of generated files. */
export type ImportedCertificate = Pick<
  OldCertificate,
  'alias' | 'set' | 'nextKey' | 'settings' | 'todos' | 'webServer'
>;

interface ImportedAccount extends OldAccount {
  directoryUrl: string;
  /** The value of the `account` setting. The first account at a CA needs none. */
  name?: string;
}

export interface Plan {
  certificates: ImportedCertificate[];
  accounts: ImportedAccount[];
  generatedFiles: GeneratedFile[];
  skipped: { name: string; error: AcmeError }[];
}

/** `overrides` are the settings given as flags. */
export async function planImport(tree: OldTree, overrides: ConfigValues): Promise<Plan> {
  const sound: OldCertificate[] = [];
  const skipped: Plan['skipped'] = [];
  const aliases = new Set<string>();
  for (const { name, read } of tree.certificates) {
    try {
      const old = read();
      const settings = { ...caAndKeyType(old), ...old.settings, ...overrides };
      await checkSettings(old.set.names, settings);
      sound.push({ ...old, settings, alias: uniqueName(aliases, aliasFor(old.alias), '') });
    } catch (error) {
      skipped.push({ name, error: toAcmeError(error) });
    }
  }

  const accounts: ImportedAccount[] = [];
  const files = new Map<string, GeneratedFile>();
  const chosen = chooseCopies(sound);
  const certificates = sound.map((old, index): ImportedCertificate => {
    const { copies = [], todos = [] } = chosen[index] ?? {};
    const hooks = old.hooks.map((hook) => addFile(files, hook));
    const settings = {
      account: addAccount(accounts, old),
      hook: hooks.length > 0 ? hooks : undefined,
      ...withPaths(old.settings, (file) => addFile(files, file)),
      install: copies,
    };
    return { ...old, settings, todos: [...old.todos, ...stoppedServerTodo(old, sound), ...todos] };
  });
  return { certificates, accounts, generatedFiles: [...files.values()], skipped };
}

/** A pre hook that frees a port for one certificate also stops the server that another's web root needs. */
function stoppedServerTodo({ settings }: OldCertificate, all: readonly OldCertificate[]): string[] {
  const command = settings.before_order;
  if (typeof command !== 'string') return [];
  if (!settings.listen && !/\b(stop|quit|p?kill(all)?|down|pause)\b/.test(withScripts(command))) return [];
  const others = all.filter((other) => other.settings.wellknown && other.settings.before_order !== command);
  if (others.length === 0) return [];
  return [
    `its pre and post hooks run around all orders of a run. If they stop the web server, the web root of ${others.map(({ alias }) => alias).join(', ')} is not served in that run. Give this certificate a web root too, and remove those hooks.`,
  ];
}

/** The key type is taken from the certificate, since another would make it due at once. */
function caAndKeyType({ directoryUrl, set: { facts } }: OldCertificate): ConfigValues {
  const [, bits] = /^rsa-(\d+)$/.exec(facts.keyType) ?? [];
  return {
    ca: PRESETS.find((preset) => preset.directoryUrl === directoryUrl)?.name ?? directoryUrl,
    key_algo: bits ? 'rsa' : facts.keyType,
    key_size: bits ? Number(bits) : undefined,
  };
}

/** One wrong value would make the whole config unreadable, so each certificate's are tried alone first. */
async function checkSettings(names: string[], settings: ConfigValues): Promise<void> {
  const object = { ...nested(withPaths(settings, ({ path }) => path)), domains: names, alias: 'certificate' };
  const { config, errors } = await readConfiguration({ need: 'certificates', object, env: {}, cwd: '/', program: '' });
  const error = errors[0] ?? config.rejected[0]?.error;
  if (error) throw invalidInput(explain(error).replace(/^settings: /, ''));
}

function withPaths(settings: ConfigValues, pathOf: (file: GeneratedFile) => string): ConfigValues {
  const place = <T>(value: T | GeneratedFile): T | string => (value instanceof GeneratedFile ? pathOf(value) : value);
  const isScripts = (key: string, _: unknown): _ is DeployScript[] => key === 'acme_sh.deploy';
  return Object.fromEntries(
    Object.entries(settings).map(([key, value]) => [
      key,
      value && isScripts(key, value)
        ? value.map((entry) => ({ ...entry, env_file: place(entry.env_file) }))
        : place(value),
    ]),
  );
}

function aliasFor(name: string): string {
  const plain = name
    .toLowerCase()
    .replace(/^\*/, 'star')
    .replace(/[^\w.-]+/g, '-');
  return plain.replace(/^[.-]+/, '').slice(0, 190) || 'certificate';
}

/** The first of `name`, `name-2` and so on that is free. */
function uniqueName(taken: Set<string>, name: string, ending: string): string {
  let free = `${name}${ending}`;
  for (let count = 2; taken.has(free); count++) free = `${name}-${count}${ending}`;
  taken.add(free);
  return free;
}

/** Adds a file under a free name, and returns its path. Certificates that share a token share its file. */
function addFile(files: Map<string, GeneratedFile>, { path, text, mode }: GeneratedFile): string {
  const [id, ending] = [`${path}\n${text}`, extname(path)];
  const taken = new Set([...files.values()].map((file) => file.path));
  return cached(
    files,
    id,
    () => new GeneratedFile(uniqueName(taken, path.slice(0, -ending.length), ending), text, mode),
  ).path;
}

/** Adds a certificate's account to the list unless it is there, and returns its name, if it has one. */
function addAccount(accounts: ImportedAccount[], { account, directoryUrl }: OldCertificate): string | undefined {
  if (!account) return undefined;
  const atCa = accounts.filter((other) => other.directoryUrl === directoryUrl);
  const known = atCa.find(({ key }) => key === account.key);
  if (known) return known.name;
  const name = atCa.length === 0 ? undefined : `account-${atCa.length + 1}`;
  accounts.push({ directoryUrl, name, key: account.key, url: account.url });
  return name;
}
