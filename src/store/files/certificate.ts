// One certificate in the file store: its folder, its state, and the lease that lets one caller change them.
import { existsSync } from 'node:fs';
import { basename, join } from 'node:path';
import type { Context } from '../../base/context.ts';
import { attempt, codeOf, explain } from '../../base/errors.ts';
import * as disk from '../../base/fs/disk.ts';
import { type HeldLock, takeLock, waitForLock, whenFree } from '../../base/fs/lock.ts';
import { isSwitch, type Layout, type SetContents, type SetFile, switchName, unusedName } from '../layout.ts';
import type { Inspection, State } from '../state.ts';
import type { CertificateFolder, Lease, LiveFiles, StoredCertificate } from '../store.ts';
import { explainGroupRefusal } from './access.ts';
import type { Changes } from './changes.ts';
import { discardDrafts, isLitter, readDraft, textsOf, writeDraft } from './drafts.ts';
import { needsMigration } from './earlier-layout.ts';
import { grant, grantOf } from './grants.ts';
import type { Leftovers } from './leftovers.ts';
import { chainToAdopt, inspectLive, liveTimestamp, readAllowed } from './reader.ts';
import { freeTimestamp } from './stamped.ts';
import { StateFile } from './state-file.ts';

/** What the certificates of one store share. */
export interface Surroundings {
  umask: number | undefined;
  leftovers: Leftovers;
  changes: Changes;
  /** Throws if the run's lock has been lost. */
  confirmLock(): void;
}

export class FileCertificate implements StoredCertificate, CertificateFolder {
  readonly paths: Layout;
  /** For a set's files. */
  readonly #access: disk.Access;
  /** For everything else. */
  readonly #plain: disk.Access;
  readonly #keyGroup: string | undefined;
  readonly #around: Surroundings;
  readonly #context: Context;
  readonly #file: StateFile;
  #lease: HeldLock | undefined;

  constructor(
    paths: Layout,
    access: disk.Access,
    keyGroup: string | undefined,
    around: Surroundings,
    context: Context,
  ) {
    this.paths = paths;
    this.#access = access;
    this.#plain = { createMode: access.createMode, owner: access.owner };
    this.#keyGroup = keyGroup;
    this.#around = around;
    this.#context = context;
    this.#file = new StateFile(paths, this.#plain);
  }

