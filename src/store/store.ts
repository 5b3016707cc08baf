// The store's contract. files/ fulfils it for one host and postgres/ for many; open.ts picks one.
import type { Account } from '../acme/resources.ts';
import type { Context } from '../base/context.ts';
import type { Archive, CertificateFolder, LiveSet } from './host.ts';
import type { SetContents } from './layout.ts';
import type { State } from './state.ts';

export interface StoreSettings {
  baseDir: string;
  certsDir: string;
  accountsDir: string;
  lock: boolean;
  lockFile: string;
  lockSuffix?: string;
  /** A PostgreSQL URL. */
  store?: string;
  storeKey?: string;
}

/** Who may read one certificate's files. */
export interface Permissions {
  keyMode?: number;
  keyGroup?: string;
}

export interface Store {
  /**
   * Runs a task while no other run on this host can. If one holds the lock, it throws `locked`: with a `retryAt` if
   * that run looks healthy, and without one if it is suspended or has taken hours.
   */
  lock<T>(context: Context, task: () => Promise<T>): Promise<T>;
  /**
   * Brings this host's folder up to date first: an interrupted switch, an earlier layout, another host's renewal. That
   * is taken only if it is from `ca`, the directory URL in the settings, or from the same CA as what this host has.
   */
  open(alias: string, permissions: Permissions, context: Context, ca?: string): Promise<StoredCertificate>;
  /** What all hosts should serve now. It writes nothing, and looks at no other alias. */
  readLive(alias: string): Promise<LiveSet | undefined>;
  /**
   * Changes the state that goes with `readLive`, without opening the certificate. With a database it writes nothing on
   * this host, and returns false if another host is working on the certificate or has just changed it.
   */
  updateState(alias: string, transition: (state: State) => State): Promise<boolean>;
  /**
   * Reports, within seconds, each alias that another process or host has renewed or revoked. Resolves once it is
   * watching, and goes on until the context's signal fires. After an outage it reports what it has missed.
   */
  watch(onChange: (alias: string) => void, context: Context): Promise<void>;
  /** The copies that other hosts, or this one, have yet to fetch or deploy. */
  lagging(): Promise<Lag[]>;
  /** Sets a revoked certificate's files aside, and keeps other hosts from using it or handing it back. */
  revoked(revocation: Revocation, context: Context): Promise<void>;
  /** Takes an alias off the agenda and archives this host's folder. Returns where its files are now, if it had any. */
  remove(alias: string, now: number): Promise<string | undefined>;
  /** Deletes a certificate that is nothing but a state, as failed tries leave one. False if there is more, or it is in use. */
  discard(alias: string): Promise<boolean>;
  /** One caller at a time has an account, so that it is registered once. */
  withAccount<T>(name: AccountName, context: Context, task: (account: StoredAccount) => Promise<T>): Promise<T>;
  readonly notes: Notes;
  readonly agenda: Agenda;
  readonly archive: Archive;
  /**
   * Removes what a switch left for the sake of readers, and lets go of connections. A host that has not run again
   * within `nextRunWithin`, by default two days, is taken to be gone and no longer lags.
   */
  close(nextRunWithin?: number): Promise<void>;
}

export interface Revocation {
  /** PEM. */
  certificate: string;
  /** Its key is then set aside too. With key_renew off, the next order would use it again. */
  isKeyCompromised?: boolean;
  /** A copy that the user named, which may lie outside the store. */
  file?: string;
}

export interface StoredCertificate {
  readonly folder: CertificateFolder;
  readonly state: State;
  /** Changes the state in memory, by one of the functions in transitions.ts. */
  apply(transition: (state: State) => State): void;
  /** Writes the state, if it has changed. */
  save(): Promise<void>;
  /**
   * Saves, waits until nobody else works on this certificate, and reads its state and files afresh, since they may
   * have renewed it meanwhile. Before the lease ends, the state is saved again, and every draft is removed but that
   * of the order in the state. Leases do not nest.
   * With `ifBusy` it does not wait: if someone else has the lease, it returns what that does.
   */
  lease<T>(context: Context, task: (lease: Lease) => Promise<T>, ifBusy?: () => T): Promise<T>;
  /** privkey.roll.pem. Undefined removes it. */
  saveRolloverKey(pem: string | undefined): Promise<void>;
}

