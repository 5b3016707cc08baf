import { rmdirSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { cached, KeyedQueue } from '../../base/concurrency.ts';
import type { Context } from '../../base/context.ts';
import { attempt, codeOf, invalidInput } from '../../base/errors.ts';
import { type Access, entryAt, isDenied, listFolder, PRIVATE, remove } from '../../base/fs/disk.ts';
import { type HeldLock, takeLock, waitForLock } from '../../base/fs/lock.ts';
import { move } from '../../base/fs/move.ts';
import { ownerToKeep, refuseForeign } from '../../base/fs/owner.ts';
import { Layout } from '../layout.ts';
import type { AccountName, Agenda, KeyAndChain, Lag, Permissions, Revocation, Store, StoreSettings } from '../store.ts';
import { accessFor, createModeFor } from './access.ts';
import { fileAgenda } from './agenda.ts';
import { FileCertificate, type Surroundings } from './certificate.ts';
import { Changes } from './changes.ts';
import { Journal } from './journal.ts';
import { Leftovers } from './leftovers.ts';
import { openReader, readKeyAndChain } from './reader.ts';
import { FileAccount } from './stored-account.ts';

/** The store of one host: dehydrated's certs/ and accounts/. */
export class FileStore implements Store {
  readonly notes: Journal;
  readonly agenda: Agenda;
  readonly #settings: StoreSettings;
  readonly #around: Surroundings;
  readonly #locks = new Set<HeldLock>();
  readonly #access = new Map<string, Promise<Access>>();
  readonly #accountTurns = new KeyedQueue();

  constructor(settings: StoreSettings, umask: number | undefined) {
    this.#settings = settings;
    const createMode = createModeFor(umask);
    this.notes = new Journal(join(settings.certsDir, '.notes'), createMode);
    this.agenda = fileAgenda(new Journal(join(settings.certsDir, '.agenda'), createMode));
    const changes = new Changes(join(settings.certsDir, '.changes'), createMode);
    const confirmLock = (): void => {
      for (const lock of this.#locks) lock.confirm();
    };
    this.#around = { umask, leftovers: new Leftovers(), changes, confirmLock };
  }

  async lock<T>({ log }: Context, task: () => Promise<T>): Promise<T> {
    const { lock, lockFile, lockSuffix, certsDir } = this.#settings;
    if (!lock) return task();
    const file = lockSuffix ? `${lockFile}-${lockSuffix}` : lockFile;
    const first = await takeLock(file, { ...PRIVATE, owner: ownerToKeep(dirname(file)) });
    const locks = [first];
    try {
      if (first.wasTakenOver) log.info(`took over ${file} from a run that is no longer alive`);
      // Another base folder has a lock of its own, and may share certs_dir.
      const access = { createMode: createModeFor(this.#around.umask), owner: ownerToKeep(certsDir) };
      const second = await takeLock(join(certsDir, `.${basename(file)}`), access, { under: file }).catch(
        unlessWritable,
      );
      if (second) locks.push(second);
      for (const held of locks) this.#locks.add(held);
      return await task();
    } finally {
      for (const held of locks.toReversed()) {
        this.#locks.delete(held);
        held.release();
      }
    }
  }

  async open(alias: string, { keyMode, keyGroup }: Permissions, context: Context): Promise<FileCertificate> {
    const [paths, owner] = [this.#layout(alias), ownerToKeep(this.#settings.certsDir)];
    refuseForeign(paths.folder, owner);
    const access = await cached(this.#access, `${keyMode} ${keyGroup}`, () =>
      accessFor({ umask: this.#around.umask, keyMode, keyGroup }),
    );
    const certificate = new FileCertificate(paths, { ...access, owner }, keyGroup, this.#around, context);
    await certificate.tidy();
    return certificate;
  }

  async discard(alias: string): Promise<boolean> {
    const [paths, owner] = [this.#layout(alias), ownerToKeep(this.#settings.certsDir)];
    refuseForeign(paths.folder, owner);
    // A lease is a file too.
    if (listFolder(paths.folder).some((name) => name !== 'state.json')) return false;
    await remove(paths.live('state.json'));
    attempt(() => rmdirSync(paths.folder));
    return true;
  }

  async withAccount<T>(name: AccountName, context: Context, task: (account: FileAccount) => Promise<T>): Promise<T> {
    const { accountsDir } = this.#settings;
    const account = new FileAccount(accountsDir, name);
    return this.#accountTurns.run([account.keyFile], async () => {
      // Runs with different locks, or none, may be about to register it too.
      const file = join(accountsDir, `.${basename(dirname(account.keyFile)).slice(-100)}.lock`);
      if (account.url !== undefined && !entryAt(file)) return task(account);
      const access = { ...PRIVATE, owner: ownerToKeep(accountsDir) };
      const lock = await waitForLock(() => takeLock(file, access, { stealIfStalled: true }), context).catch(
        unlessWritable,
      );
      return task(account).finally(() => lock?.release());
    });
  }

  watch(onChange: (alias: string) => void, context: Context): Promise<void> {
    return this.#around.changes.watch(onChange, context);
  }

  async readLive(alias: string): Promise<KeyAndChain | undefined> {
    return readKeyAndChain(this.#layout(alias), ownerToKeep(this.#settings.certsDir));
  }

  /** There is one copy. */
  async lagging(): Promise<Lag[]> {
    return [];
  }

  async revoked(revocation: Revocation, { log }: Context): Promise<void> {
    const { setAside } = await import('./archive.ts');
    const folders = openReader(this.#settings.certsDir)
      .aliases(revocation.certificate)
      .map((alias) => this.#layout(alias));
    for (const file of await setAside(folders, revocation)) log.info(`set aside as ${file}`);
    for (const { alias } of folders) await this.#around.changes.announce(alias);
  }

  async remove(alias: string, now: number): Promise<string | undefined> {
    const { archiveFolder } = await import('./archive.ts');
    await this.agenda.remove(alias);
    return archiveFolder(this.#layout(alias).alias, this.#settings, now);
  }

  async restore(wanted: { alias: string; names: readonly string[] }, context: Context): Promise<string | undefined> {
    const { findRestorable } = await import('./archive.ts');
    const { folder, certsDir } = this.#layout(wanted.alias);
    const archived = await findRestorable(wanted, this.#settings, context.clock.now());
    if (archived) await this.lock(context, () => move(archived, folder, ownerToKeep(certsDir)));
    return archived;
  }

  async cleanUp({ log }: Context, deleting: boolean): Promise<number> {
    const { cleanUp } = await import('./archive.ts');
    const paths = await cleanUp(
      this.#settings.certsDir,
      deleting ? undefined : join(this.#settings.baseDir, 'archive'),
    );
    for (const path of paths) log.info(`${deleting ? 'deleted' : 'archived'} ${path}`);
    return paths.length;
  }

  close(): Promise<void> {
    // A group may have been created by the time that the store is used again.
    this.#access.clear();
    return this.#around.leftovers.clear();
  }

  /** An alias can come from a handshake or a database, and must not lead out of certs_dir. */
  #layout(alias: string): Layout {
    if (/(^|\/)(\.|\/|$)|\0/.test(alias)) throw invalidInput(`${JSON.stringify(alias)} cannot be an alias`);
    return new Layout(this.#settings.certsDir, alias);
  }
}

/** Where we cannot write, we cannot get in another run's way either. */
function unlessWritable(error: unknown): undefined {
  if (!isDenied(error) && !['EROFS', 'ENOTDIR', 'EEXIST'].includes(codeOf(error) ?? '')) throw error;
  return undefined;
}
