import { existsSync } from 'node:fs';
import { join } from 'node:path';
import * as v from 'valibot';
import { readText } from '../../base/fs/disk.ts';
import { tryJson } from '../../base/json.ts';

const AccountIdSchema = v.object({ url: v.pipe(v.string(), v.url()) });

/** dehydrated's name for it, the newline included. A named account is one level further down. */
export function accountFolder(accountsDir: string, directoryUrl: string, name = ''): string {
  return join(accountsDir, name, Buffer.from(`${directoryUrl}\n`).toString('base64url'));
}

/** One account's files, exactly as dehydrated keeps them. `FileAccount` changes them. */
export class AccountStore {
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
