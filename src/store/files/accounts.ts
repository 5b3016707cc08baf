// Changes an account's files. layout.ts says where they are, and reads them.
import { existsSync, promises as fs } from 'node:fs';
import { basename, dirname } from 'node:path';
import { checksumOf } from '../../base/checksum.ts';
import * as disk from '../../base/fs/disk.ts';
import { ownerToKeep, refuseForeign } from '../../base/fs/owner.ts';
import { AccountFiles, accountFolder, unusedName } from '../layout.ts';
import type { AccountName, AccountParts, StoredAccount } from '../store.ts';

/** In the order in which to change them. The key is last, so that it is never found beside another account's URL. */
export const ACCOUNT_FILES = [
  'infoFile',
  'idFile',
  'deactivatedFile',
  'replacedFile',
  'nextKeyFile',
  'keyFile',
] as const;

export class FileAccount extends AccountFiles implements StoredAccount {
  /** Awaited after each change, so that a database has it before the caller goes on to tell the CA. */
  onChange: (() => Promise<void>) | undefined;
  readonly #access: disk.Access;
  readonly #folderAt: (directoryUrl: string) => string;
  readonly #folder: string;

  constructor(accountsDir: string, { directoryUrl, name, keyFile }: AccountName) {
    super(accountFolder(accountsDir, directoryUrl, name), keyFile);
    this.#folderAt = (url) => accountFolder(accountsDir, url, name);
    this.#folder = this.#folderAt(directoryUrl);
    this.#access = { ...disk.PRIVATE, owner: ownerToKeep(keyFile === undefined ? accountsDir : dirname(keyFile)) };
    for (const file of ACCOUNT_FILES) refuseForeign(this[file], this.#access.owner);
  }

  async inherit(directoryUrl: string): Promise<boolean> {
    const old = this.#folderAt(directoryUrl);
    if (disk.entryAt(this.#folder) || !existsSync(old)) return false;
    refuseForeign(`${old}/account_key.pem`, this.#access.owner);
    await disk.setLink(this.#folder, basename(old), this.#access.owner);
    await this.onChange?.();
    return true;
  }

  async save({ key, nextKey, registration }: AccountParts): Promise<void> {
    if (key !== undefined) await (key === null ? disk.remove(this.keyFile) : this.write(this.keyFile, key));
    if (nextKey !== undefined) await this.write(this.nextKeyFile, nextKey);
    if (registration) {
      const { url, ...info } = registration;
      await this.write(this.infoFile, `${JSON.stringify(info, null, 2)}\n`);
      await this.write(this.idFile, `${JSON.stringify({ url })}\n`);
      if (info.status === 'deactivated') await this.write(this.deactivatedFile, '');
    }
    await this.onChange?.();
  }

  /** Whether a rollover has replaced this key, so that a copy of the account which still has it is out of date. */
  hasReplaced(key: string): boolean {
    const checksums = disk.readText(this.replacedFile)?.split('\n') ?? [];
    return this.key !== undefined && this.key !== key && checksums.includes(checksumOf(key));
  }

  async promoteNextKey(): Promise<void> {
    await this.write(this.replacedFile, `${disk.readText(this.replacedFile) ?? ''}${checksumOf(this.key)}\n`);
    await fs.rename(this.nextKeyFile, this.keyFile);
    await disk.sync(dirname(this.keyFile)).then(this.onChange);
  }

  async retire(now: number): Promise<string> {
    const kept = unusedName((timestamp) => `${this.keyFile}.retired-${timestamp}`, now);
    const files = ACCOUNT_FILES.map((name) => this[name]).filter(disk.entryAt);
    for (const file of files) await fs.rename(file, file + kept.slice(this.keyFile.length));
    await disk.sync(dirname(kept)).then(this.onChange);
    return kept;
  }

  async write(file: string, text: string): Promise<void> {
    await disk.makeFolder(dirname(file), this.#access);
    await disk.writeDurably(file, text, this.#access);
  }
}
