import { rmdirSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { cached, KeyedQueue } from '../../base/concurrency.ts';
import type { Context } from '../../base/context.ts';
import { attempt, codeOf, invalidInput } from '../../base/errors.ts';
import { type Access, entryAt, isDenied, listFolder, PRIVATE, remove } from '../../base/fs/disk.ts';
import { type HeldLock, takeLock, waitForLock } from '../../base/fs/lock.ts';
import { ownerToKeep, refuseForeign } from '../../base/fs/owner.ts';
import type { Permissions, StoreSettings } from '../settings.ts';
import type { Agenda, KeyAndChain, Lag } from '../sharing.ts';
import type { AccountName, Store } from '../store.ts';
import { accessFor, createModeFor } from './access.ts';
import { fileAgenda } from './agenda.ts';
import { FileCertificate, type Surroundings } from './certificate.ts';
import { Changes } from './changes.ts';
import { Journal } from './journal.ts';
import { Layout } from './layout.ts';
import { Leftovers } from './leftovers.ts';
import { readKeyAndChain } from './live.ts';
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
      const lock = await waitForLock(file, { ...PRIVATE, owner: ownerToKeep(accountsDir) }, context).catch(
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

  /** The files have been set aside by now, so all that is left is to tell the watchers. */
  async revoked(certificate: string): Promise<void> {
    const { aliasesServing } = await import('./revoked.ts');
    for (const alias of aliasesServing(this.#settings.certsDir, certificate))
      await this.#around.changes.announce(alias);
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
