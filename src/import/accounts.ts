import type { OldAccount, OldCertificate } from './model.ts';

export interface ImportedAccount extends OldAccount {
  directoryUrl: string;
  /** The value of the `account` setting. The first account at a CA needs none. */
  name?: string;
}

/** The distinct accounts of some certificates. */
export class Accounts {
  readonly all: ImportedAccount[] = [];

  /** Returns the account's name, if it has one. */
  add({ account, directoryUrl }: OldCertificate): string | undefined {
    if (!account) return undefined;
    const atCa = this.all.filter((other) => other.directoryUrl === directoryUrl);
    const known = atCa.find(({ key }) => key === account.key);
    if (known) return known.name;
    const name = atCa.length === 0 ? undefined : `account-${atCa.length + 1}`;
    this.all.push({ directoryUrl, name, key: account.key, url: account.url });
    return name;
  }
}
