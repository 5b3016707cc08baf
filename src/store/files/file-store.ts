import { rmdirSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { cached, KeyedQueue } from '../../base/concurrency.ts';
import type { Context } from '../../base/context.ts';
import { attempt, codeOf, invalidInput } from '../../base/errors.ts';
import { type Access, entryAt, isDenied, listFolder, PRIVATE, remove } from '../../base/fs/disk.ts';
import { type HeldLock, takeLock, takeShortLock, waitForLock } from '../../base/fs/lock.ts';
import { move } from '../../base/fs/move.ts';
import { ownerToKeep, refuseForeign } from '../../base/fs/owner.ts';
import { DAY } from '../../base/time.ts';
import type { Archive, LiveSet } from '../host.ts';
import { Layout } from '../layout.ts';
import type { State } from '../state.ts';
import type { AccountName, Agenda, Lag, Permissions, Revocation, Store, StoreSettings } from '../store.ts';
import { type Marks, pollChanges } from '../watch.ts';
import { FileAccount } from './accounts.ts';
import { StateFile } from './bookkeeping.ts';
import { type CertificateDependencies, FileCertificate } from './certificate.ts';
import { fileAgenda, Journal } from './journal.ts';
import { accessFor, createModeFor } from './permissions.ts';
import { openReader, readKeyAndChain, readState } from './reader.ts';
import { FinishedSwitches } from './switch.ts';

/** The store of one host: dehydrated's certs/ and accounts/. */
export class FileStore implements Store, Archive, CertificateDependencies {
  readonly notes: Journal;
  readonly agenda: Agenda;
  readonly archive: Archive = this;
  readonly umask: number | undefined;
  readonly switches = new FinishedSwitches();
  readonly #settings: StoreSettings;
  /** A note for each alias that has changed lately, so that a watcher need not look into every folder. */
  readonly #changes: Journal;
  readonly #id = `${Math.random().toString(36).slice(2)} `;
  readonly #locks = new Set<HeldLock>();
  readonly #access = new Map<string, Promise<Access>>();
  readonly #accountTurns = new KeyedQueue();
  /** `#certsAccess()` as the run that has the lock found it, which saves a look at certs_dir for each certificate. */
  #run: Access | undefined;

  constructor(settings: StoreSettings, umask: number | undefined) {
    const journal = (name: string): Journal => new Journal(join(settings.certsDir, name), createModeFor(umask));
    this.#settings = settings;
    this.umask = umask;
    this.notes = journal('.notes');
    this.agenda = fileAgenda(journal('.agenda'));
    this.#changes = journal('.changes');
  }

  confirmLock(): void {
    for (const lock of this.#locks) lock.confirm();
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
      const access = this.#certsAccess();
      const second = await takeLock(join(certsDir, `.${basename(file)}`), access, { under: file }).catch(
        ignoreIfReadOnly,
      );
      if (second) locks.push(second);
      for (const held of locks) this.#locks.add(held);
      this.#run = access;
      return await task();
    } finally {
      this.#run = undefined;
      for (const held of locks.toReversed()) {
        this.#locks.delete(held);
        held.release();
      }
    }
  }

  async open(alias: string, { keyMode, keyGroup }: Permissions, context: Context): Promise<FileCertificate> {
    const [paths, owner] = [this.#layout(alias), (this.#run ?? this.#certsAccess()).owner];
    refuseForeign(paths.folder, owner);
    const { createMode, mode, gid } = await cached(this.#access, `${keyMode} ${keyGroup}`, () =>
      accessFor({ umask: this.umask, keyMode, keyGroup }),
    );
    const certificate = new FileCertificate(paths, { createMode, mode, gid, owner, group: keyGroup }, this, context);
    await certificate.tidy();
    return certificate;
  }

  async discard(alias: string): Promise<boolean> {
    const [paths, owner] = [this.#layout(alias), ownerToKeep(this.#settings.certsDir)];
    refuseForeign(paths.folder, owner);
    // This also finds the .lease of someone who is working on it.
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
      const lock = await waitForLock(() => takeShortLock(file, access), context).catch(ignoreIfReadOnly);
      return task(account).finally(() => lock?.release());
    });
  }

  watch(onChange: (alias: string) => void, context: Context): Promise<void> {
    const read = async (): Promise<Marks> => {
      // Nothing is announced until the file exists, so a host that nobody watches does not have it.
      if (!this.#changes.exists) await this.#noteChange('');
      const marks = [...(await this.#changes.list(''))];
      return new Map(marks.filter(([alias, mark]) => alias !== '' && !String(mark).startsWith(this.#id)));
    };
    return pollChanges(read, onChange, context);
  }

  async announce(alias: string): Promise<void> {
    if (this.#changes.exists) await this.#noteChange(alias);
  }

  /** Never throws: a watcher that misses a change still finds the new files at its next run. */
  #noteChange(alias: string): Promise<void> {
    return this.#changes
      .update(alias, () => ({ value: this.#id + Math.random(), expires: Date.now() + DAY }))
      .catch(() => {});
  }

  async readLive(alias: string): Promise<LiveSet | undefined> {
    const paths = this.#layout(alias);
    const pems = readKeyAndChain(paths, ownerToKeep(paths.certsDir));
    return pems && { ...pems, state: readState(paths) };
  }

  async updateState(alias: string, transition: (state: State) => State): Promise<boolean> {
    const paths = this.#layout(alias);
    const access = this.#certsAccess();
    refuseForeign(paths.folder, access.owner);
    const file = new StateFile(paths, access);
    file.state = transition(file.state);
    await file.save(false);
    return true;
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
    for (const { alias } of folders) await this.announce(alias);
  }

  async remove(alias: string, now: number): Promise<string | undefined> {
    const { archiveFolder } = await import('./archive.ts');
    await this.agenda.set(alias, undefined);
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
    return this.switches.removeAll();
  }

  #certsAccess(): Access {
    return { createMode: createModeFor(this.umask), owner: ownerToKeep(this.#settings.certsDir) };
  }

  /** An alias can come from a handshake or a database, and must not lead out of certs_dir. */
  #layout(alias: string): Layout {
    if (/(^|\/)(\.|\/|$)|\0/.test(alias)) throw invalidInput(`${JSON.stringify(alias)} cannot be an alias`);
    return new Layout(this.#settings.certsDir, alias);
  }
}

/** Where we cannot write, we cannot get in another run's way either. */
function ignoreIfReadOnly(error: unknown): undefined {
  if (!isDenied(error) && !['EROFS', 'ENOTDIR', 'EEXIST'].includes(codeOf(error) ?? '')) throw error;
  return undefined;
}
