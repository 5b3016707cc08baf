// Writing an import. Everything that could be in the way is looked at first, so a refusal leaves nothing half done.
import { realpathSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import type { Context } from '../base/context.ts';
import { attempt, invalidInput } from '../base/errors.ts';
import { entryAt, makeFolder, readText, writeDurably } from '../base/fs/disk.ts';
import { privateIn } from '../base/fs/owner.ts';
import { readConfiguration } from '../config/load.ts';
import { openStore } from '../store/open.ts';
import type { Store } from '../store/store.ts';
import { configText, domainsText } from './config-text.ts';
import { GeneratedFile, PEM_FILES } from './model.ts';
import type { Plan } from './plan.ts';

export interface Destination {
  configFile: string;
  /** The old client's folders, in which nothing may be written. */
  forbidden: readonly string[];
  /** For the config's first line. */
  origin: string;
}

const ELSEWHERE = 'Import into a new folder: --config FOLDER/config.yaml.';

export function refuseIfTaken(configFile: string): void {
  if (entryAt(configFile)) throw existsAlready(configFile);
}

/** Returns the files that it wrote beside the store. The config comes last, so an interrupted import can be repeated. */
export async function writeImport(
  plan: Plan,
  { configFile, forbidden, origin }: Destination,
  env: NodeJS.ProcessEnv,
  context: Context,
): Promise<string[]> {
  const folder = dirname(configFile);
  // The environment may move the store, and will do so for "acme renew" too.
  const { config } = await readConfiguration({ need: 'settings', object: {}, env, cwd: folder, program: '' });
  const { settings } = config;
  const files = [
    ...plan.generatedFiles.map(({ path, text, mode }) => new GeneratedFile(join(folder, path), text, mode)),
    new GeneratedFile(settings.domainsTxt, domainsText(plan.certificates), 0o644),
    // Private, since people put tokens into their commands.
    new GeneratedFile(configFile, configText(origin, plan.certificates)),
  ];
  for (const path of [...files.map(({ path }) => path), settings.certsDir, settings.accountsDir]) {
    const tree = forbidden.find((old) => `${realPath(path)}/`.startsWith(join(realPath(old), '/')));
    if (tree) throw invalidInput(`${path} is inside ${tree}, which the import leaves as it is`, ELSEWHERE);
  }
  const taken = files.find(({ path, text }) => entryAt(path) && attempt(() => readText(path)) !== text);
  if (taken) throw existsAlready(taken.path);

  await makeFolder(folder, privateIn(folder));
  const store = openStore(settings, {});
  try {
    await store.lock(context, async () => {
      await refuseIfStored(store, plan, context);
      await fill(store, plan, context);
      for (const { path, text, mode } of files) {
        const access = privateIn(dirname(path));
        await makeFolder(dirname(path), access);
        await writeDurably(path, text, { ...access, mode });
      }
    });
  } finally {
    await store.close();
  }
  return files.map(({ path }) => path);
}

async function refuseIfStored(store: Store, { accounts, certificates }: Plan, context: Context): Promise<void> {
  for (const { key, ...name } of accounts) {
    await store.withAccount(name, context, async (stored) => {
      if (stored.key !== undefined && stored.key !== key) throw existsAlready(stored.keyFile);
    });
  }
  for (const { alias, set, nextKey } of certificates) {
    const { folder } = await store.open(alias, {}, context);
    const other = PEM_FILES.find((file) => folder.has(file) && !folder.read(file)?.equals(set.contents[file]));
    if (other) throw existsAlready(folder.paths.live(other));
    if (nextKey && (folder.read('privkey.roll.pem')?.toString() ?? nextKey) !== nextKey) {
      throw existsAlready(folder.paths.live('privkey.roll.pem'));
    }
  }
}

async function fill(store: Store, { accounts, certificates }: Plan, context: Context): Promise<void> {
  for (const { key, url, ...name } of accounts) {
    await store.withAccount(name, context, async (stored) => {
      await stored.save({ key });
      if (url) await stored.save({ registration: { url, status: 'valid' } });
    });
  }
  for (const { alias, set, nextKey } of certificates) {
    const stored = await store.open(alias, {}, context);
    if (!PEM_FILES.every((file) => stored.folder.has(file)))
      await stored.folder.replace(set.contents, context.clock.now());
    if (nextKey) await stored.saveRolloverKey(nextKey);
  }
}

function existsAlready(path: string): Error {
  return invalidInput(`${path} exists already, and nothing was written`, ELSEWHERE);
}

/** With links followed, as far as the path exists. */
function realPath(path: string): string {
  return attempt(() => realpathSync(path)) ?? join(realPath(dirname(path)), basename(path));
}
