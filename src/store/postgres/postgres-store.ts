import { hostname } from 'node:os';
import { about, type Context } from '../../base/context.ts';
import type { FileStore } from '../files/file-store.ts';
import type {
  AccountName,
  Agenda,
  KeyAndChain,
  Lag,
  Notes,
  Permissions,
  Revocation,
  Store,
  StoredAccount,
  StoredCertificate,
  StoreSettings,
} from '../store.ts';
import { SharedAccounts } from './accounts.ts';
import { postgresAgenda, shareAgenda } from './agenda.ts';
import { SharedCertificate } from './certificate.ts';
import { Database } from './database.ts';
import { Leases } from './lease.ts';
import { identityOf } from './mirror.ts';
import { PostgresNotes } from './notes.ts';
import { Rows, type Summary } from './rows.ts';
import { Watcher } from './watch.ts';

/** A run that opens more certificates than this reads the rows of all at once. */
const FEW = 3;

/** What one run has read ahead. Each row is used once, and read afresh under a lease. */
interface ReadAhead {
  opened: number;
  summaries?: Promise<Map<string, Summary>>;
}

/** The archive is each host's own, so its methods need no database. */
export type SharedStore = Omit<Store, 'restore' | 'cleanUp'>;

/** The store of many hosts: a database that they share, and on each a whole copy in files. */
export class PostgresStore implements SharedStore {
  readonly notes: Notes;
  readonly agenda: Agenda;
  readonly #files: FileStore;
  readonly #database: Database;
  readonly #leases: Leases;
  readonly #rows: Rows;
  readonly #accounts: SharedAccounts;
  /** Of the certificates that no config lists. */
  readonly #permissions: Permissions;
  #run: ReadAhead | undefined;
  #greeting: Promise<void> | undefined;

  constructor(url: string, settings: StoreSettings & Permissions, files: FileStore) {
    const { storeKey, certsDir, accountsDir } = settings;
    this.#permissions = settings;
    this.#files = files;
    this.#database = new Database(url, storeKey);
    this.#leases = new Leases(this.#database);
    this.#rows = new Rows(this.#database, `${hostname()}:${certsDir}`);
    this.#accounts = new SharedAccounts(this.#database, this.#leases, files, accountsDir);
    this.notes = new PostgresNotes(this.#database);
    this.agenda = postgresAgenda(this.#database, files.agenda);
  }

  lock<T>(context: Context, task: () => Promise<T>): Promise<T> {
    return this.#files.lock(context, async () => {
      this.#run = { opened: 0 };
      this.#greeting = undefined;
      try {
        await this.#shareAgenda(context);
        return await task();
      } finally {
        this.#run = undefined;
      }
    });
  }

  async open(alias: string, permissions: Permissions, context: Context): Promise<StoredCertificate> {
    const local = await this.#files.open(alias, permissions, context);
    await this.#greet(context);
    const certificate = new SharedCertificate(local, this.#rows, this.#leases, context);
    await certificate.catchUp(await this.#summary(alias));
    await certificate.save();
    return certificate;
  }

  async discard(alias: string): Promise<boolean> {
    return (await this.#files.discard(alias)) && this.#rows.discard(alias);
  }

  async withAccount<T>(name: AccountName, context: Context, task: (account: StoredAccount) => Promise<T>): Promise<T> {
    await this.#greet(context);
    return this.#accounts.use(name, context, task);
  }

  watch(onChange: (alias: string) => void, context: Context): Promise<void> {
    const tell = (alias: string): void => {
      if (this.#run) this.#run.summaries = undefined;
      onChange(alias);
    };
    return new Watcher(this.#database, tell, context).start();
  }

  async readLive(alias: string): Promise<KeyAndChain | undefined> {
    const { 'privkey.pem': key, 'fullchain.pem': fullchain } = (await this.#rows.liveSet(alias))?.contents ?? {};
    return key && fullchain ? { key: key.toString(), fullchain: fullchain.toString() } : undefined;
  }

  lagging(): Promise<Lag[]> {
    return this.#rows.lagging();
  }

  async revoked(revocation: Revocation, context: Context): Promise<void> {
    await this.#files.revoked(revocation, context);
    await this.#rows.revoke(identityOf(revocation.certificate), revocation.isKeyCompromised ?? false);
  }

  async remove(alias: string, now: number): Promise<string | undefined> {
    await this.agenda.remove(alias);
    return this.#files.remove(alias, now);
  }

  async close(): Promise<void> {
    this.#leases.close();
    await Promise.all([this.#files.close(), this.#database.close()]);
  }

  /** Once in a run: this host says that it is there, and gets the accounts, without which its tree is not whole. */
  #greet(context: Context): Promise<void> {
    this.#greeting ??= this.#rows
      .reportRun()
      .then(() => this.#accounts.exchange(context))
      .catch((error: unknown) => {
        this.#greeting = undefined;
        throw error;
      });
    return this.#greeting;
  }

  /** The next run tries again, and this one has certificates of its own to see to. */
  #shareAgenda(context: Context): Promise<void> {
    const { log } = context;
    const upload = (alias: string): Promise<unknown> => this.open(alias, this.#permissions, about(context, alias));
    return shareAgenda(this.#database, this.#files, upload, context).catch((error: unknown) =>
      log.warn(`cannot share this host's on-demand names: ${log.describe(error)}`),
    );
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
