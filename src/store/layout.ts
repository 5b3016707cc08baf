// Where things are in certs/ and accounts/. Servers, hooks and dehydrated read these paths too, so any code may know them.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import * as v from 'valibot';
import { entryAt, readText } from '../base/fs/disk.ts';
import { tryJson } from '../base/json.ts';

/** The files of a set that dehydrated has too. */
const PEM_FILES = ['privkey.pem', 'cert.pem', 'chain.pem', 'fullchain.pem', 'cert.csr'] as const;
export const FORMAT_FILES = { pkcs12: 'keystore.p12', combined: 'combined.pem' } as const;

export type Format = keyof typeof FORMAT_FILES;
export type SetFile = (typeof PEM_FILES)[number] | (typeof FORMAT_FILES)[Format];
export type SetContents = Partial<Record<SetFile, string | Buffer>>;

export const SET_FILES: readonly SetFile[] = [...PEM_FILES, ...Object.values(FORMAT_FILES)];

export function keyAndCsrOf(contents: SetContents): { key?: string; csr?: string } {
  return { key: contents['privkey.pem']?.toString(), csr: contents['cert.csr']?.toString() };
}

/** Each file that can hold a private key: live or earlier, revoked, kept for a rollover, or in a draft. */
export const HOLDS_KEY = /^\.?(privkey|combined|keystore)[-.]/;

/** dehydrated's name for one version of a file: cert.pem of time 17 is cert-17.pem. */
export function stampedName(name: string, timestamp: number): string {
  return name.replace(/\.|$/, (dot) => `-${timestamp}${dot}`);
}

/** The reverse of `stampedName`. */
export function parseStamped(entry: string): { name: string; timestamp: number } | undefined {
  const [, base, timestamp, extension] = /^([a-z]+)-(\d+)(\.[a-z0-9-]+)$/.exec(entry) ?? [];
  return base === undefined ? undefined : { name: `${base}${extension}`, timestamp: Number(timestamp) };
}

/** The name for the first second from `now` on at which nothing exists yet. */
export function unusedName(nameAt: (timestamp: number) => string, now: number): string {
  const name = nameAt(Math.floor(now / 1000));
  return entryAt(name) ? unusedName(nameAt, now + 1000) : name;
}

/**
 * The hidden folder of a switch; see files/switch.ts. No two share a name, or a process that is about to remove its
 * finished one could take away another's that is under way.
 */
export function newSwitchName(): string {
  return `.switch-${Math.floor(Math.random() * 1e15)}`;
}

export function isSwitch(entry: string): boolean {
  return /^\.switch-\d+$/.test(entry);
}

/**
 * After a migration, `current` goes on leading to the live files, through this folder of links. Were it a link to the certificate's
 * folder itself, a hook's `chmod 640 *` would close that.
 */
export const FORWARDS = '.current';

/** The paths inside one certificate's folder. */
export class Layout {
  readonly certsDir: string;
  readonly alias: string;
  readonly folder: string;

  constructor(certsDir: string, alias: string) {
    this.certsDir = certsDir;
    this.alias = alias;
    this.folder = join(certsDir, alias);
  }

  /** What servers are pointed at, and the files that lie beside those. */
  live(name: SetFile | 'ocsp.der' | 'privkey.roll.pem' | 'state.json' | 'config'): string {
    return `${this.folder}/${name}`;
  }

  stamped(name: SetFile | 'ocsp.der', timestamp: number): string {
    return join(this.folder, stampedName(name, timestamp));
  }

  /** Hidden from dehydrated's cleanup, which would take the key of an order in flight for an unused one. */
  draft(name: SetFile, timestamp: number): string {
    return join(this.folder, `.${stampedName(name, timestamp)}.draft`);
  }

  /** This and the next two exist only in folders that the first release wrote; see files/migration.ts. */
  get current(): string {
    return join(this.folder, 'current');
  }

  get sets(): string {
    return join(this.folder, 'sets');
  }

  set(timestamp: number): string {
    return join(this.sets, String(timestamp));
  }
}

const AccountIdSchema = v.object({ url: v.pipe(v.string(), v.url()) });

/** The folder has dehydrated's name: the URL and a newline, in base64url. A named account is one level further down. */
export function accountFolder(accountsDir: string, directoryUrl: string, name = ''): string {
  return join(accountsDir, name, Buffer.from(`${directoryUrl}\n`).toString('base64url'));
}

/** One account's files, as dehydrated keeps them. They are changed only through `Store.withAccount`. */
export class AccountFiles {
  readonly keyFile: string;
  readonly infoFile: string;
  readonly idFile: string;
  readonly deactivatedFile: string;
  /** The key of a rollover that the CA may or may not have carried out. */
  readonly nextKeyFile: string;
  /** A checksum of each key that a rollover has replaced, one to a line. */
  readonly replacedFile: string;

  /** `keyFile` stands in for the folder's key; the account's other files then lie beside it. */
  constructor(folder: string, keyFile?: string) {
    this.keyFile = keyFile ?? join(folder, 'account_key.pem');
    this.infoFile = keyFile ? `${keyFile}.json` : join(folder, 'registration_info.json');
    this.idFile = keyFile ? `${keyFile}_id.json` : join(folder, 'account_id.json');
    this.deactivatedFile = keyFile ? `${keyFile}_deactivated` : join(folder, 'deactivated');
    this.nextKeyFile = `${this.keyFile}.next`;
    this.replacedFile = `${this.keyFile}.replaced`;
  }

  get key(): string | undefined {
    return readText(this.keyFile);
  }

  get nextKey(): string | undefined {
    return readText(this.nextKeyFile);
  }

  get url(): string | undefined {
    return tryJson(AccountIdSchema, readText(this.idFile) ?? '')?.url;
  }

  get isDeactivated(): boolean {
    return existsSync(this.deactivatedFile);
  }
}