/** The right to replace one certificate. A set is its files, and is known by its timestamp in Unix seconds. */
export interface Lease {
  /** Throws `locked` if the lease or the run's lock has passed to someone else, as after a long suspension. */
  confirm(): Promise<void>;
  /**
   * Stores the key and CSR of a new set, and returns its timestamp. Whatever would keep the set from going live, such
   * as a full disk or a file system without symbolic links, fails here, before an order is spent on it.
   */
  draft(contents: SetContents, now: number): Promise<number>;
  readDraft(timestamp: number): Promise<{ key?: string; csr?: string }>;
  /** Adds files to a draft, and puts all of it under its timestamped names in this host's folder. */
  stage(timestamp: number, contents: SetContents): Promise<void>;
  /** Makes a staged set live at one instant, and then applies and saves the transition. It confirms the lease. */
  publish(timestamp: number, transition: (state: State) => State): Promise<void>;
}

export interface AccountName {
  directoryUrl: string;
  /** Of a named account. */
  name?: string;
  /** A key of the user's, in place of the stored one. */
  keyFile?: string;
}

export interface AccountParts {
  key?: string | null;
  nextKey?: string;
  registration?: Account;
}

export interface StoredAccount {
  /** This host's copy of the key, for messages. */
  readonly keyFile: string;
  readonly key: string | undefined;
  /** The key of a rollover that the CA may or may not have carried out. */
  readonly nextKey: string | undefined;
  readonly url: string | undefined;
  readonly isDeactivated: boolean;
  /** Takes over the account at another CA if there is none at this one. Returns whether it did. */
  inherit(directoryUrl: string): Promise<boolean>;
  /** Writes the parts that are given. A `key` of null removes the key. */
  save(parts: AccountParts): Promise<void>;
  /** Makes `nextKey` the key, once the CA has accepted it. */
  promoteNextKey(): Promise<void>;
  /** Sets the key and what is known of its account aside, to make room for a new one. Returns where the key is now. */
  retire(now: number): Promise<string>;
}

export interface Note {
  /** JSON. Whoever reads it validates it. */
  value: unknown;
  /** From when it may be thrown away. Until it has been, it can still be read. */
  expires: number;
}

/** Small facts that outlive a run and that all hosts share, such as the order budget and open challenges. */
export interface Notes {
  /** How far the store's clock is ahead of `Date.now()`. Hosts' clocks differ, so a time in a note goes by that one. */
  clockOffset(): Promise<number>;
  /** Sees the last write of any process. */
  get(key: string): Promise<unknown>;
  list(prefix: string): Promise<Map<string, unknown>>;
  /**
   * Reads and writes as one step. Returning undefined removes the note, and throwing leaves it as it was. If another
   * host writes in between, `change` is called again.
   */
  update(key: string, change: (value: unknown) => Note | undefined): Promise<void>;
}

/** The certificates that no config lists, and when each next needs a look. */
export interface Agenda {
  get(alias: string): Promise<number | undefined>;
  /** Undefined takes it off the agenda. */
  set(alias: string, at: number | undefined): Promise<void>;
  /** Those that need it by this time, soonest first. With `from`, none that needs it before that. */
  due(until: number, limit: number, from?: number): Promise<AgendaEntry[]>;
  /** In the order of their aliases. */
  page(after: string | undefined, limit: number): Promise<AgendaEntry[]>;
}

export interface AgendaEntry {
  alias: string;
  at: number;
}

export interface Lag {
  /** Its name and its certs_dir. */
  host: string;
  alias: string;
  reason: 'not fetched' | 'not deployed';
  /** When it last ran. */
  lastSeen: number;
}
