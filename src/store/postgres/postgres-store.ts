import { hostname } from 'node:os';
import { cached } from '../../base/concurrency.ts';
import { about, type Context } from '../../base/context.ts';
import { SECOND } from '../../base/time.ts';
import type { FileStore } from '../files/file-store.ts';
import type { LiveSet } from '../host.ts';
import { parseState, type State } from '../state.ts';
import type {
  AccountName,
  Agenda,
  Lag,
  Notes,
  Permissions,
  Revocation,
  Store,
  StoredAccount,
  StoredCertificate,
  StoreSettings,
} from '../store.ts';
import { sharedPart } from '../transitions.ts';
import { type Marks, pollChanges } from '../watch.ts';
import { SharedAccounts } from './accounts.ts';
import { postgresAgenda, shareAgenda } from './agenda.ts';
import { canonical, SharedCertificate } from './certificate.ts';
import { type Database, databaseAt } from './database.ts';
import { watchForLoss } from './loss.ts';
import { identityOf } from './mirror.ts';
import { PostgresNotes } from './notes.ts';
import { Rows, type Summary } from './rows.ts';

/** A run that opens more certificates than this reads the rows of all at once. */
const FEW = 3;
/** A change bears the time when its statement began, and is seen only once that has been committed. */
const LONGEST_COMMIT = 30 * SECOND;

/** For each certs_dir, the certificates that runs of this process have opened. Its watcher uploads them after a loss. */
const openedByRuns = new Map<string, Map<string, Permissions>>();

/** What one run has read ahead. Each row is used once, and read afresh under a lease. */
interface ReadAhead {
  opened: number;
  summaries?: Promise<Map<string, Summary>>;
}

/** The archive is each host's own, so it needs no database. */
export type SharedStore = Omit<Store, 'archive'>;

/** The store of many hosts: a database that they share, and on each a whole copy in files. */
export class PostgresStore implements SharedStore {
  readonly notes: Notes;
  readonly agenda: Agenda;
  readonly #files: FileStore;
  readonly #database: Database;
  readonly #host: string;
  readonly #rows: Rows;
  readonly #accounts: SharedAccounts;
  /** Of the certificates that no config lists. */
  readonly #permissions: Permissions;
  readonly #opened: Map<string, Permissions>;
  #run: ReadAhead | undefined;
  #checkingIn: Promise<void> | undefined;

  constructor(url: string, settings: StoreSettings & Permissions, files: FileStore) {
    const { storeKey, certsDir, accountsDir } = settings;
    this.#permissions = settings;
    this.#files = files;
    this.#opened = cached(openedByRuns, certsDir, () => new Map());
    this.#database = databaseAt(url, storeKey);
    this.#host = `${hostname()}:${certsDir}`;
    this.#rows = new Rows(this.#database, this.#host);
    this.#accounts = new SharedAccounts(this.#database, files, accountsDir);
    this.notes = new PostgresNotes(this.#database);
    this.agenda = postgresAgenda(this.#database, files.agenda, certsDir);
  }

  lock<T>(context: Context, task: () => Promise<T>): Promise<T> {
    return this.#files.lock(context, async () => {
      this.#run = { opened: 0 };
      this.#checkingIn = undefined;
      try {
        await this.#shareAgenda(context);
        return await task();
      } finally {
        this.#run = undefined;
      }
    });
  }

