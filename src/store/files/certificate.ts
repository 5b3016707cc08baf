// One certificate in the file store: its folder, its state, and the lease that lets one caller change them.
import { existsSync } from 'node:fs';
import { basename, join } from 'node:path';
import { thenAlways } from '../../base/concurrency.ts';
import type { Context } from '../../base/context.ts';
import { attempt, codeOf } from '../../base/errors.ts';
import * as disk from '../../base/fs/disk.ts';
import { type HeldLock, takeLock, takeShortLock, waitForLock, whenFree } from '../../base/fs/lock.ts';
import type { CertificateFolder, LiveFiles } from '../host.ts';
import { isSwitch, keyAndCsrOf, type Layout, type SetContents, type SetFile, unusedName } from '../layout.ts';
import type { Inspection, State } from '../state.ts';
import type { Lease, StoredCertificate } from '../store.ts';
import { StateFile } from './bookkeeping.ts';
import { explainGroupRefusal, grant, grantOf } from './permissions.ts';
import { chainToAdopt, inspectLive, liveTimestamp, needsMigration, readAllowed, readDraft } from './reader.ts';
import * as sets from './sets.ts';
import { type FinishedSwitches, finishSwitch } from './switch.ts';

/** What a certificate needs of the store that opened it. */
export interface CertificateDependencies {
  umask: number | undefined;
  switches: FinishedSwitches;
  /** Tells watchers in other processes that an alias has new files. */
  announce(alias: string): Promise<void>;
  /** Throws if the run's lock has been lost. */
  confirmLock(): void;
}

/** `group` is the name of `gid`, for messages. */
export type SetAccess = disk.Access & { group?: string };

export class FileCertificate implements StoredCertificate, CertificateFolder {
  readonly folder: CertificateFolder = this;
  readonly paths: Layout;
  /** For a set's files, with `key_mode` and `key_group`. */
  readonly #access: SetAccess;
  /** For everything else. */
  readonly #plain: disk.Access;
  readonly #store: CertificateDependencies;
  readonly #context: Context;
  readonly #file: StateFile;
  #lease: HeldLock | undefined;

  constructor(paths: Layout, access: SetAccess, store: CertificateDependencies, context: Context) {
    this.paths = paths;
    this.#access = access;
    this.#plain = { createMode: access.createMode, owner: access.owner };
    this.#store = store;
    this.#context = context;
    this.#file = new StateFile(paths, this.#plain);
  }

  get state(): State {
    return this.#file.state;
  }

  apply(transition: (state: State) => State): void {
    this.#file.state = transition(this.#file.state);
  }

  save(): Promise<void> {
    return this.#file.save(this.#lease !== undefined);
  }

