// This host's own files, which servers and hooks read. They are the same under every store, so a store does not
// implement these: it hands out the ones in files/.
import type { Context } from '../base/context.ts';
import type { Layout, SetContents, SetFile } from './layout.ts';
import type { Inspection, State } from './state.ts';

/** This host's copy of a certificate, which servers and hooks read. */
export interface CertificateFolder {
  readonly paths: Layout;
  /** Undefined if the file is missing, or we may not read it. */
  read(name: SetFile | 'privkey.roll.pem'): Buffer | undefined;
  has(name: SetFile | 'ocsp.der'): boolean;
  /** The text of every certificate, or of every key, that the folder holds, live or not. */
  history(kind: 'cert' | 'privkey'): string[];
  /** Keeps a key from elsewhere that is about to be overwritten. Returns where it is now; cleanup leaves it there. */
  keepKey(content: string | Buffer, now: number, extension: string): Promise<string>;
  /** While the files have the checksum of `known`, that is the answer, even if one of them is missing. */
  inspect(known?: Inspection): Promise<LiveFiles>;
  create(): Promise<void>;
  /** Makes these files live on this host alone, as a placeholder is. */
  replace(contents: SetContents, now: number): Promise<void>;
  /** Adds files to the live set, and removes others from it. */
  amend(contents: SetContents, unwanted: readonly SetFile[], now: number): Promise<void>;
  /** Applies `key_mode` and `key_group` to what is live. */
  grantAccess(): Promise<void>;
  writeOcspResponse(response: Buffer, timestamp: number): Promise<void>;
}

/** Reads this host's folders. It takes no lock, writes nothing, and works while a database is down. */
export interface StoreReader {
  /** The aliases that have a folder, listed or not. With a certificate's PEM, only those that hold it, live or not. */
  aliases(holding?: string): string[];
  peek(alias: string): Promise<{ state: State; files: LiveFiles }>;
  readLive(alias: string): LiveSet | undefined;
}

/** archive/, beside certs/. */
export interface Archive {
  /** Undoes the store's `remove`, under the lock, if the archived certificate is valid for these names. Returns where it was. */
  restore(wanted: { alias: string; names: readonly string[] }, context: Context): Promise<string | undefined>;
  /** Archives or deletes this host's files of earlier certificates. Returns how many there were. */
  cleanUp(context: Context, deleting: boolean): Promise<number>;
}

/** What is live: nothing, something that is no certificate, or a certificate. */
export type Live = 'missing' | 'unreadable' | Inspection;

export interface LiveFiles {
  live: Live;
  /** Of the files, whatever they hold. */
  checksum: string;
  /** Of the set that cert.pem leads to. */
  timestamp?: number;
}

export interface KeyAndChain {
  key: string;
  fullchain: string;
}

export interface LiveSet extends KeyAndChain {
  state: State;
}