  async open(alias: string, permissions: Permissions, context: Context, ca?: string): Promise<StoredCertificate> {
    const local = await this.#files.open(alias, permissions, context);
    if (this.#run) this.#opened.set(alias, permissions);
    await this.#checkIn(context);
    const certificate = new SharedCertificate(local, this.#rows, context, ca);
    await certificate.catchUp(await this.#summary(alias));
    await certificate.save();
    return certificate;
  }

  async discard(alias: string): Promise<boolean> {
    return (await this.#files.discard(alias)) && this.#rows.discard(alias);
  }

  async withAccount<T>(name: AccountName, context: Context, task: (account: StoredAccount) => Promise<T>): Promise<T> {
    await this.#checkIn(context);
    return this.#accounts.use(name, context, task);
  }

  async watch(onChange: (alias: string) => void, context: Context): Promise<void> {
    // Only a difference of times reaches the database, so this host's clock does not matter.
    let lastAsked = performance.now();
    const read = async (): Promise<Marks> => {
      const asked = performance.now();
      const marks = await this.#rows.changesWithin(asked - lastAsked + LONGEST_COMMIT);
      lastAsked = asked;
      return marks;
    };
    const tell = (alias: string): void => {
      if (this.#run) this.#run.summaries = undefined;
      onChange(alias);
    };
    this.#database.keepOpen(context.signal);
    const uploadAgain = (): Promise<void> => this.#uploadAgain(context);
    await Promise.all([
      pollChanges(read, tell, context),
      watchForLoss(this.#database, this.notes, uploadAgain, context),
    ]);
  }

  async readLive(alias: string): Promise<LiveSet | undefined> {
    const set = await this.#rows.liveSet(alias);
    const { 'privkey.pem': key, 'fullchain.pem': fullchain } = set?.contents ?? {};
    return key && fullchain ? { key: `${key}`, fullchain: `${fullchain}`, state: parseState(set?.state) } : undefined;
  }

  async updateState(alias: string, transition: (state: State) => State): Promise<boolean> {
    const before = (await this.#rows.summary(alias))?.state;
    return this.#rows.swapState(alias, before, canonical(sharedPart(transition(parseState(before)))));
  }

  lagging(): Promise<Lag[]> {
    return this.#rows.lagging();
  }

  async revoked(revocation: Revocation, context: Context): Promise<void> {
    await this.#files.revoked(revocation, context);
    await this.#rows.revoke(identityOf(revocation.certificate), revocation.isKeyCompromised ?? false);
  }

  async remove(alias: string, now: number): Promise<string | undefined> {
    await this.agenda.set(alias, undefined);
    return this.#files.remove(alias, now);
  }

  async close(nextRunWithin?: number): Promise<void> {
    // This only keeps `acme status` on other hosts accurate, so its failure is not the run's.
    if (nextRunWithin !== undefined) await this.#rows.expectRunWithin(nextRunWithin).catch(() => {});
    await Promise.all([this.#files.close(), this.#database.close()]);
  }

  /** Once in a run: records that this host is alive, and exchanges the accounts, without which its tree is not whole. */
  #checkIn(context: Context): Promise<void> {
    this.#checkingIn ??= this.#database
      .checkSchema()
      .then(() => this.#rows.reportRun())
      .then(() => this.#replaceEarlierHost())
      .then(() => this.#accounts.exchange(context))
      .catch((error: unknown) => {
        this.#checkingIn = undefined;
        throw error;
      });
    return this.#checkingIn;
  }

  /** A new container has a new name. If it has the old one's folders, the old one is gone. */
  async #replaceEarlierHost(): Promise<void> {
    const earlier = await this.#files.notes.get('host');
    if (earlier === this.#host) return;
    if (typeof earlier === 'string') await this.#rows.forgetHost(earlier);
    // Without the note, the old name only lags for some days longer.
    await this.#files.notes.update('host', () => ({ value: this.#host, expires: Infinity })).catch(() => {});
  }

  /** A failure is only a warning: the next run tries again, and this one has certificates of its own to see to. */
  #shareAgenda(context: Context): Promise<void> {
    const { log } = context;
    const upload = (alias: string): Promise<unknown> => this.open(alias, this.#permissions, about(context, alias));
    return shareAgenda(this.#database, this.#files, upload, context).catch((error: unknown) =>
      log.warn(`cannot share this host's on-demand names: ${log.describe(error)}`),
    );
  }

  /** Opening a certificate uploads it if the database lacks it, or has an earlier one. */
  async #uploadAgain(context: Context): Promise<void> {
    this.#checkingIn = undefined;
    await this.#checkIn(context);
    for (const [alias, permissions] of this.#opened) {
      const own = await this.#files.readLive(alias);
      if (context.signal?.aborted || !own || own.fullchain === (await this.readLive(alias))?.fullchain) continue;
      await this.open(alias, permissions, about(context, alias));
    }
    await this.#shareAgenda(context);
  }

  async #summary(alias: string): Promise<Summary | undefined> {
    const run = this.#run;
    if (run && ++run.opened > FEW) run.summaries ??= this.#rows.summaries();
    const summaries = await run?.summaries;
    const summary = summaries?.get(alias);
    summaries?.delete(alias);
    return summary ?? this.#rows.summary(alias);
  }
}
