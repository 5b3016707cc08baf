import { existsSync, promises as fs } from 'node:fs';
import { basename, dirname } from 'node:path';
import type { Account } from '../../acme/resources.ts';
import { checksumOf } from '../../base/checksum.ts';
import {
  type Access,
  entryAt,
  makeFolder,
  PRIVATE,
  readText,
  remove,
  setLink,
  sync,
  writeDurably,
} from '../../base/fs/disk.ts';
import { ownerToKeep, refuseForeign } from '../../base/fs/owner.ts';
import { SECOND } from '../../base/time.ts';
import { AccountFiles, accountFolder } from '../layout.ts';
import type { AccountName, StoredAccount } from '../store.ts';

/** In the order in which to change them. The key is last, so that it is never found beside another's address. */
export const ACCOUNT_FILES = [
  'infoFile',
  'idFile',
  'deactivatedFile',
  'replacedFile',
  'nextKeyFile',
  'keyFile',
] as const;

/** An account's files, to be changed. */
export class FileAccount implements StoredAccount {
  readonly files: AccountFiles;
  readonly access: Access;
  readonly #folderAt: (directoryUrl: string) => string;
  readonly #folder: string;

  constructor(accountsDir: string, { directoryUrl, name, keyFile }: AccountName) {
    this.#folderAt = (url) => accountFolder(accountsDir, url, name);
    this.#folder = this.#folderAt(directoryUrl);
    this.files = new AccountFiles(this.#folder, keyFile);
    this.access = { ...PRIVATE, owner: ownerToKeep(keyFile === undefined ? accountsDir : dirname(keyFile)) };
    for (const file of ACCOUNT_FILES) refuseForeign(this.files[file], this.access.owner);
  }

  get keyFile(): string {
    return this.files.keyFile;
  }

  get key(): string | undefined {
    return this.files.key;
  }

  get nextKey(): string | undefined {
    return this.files.nextKey;
  }

  get url(): string | undefined {
    return this.files.url;
  }

  get isDeactivated(): boolean {
    return this.files.isDeactivated;
  }

  async inherit(directoryUrl: string): Promise<boolean> {
    const old = this.#folderAt(directoryUrl);
    if (entryAt(this.#folder) || !existsSync(old)) return false;
    refuseForeign(`${old}/account_key.pem`, this.access.owner);
    await setLink(this.#folder, basename(old), this.access.owner);
    return true;
  }

  saveKey(pem: string): Promise<void> {
    return this.write(this.keyFile, pem);
  }

  removeKey(): Promise<void> {
    return remove(this.keyFile);
  }

  async saveAccount({ url, ...info }: Account): Promise<void> {
    await this.write(this.files.infoFile, `${JSON.stringify(info, null, 2)}\n`);
    await this.write(this.files.idFile, `${JSON.stringify({ url })}\n`);
    if (info.status === 'deactivated') await this.write(this.files.deactivatedFile, '');
  }

  saveNextKey(pem: string): Promise<void> {
    return this.write(this.files.nextKeyFile, pem);
  }

  /** Whether a rollover has put an end to this key, so that a copy of the account which still has it is out of date. */
  hasReplaced(key: string): boolean {
    const checksums = readText(this.files.replacedFile)?.split('\n') ?? [];
    return this.key !== undefined && this.key !== key && checksums.includes(checksumOf(key));
  }

  async promoteNextKey(): Promise<void> {
    const { replacedFile } = this.files;
    await this.write(replacedFile, `${readText(replacedFile) ?? ''}${checksumOf(this.key)}\n`);
    await fs.rename(this.files.nextKeyFile, this.keyFile);
    await sync(dirname(this.keyFile));
  }

  async retire(now: number): Promise<string> {
    const { keyFile } = this;
    let timestamp = Math.floor(now / SECOND);
    while (entryAt(`${keyFile}.retired-${timestamp}`)) timestamp++;
    for (const file of ACCOUNT_FILES.map((name) => this.files[name]).filter(entryAt)) {
      await fs.rename(file, `${file}.retired-${timestamp}`);
    }
    await sync(dirname(keyFile));
    return `${keyFile}.retired-${timestamp}`;
  }

  async write(file: string, text: string): Promise<void> {
    await makeFolder(dirname(file), this.access);
    await writeDurably(file, text, this.access);
  }
}
