import { messageOf } from '../base/errors.ts';
import type { OldAccount, OldCertificate } from './model.ts';

export interface ImportedAccount extends OldAccount {
  directoryUrl: string;
  /** A CA's first account needs none. */
  name?: string;
}

/** A certificate is worth having without its account, since any account can renew it. */
export function orNoAccount<T>(read: () => T): { account?: T; notes: string[] } {
  try {
    return { account: read(), notes: [] };
  } catch (error) {
    const advice = 'Run "acme register --accept-terms", so that it has one to renew with.';
    return { notes: [`its account was not imported: ${messageOf(error)}. ${advice}`] };
  }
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
