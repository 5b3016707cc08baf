// From an old tree to everything that the import will write. Nothing is written here.
import { extname } from 'node:path';
import { PRESETS } from '../acme/presets.ts';
import { type AcmeError, explain, invalidInput, toAcmeError } from '../base/errors.ts';
import { readConfiguration } from '../config/load.ts';
import { Accounts, type ImportedAccount } from './accounts.ts';
import { nested } from './config-text.ts';
import { chooseCopies } from './copies.ts';
import { Attachment, type OldCertificate, type OldTree, type Values } from './model.ts';

/** Its settings are complete, and name their attachments by path. */
export type ImportedCertificate = Pick<OldCertificate, 'alias' | 'set' | 'nextKey' | 'settings' | 'notes'>;

export interface Plan {
  certificates: ImportedCertificate[];
  accounts: ImportedAccount[];
  attachments: Attachment[];
  skipped: { name: string; error: AcmeError }[];
}

/** `overrides` are the settings given as flags. */
export async function planImport(tree: OldTree, overrides: Values): Promise<Plan> {
  const sound: OldCertificate[] = [];
  const skipped: Plan['skipped'] = [];
  const aliases = new Set<string>();
  for (const { name, read } of tree.certificates) {
    try {
      const old = read();
      const settings = { ...identityOf(old), ...old.settings, ...overrides };
      await checkSettings(old.set.names, settings);
      sound.push({ ...old, settings, alias: claim(aliases, aliasFor(old.alias), '') });
    } catch (error) {
      skipped.push({ name, error: toAcmeError(error) });
    }
  }

  const [accounts, attachments, chosen] = [new Accounts(), new Attachments(), chooseCopies(sound)];
  const certificates = sound.map((old, index): ImportedCertificate => {
    const { copies = [], notes = [] } = chosen[index] ?? {};
    const hooks = old.hooks.map((hook) => attachments.add(hook));
    const settings = {
      account: accounts.add(old),
      hook: hooks.length > 0 ? hooks : undefined,
      ...withPaths(old.settings, (attachment) => attachments.add(attachment)),
      install: copies,
    };
    return { alias: old.alias, set: old.set, nextKey: old.nextKey, settings, notes: [...old.notes, ...notes] };
  });
  return { certificates, accounts: accounts.all, attachments: attachments.all, skipped };
}

/** The key's type is the one it has, so that nothing is due for a change of it. */
function identityOf({ directoryUrl, set: { facts } }: OldCertificate): Values {
  const [, bits] = /^rsa-(\d+)$/.exec(facts.keyType) ?? [];
  return {
    ca: PRESETS.find((preset) => preset.directoryUrl === directoryUrl)?.name ?? directoryUrl,
    key_algo: bits ? 'rsa' : facts.keyType,
    key_size: bits ? Number(bits) : undefined,
  };
}

/** One wrong value would make the whole config unreadable, so each certificate's are tried alone first. */
async function checkSettings(names: string[], settings: Values): Promise<void> {
  const object = { ...nested(withPaths(settings, ({ path }) => path)), domains: names, alias: 'certificate' };
  const { config, errors } = await readConfiguration({ need: 'certificates', object, env: {}, cwd: '/', program: '' });
  const error = errors[0] ?? config.rejected[0]?.error;
  if (error) throw invalidInput(explain(error).replace(/^settings: /, ''));
}

function withPaths(settings: Values, pathOf: (attachment: Attachment) => string): Values {
  return Object.fromEntries(
    Object.entries(settings).map(([key, value]) => [key, value instanceof Attachment ? pathOf(value) : value]),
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
function claim(taken: Set<string>, name: string, ending: string): string {
  let free = `${name}${ending}`;
  for (let count = 2; taken.has(free); count++) free = `${name}-${count}${ending}`;
  taken.add(free);
  return free;
}

/** Certificates that share a token share its file. */
class Attachments {
  readonly #byContent = new Map<string, Attachment>();
  readonly #paths = new Set<string>();

  get all(): Attachment[] {
    return [...this.#byContent.values()];
  }

  /** Returns the path that it gets. */
  add({ path, text, mode }: Attachment): string {
    const [id, ending] = [`${path}\n${text}`, extname(path)];
    const placed =
      this.#byContent.get(id) ?? new Attachment(claim(this.#paths, path.slice(0, -ending.length), ending), text, mode);
    this.#byContent.set(id, placed);
    return placed.path;
  }
}