  get folder(): CertificateFolder {
    return this;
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
    try {
      await this.#holding(await takeLock(this.#leaseFile, this.#plain), async () => {
        this.#file.load();
        await this.#mend();
      });
    } catch (error) {
      // The live names are sound all the same, and a renewal does not depend on this.
      if (codeOf(error) !== 'locked') this.#context.log.warn(`cannot tidy ${this.paths.folder}: ${explain(error)}`);
    }
  }

  async lease<T>(context: Context, task: (lease: Lease) => Promise<T>, ifBusy?: () => T): Promise<T> {
    await this.save();
    const work = async (lock: HeldLock): Promise<T> => {
      this.#file.load();
      await this.#finishSwitches();
      try {
        const result = await task(this.#leaseOf(lock));
        if (lock.isHeld()) await this.save();
        return result;
      } catch (error) {
        if (lock.isHeld()) await this.save().catch(() => {});
        throw error;
      }
    };
    return whenFree(
      () => this.#takeLease(),
      (lock) => this.#holding(lock, () => work(lock)),
      context,
      ifBusy,
    );
  }

  async saveRolloverKey(pem: string | undefined): Promise<void> {
    const file = this.paths.live('privkey.roll.pem');
    await (pem === undefined ? disk.remove(file) : this.#explained(disk.writeDurably(file, pem, this.#access)));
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
      .filter((name) => name.startsWith(kind) && name.includes('.pem'))
      .map((name) => join(this.paths.folder, name))
      .flatMap((file) => (disk.entryAt(file)?.isFile() ? (attempt(() => disk.readText(file)) ?? []) : []));
  }

  async keepKey(content: string | Buffer, now: number): Promise<string> {
    const file = unusedName((timestamp) => join(this.paths.folder, `privkey.replaced-${timestamp}.pem`), now);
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
      const timestamp = freeTimestamp(this.paths, now);
      await writeDraft(this.paths, timestamp, {}, this.#plain);
      await this.#stage(timestamp, contents);
      await this.#activate(timestamp);
      await this.grantAccess();
    });
  }

  async amend(contents: SetContents, unwanted: readonly SetFile[], now: number): Promise<void> {
    const { amendSet } = await import('./sets.ts');
    return this.#exclusively(() => this.#explained(amendSet(this.paths, contents, unwanted, now, this.#access)));
  }

  async grantAccess(): Promise<void> {
    const [before, now] = [this.#file.granted, grantOf(this.#access)];
    if (!(before ?? now) || !existsSync(this.paths.folder)) return;
    await this.#explained(grant(this.paths, this.#access, before, this.#around.umask));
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
      this.#around.confirmLock();
      lock.confirm();
    };
    return {
      confirm,
      draft: async (contents, now) => {
        const timestamp = freeTimestamp(paths, now);
        await this.#explained(writeDraft(paths, timestamp, contents, this.#access));
        return timestamp;
      },
      readDraft: async (timestamp) => textsOf(readDraft(paths, timestamp)),
      stage: (timestamp, contents) => this.#stage(timestamp, contents),
      publish: async (timestamp, transition) => {
        await confirm();
        await this.#activate(timestamp);
        this.apply(transition);
        await this.grantAccess();
        await this.save();
        await discardDrafts(paths, this.#inFlight());
        await this.#around.changes.announce(paths.alias);
      },
      discardDrafts: async () => {
        // Whoever has the lease now may be about to order with theirs.
        if (!lock.isHeld()) return;
        await discardDrafts(paths, this.#inFlight());
      },
    };
  }

  async #stage(timestamp: number, contents: SetContents): Promise<void> {
    const { stageSet } = await import('./sets.ts');
    await this.#explained(stageSet(this.paths, timestamp, contents, this.#access));
  }

  async #activate(timestamp: number): Promise<void> {
    const { activateSet } = await import('./sets.ts');
    await this.#finishSwitches();
    this.#around.leftovers.forget(join(this.paths.folder, switchName(timestamp)));
    const dropsFormats = this.state.live?.formats !== undefined;
    this.#around.leftovers.add(await activateSet(this.paths, timestamp, dropsFormats, this.#plain));
  }

  /** The timestamp of the draft that is still needed. A run may have ended between the switch and its note of it. */
  #inFlight(): number | undefined {
    const timestamp = this.state.order?.timestamp;
    return timestamp === undefined || timestamp === liveTimestamp(this.paths) ? undefined : timestamp;
  }

  #isUntidy(): boolean {
    const entries = disk.listFolder(this.paths.folder);
    const isLeft = (entry: string): boolean =>
      entry === '.lease' || isLitter(entry, this.#inFlight()) || this.#isAbandonedSwitch(entry);
    return (
      entries.some((entry) => entry.startsWith('.') && isLeft(entry)) ||
      needsMigration(this.paths, entries) ||
      (!entries.includes('cert.pem') && chainToAdopt(this.paths, this.#access.owner) !== undefined)
    );
  }

  async #mend(): Promise<void> {
    const { paths } = this;
    await this.#finishSwitches();
    if (needsMigration(paths, disk.listFolder(paths.folder))) {
      const { migrate } = await import('./migration.ts');
      await migrate(paths, this.state.order?.timestamp, this.#plain);
      this.#context.log.debug(`brought ${paths.folder} to dehydrated's layout`);
    }
    const { completeSet } = await import('./sets.ts');
    await this.#explained(completeSet(paths, this.#context.clock.now(), this.#access));
    await discardDrafts(paths, this.#inFlight());
  }

  async #finishSwitches(): Promise<void> {
    for (const entry of disk.listFolder(this.paths.folder).filter((name) => this.#isAbandonedSwitch(name))) {
      const { finishSwitch } = await import('./switch.ts');
      await finishSwitch(this.paths, entry, this.#access.owner);
      this.#around.leftovers.add(join(this.paths.folder, entry));
    }
  }

  #isAbandonedSwitch(entry: string): boolean {
    return isSwitch(entry) && !this.#around.leftovers.has(join(this.paths.folder, entry));
  }

  get #leaseFile(): string {
    return join(this.paths.folder, '.lease');
  }

  #takeLease(): Promise<HeldLock> {
    return takeLock(this.#leaseFile, this.#plain, { stealIfStalled: true });
  }

  async #exclusively(task: () => Promise<void>): Promise<void> {
    if (this.#lease) return task();
    await this.#holding(await waitForLock(() => this.#takeLease(), this.#context), task);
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

  #explained(writing: Promise<void>): Promise<void> {
    return writing.catch((error: unknown) => {
      throw explainGroupRefusal(error, this.#access, this.#keyGroup);
    });
  }
}
