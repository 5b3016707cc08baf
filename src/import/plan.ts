// From an old tree to everything that the import will write. Nothing is written here.
import { extname } from 'node:path';
import { PRESETS } from '../acme/presets.ts';
import { type AcmeError, explain, invalidInput, toAcmeError } from '../base/errors.ts';
import { readConfiguration } from '../config/load.ts';
import { Accounts, type ImportedAccount } from './accounts.ts';
import { nested } from './config-text.ts';
import { chooseCopies } from './copies.ts';
import { GeneratedFile, type OldCertificate, type OldTree, type ConfigValues } from './model.ts';

/** Its settings are complete, and have paths in place of generated files. */
export type ImportedCertificate = Pick<OldCertificate, 'alias' | 'set' | 'nextKey' | 'settings' | 'todos'>;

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

  const [accounts, generatedFiles, chosen] = [new Accounts(), new GeneratedFiles(), chooseCopies(sound)];
  const certificates = sound.map((old, index): ImportedCertificate => {
    const { copies = [], todos = [] } = chosen[index] ?? {};
    const hooks = old.hooks.map((hook) => generatedFiles.add(hook));
    const settings = {
      account: accounts.add(old),
      hook: hooks.length > 0 ? hooks : undefined,
      ...withPaths(old.settings, (file) => generatedFiles.add(file)),
      install: copies,
    };
    return { alias: old.alias, set: old.set, nextKey: old.nextKey, settings, todos: [...old.todos, ...todos] };
  });
  return { certificates, accounts: accounts.all, generatedFiles: generatedFiles.all, skipped };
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
  return Object.fromEntries(
    Object.entries(settings).map(([key, value]) => [key, value instanceof GeneratedFile ? pathOf(value) : value]),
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

/** Certificates that share a token share its file. */
class GeneratedFiles {
  readonly #byContent = new Map<string, GeneratedFile>();
  readonly #paths = new Set<string>();

  get all(): GeneratedFile[] {
    return [...this.#byContent.values()];
  }

  /** Returns the path that it gets. */
  add({ path, text, mode }: GeneratedFile): string {
    const [id, ending] = [`${path}\n${text}`, extname(path)];
    const placed =
      this.#byContent.get(id) ?? new GeneratedFile(uniqueName(this.#paths, path.slice(0, -ending.length), ending), text, mode);
    this.#byContent.set(id, placed);
    return placed.path;
  }
}