  /** Mends what an interrupted run or an earlier version left, unless someone is at work on it right now. */
  async tidy(): Promise<void> {
    if (!this.#isUntidy()) return;
    const { paths } = this;
    const { log, clock } = this.#context;
    try {
      await this.#holding(await takeLock(this.#leaseFile, this.#plain), async () => {
        this.#file.load();
        await this.#finishSwitches();
        if (needsMigration(paths, disk.listFolder(paths.folder))) {
          await (await import('./migration.ts')).migrate(paths, this.state.order?.timestamp, this.#plain);
          log.debug(`brought ${paths.folder} to dehydrated's layout`);
        }
        await this.#explained(sets.completeSet(paths, clock.now(), this.#access));
        await sets.discardDrafts(paths, this.#inFlight());
      });
    } catch (error) {
      // The live names are sound all the same, and a renewal does not depend on this.
      if (codeOf(error) !== 'locked') log.warn(`cannot tidy ${paths.folder}: ${log.describe(error)}`);
    }
  }

  async lease<T>(context: Context, task: (lease: Lease) => Promise<T>, ifBusy?: () => T): Promise<T> {
    await this.save();
    const work = async (lock: HeldLock): Promise<T> => {
      this.#file.load();
      await this.#finishSwitches();
      return thenAlways(task(this.#leaseOf(lock)), async () => {
        // Whoever has the lease now may be about to order with a draft of theirs.
        if (!lock.isHeld()) return;
        await this.save();
        // The next run removes a draft that this cannot.
        await sets.discardDrafts(this.paths, this.#inFlight()).catch(() => {});
      });
    };
    const use = (lock: HeldLock): Promise<T> => this.#holding(lock, () => work(lock));
    return whenFree(() => takeShortLock(this.#leaseFile, this.#plain), use, context, ifBusy);
  }

  async saveRolloverKey(pem: string | undefined): Promise<void> {
    const file = this.paths.live('privkey.roll.pem');
    if (pem === undefined) return disk.remove(file);
    // A database can have this key for a certificate that has no files here, as after a revocation.
    await this.create();
    await this.#explained(disk.writeDurably(file, pem, this.#access));
  }

  read(name: SetFile | 'privkey.roll.pem'): Buffer | undefined {
    return readAllowed(this.paths.live(name), this.#access.owner);
  }

  has(name: SetFile | 'ocsp.der'): boolean {
    return existsSync(this.paths.live(name));
  }

  history(kind: 'cert' | 'privkey'): string[] {
    return disk
      .listFolder(this.paths.folder)
      .filter((name) => name.startsWith(kind) && /\.(pem|replaced-)/.test(name))
      .map((name) => join(this.paths.folder, name))
      .flatMap((file) => (disk.entryAt(file)?.isFile() ? (attempt(() => disk.readText(file)) ?? []) : []));
  }

  async keepKey(content: string | Buffer, now: number, extension: string): Promise<string> {
    const file = unusedName((timestamp) => join(this.paths.folder, `privkey.replaced-${timestamp}${extension}`), now);
    await disk.writeDurably(file, content, { ...disk.PRIVATE, owner: this.#access.owner });
    return file;
  }

  inspect(known?: Inspection): Promise<LiveFiles> {
    return inspectLive(this.paths, this.#access.owner, known);
  }

  create(): Promise<void> {
    return disk.makeFolder(this.paths.folder, this.#plain);
  }

  replace(contents: SetContents, now: number): Promise<void> {
    return this.#exclusively(async () => {
      const timestamp = await sets.writeDraft(this.paths, now, {}, this.#plain);
      await this.#explained(sets.stageSet(this.paths, timestamp, contents, this.#access));
      await this.#activate(timestamp);
      await this.grantAccess();
    });
  }

  amend(contents: SetContents, unwanted: readonly SetFile[], now: number): Promise<void> {
    return this.#exclusively(() => this.#explained(sets.amendSet(this.paths, contents, unwanted, now, this.#access)));
  }

  async grantAccess(): Promise<void> {
    const [before, now] = [this.#file.granted, grantOf(this.#access)];
    if (!(before ?? now) || !existsSync(this.paths.folder)) return;
    await this.#explained(grant(this.paths, this.#access, before, this.#store.umask));
    this.#file.granted = now;
    if (before?.mode !== now?.mode || before?.gid !== now?.gid) await this.save();
  }

  async writeOcspResponse(response: Buffer, timestamp: number): Promise<void> {
    const file = this.paths.stamped('ocsp.der', timestamp);
    await this.#explained(disk.writeDurably(file, response, this.#access));
    await disk.setLink(this.paths.live('ocsp.der'), basename(file), this.#access.owner);
  }

  #leaseOf(lock: HeldLock): Lease {
    const { paths } = this;
    const confirm = async (): Promise<void> => {
      this.#store.confirmLock();
      lock.confirm();
    };
    return {
      confirm,
      draft: (contents, now) => this.#explained(sets.writeDraft(paths, now, contents, this.#access)),
      readDraft: async (timestamp) => keyAndCsrOf(readDraft(paths, timestamp)),
      stage: (timestamp, contents) => this.#explained(sets.stageSet(paths, timestamp, contents, this.#access)),
      publish: async (timestamp, transition) => {
        await confirm();
        await this.#activate(timestamp);
        this.apply(transition);
        await this.grantAccess();
        await this.save();
        await this.#store.announce(paths.alias);
      },
    };
  }

  async #activate(timestamp: number): Promise<void> {
    await this.#finishSwitches();
    const dropsFormats = this.state.live?.formats !== undefined;
    this.#store.switches.add(await sets.activateSet(this.paths, timestamp, dropsFormats, this.#plain));
  }

  /** The timestamp of the draft that is still needed. A run may have ended after the switch, before it saved the state. */
  #inFlight(): number | undefined {
    const timestamp = this.state.order?.timestamp;
    return timestamp === undefined || timestamp === liveTimestamp(this.paths) ? undefined : timestamp;
  }

  #isUntidy(): boolean {
    const entries = disk.listFolder(this.paths.folder);
    const isLeft = (entry: string): boolean =>
      entry === '.lease' || sets.isLeftover(entry, this.#inFlight()) || this.#isAbandonedSwitch(entry);
    return (
      entries.some((entry) => entry.startsWith('.') && isLeft(entry)) ||
      needsMigration(this.paths, entries) ||
      (!entries.includes('cert.pem') && chainToAdopt(this.paths, this.#access.owner) !== undefined)
    );
  }

  async #finishSwitches(): Promise<void> {
    for (const entry of disk.listFolder(this.paths.folder).filter((name) => this.#isAbandonedSwitch(name))) {
      await finishSwitch(this.paths, entry, this.#access.owner);
      this.#store.switches.add(join(this.paths.folder, entry));
    }
  }

  #isAbandonedSwitch(entry: string): boolean {
    return isSwitch(entry) && !this.#store.switches.has(join(this.paths.folder, entry));
  }

  get #leaseFile(): string {
    return join(this.paths.folder, '.lease');
  }

  async #exclusively(task: () => Promise<void>): Promise<void> {
    if (this.#lease) return task();
    await this.#holding(await waitForLock(() => takeShortLock(this.#leaseFile, this.#plain), this.#context), task);
  }

  async #holding<T>(lock: HeldLock, task: () => Promise<T>): Promise<T> {
    this.#lease = lock;
    try {
      return await task();
    } finally {
      this.#lease = undefined;
      lock.release();
    }
  }

  #explained<T>(writing: Promise<T>): Promise<T> {
    return writing.catch((error: unknown) => {
      throw explainGroupRefusal(error, this.#access, this.#access.group);
    });
  }
}
