// Accounts of many hosts. Each host has them as files; those are fetched before use, and uploaded after each change.
import { promises as fs } from 'node:fs';
import { dirname, join } from 'node:path';
import * as v from 'valibot';
import type { Context } from '../../base/context.ts';
import { attempt } from '../../base/errors.ts';
import { linkTarget, listFolder, readText, remove } from '../../base/fs/disk.ts';
import { tryJson } from '../../base/json.ts';
import { ACCOUNT_FILES, FileAccount } from '../files/accounts.ts';
import type { FileStore } from '../files/file-store.ts';
import type { AccountName, StoredAccount } from '../store.ts';
import { type Database, orUndefined } from './database.ts';
import { RowLease } from './lease.ts';

const FilesSchema = v.record(v.picklist(ACCOUNT_FILES), v.optional(v.string()));
const NameSchema = v.tuple([v.string(), v.string()]);
const AccountRow = v.object({ name: v.string(), sealed_files: orUndefined(v.string()) });

type Files = v.InferOutput<typeof FilesSchema>;

export class SharedAccounts {
  readonly #database: Database;
  readonly #local: FileStore;
  readonly #accountsDir: string;

  constructor(database: Database, local: FileStore, accountsDir: string) {
    this.#database = database;
    this.#local = local;
    this.#accountsDir = accountsDir;
  }

  use<T>(name: AccountName, context: Context, task: (account: StoredAccount) => Promise<T>): Promise<T> {
    const row = rowNameOf(name);
    const lease = new RowLease(this.#database, 'acme_accounts', row);
    return lease.hold(context, () =>
      this.#local.withAccount(name, context, async (account) => {
        // A key named by `account_key` is not shared: the user gives it to each host.
        if (name.keyFile !== undefined) return task(account);
        let shared = (await this.#read(row)).get(row) ?? {};
        const upload = async (): Promise<void> => {
          const own = filesOf(account);
          if (isSame(own, shared)) return;
          await lease.set('sealed_files = $3', [this.#database.sealer.seal(`account ${row}`, JSON.stringify(own))]);
          shared = own;
        };
        if (shared.keyFile === undefined || account.hasReplaced(shared.keyFile)) await upload();
        // Moving a deactivated account's folder away makes room for a new account, as it does on one host.
        else if (shared.deactivatedFile === undefined || account.key) await fetchInto(account, shared, context);
        account.onChange = upload;
        return task(account);
      }),
    );
  }

  /** Gives this host every account that the database has, and the database every one that only this host has. */
  async exchange(context: Context): Promise<void> {
    const shared = await this.#read();
    const names = [...[...shared.keys()].flatMap(nameOfRow), ...listAccounts(this.#accountsDir)];
    for (const [row, name] of new Map(names.map((name) => [rowNameOf(name), name]))) {
      const [own, theirs] = [filesOf(new FileAccount(this.#accountsDir, name)), shared.get(row) ?? {}];
      if ((own.keyFile ?? theirs.keyFile) && !isSame(own, theirs)) await this.use(name, context, async () => {});
    }
  }

  /** One row, or all. */
  async #read(only?: string): Promise<Map<string, Files>> {
    const statement = 'SELECT name, sealed_files FROM acme_accounts WHERE name = $1 OR $1 IS NULL';
    const rows = await this.#database.rows(AccountRow, statement, [only]);
    const open = (name: string, sealed: string | undefined): Files =>
      sealed === undefined ? {} : this.#database.sealer.open(`account ${name}`, sealed, FilesSchema);
    return new Map(rows.map(({ name, sealed_files }) => [name, open(name, sealed_files)]));
  }
}

function rowNameOf({ directoryUrl, name = '' }: AccountName): string {
  return JSON.stringify([directoryUrl, name]);
}

function nameOfRow(row: string): AccountName[] {
  const [directoryUrl, name] = tryJson(NameSchema, row) ?? [];
  return directoryUrl === undefined ? [] : [{ directoryUrl, name }];
}

/** The reverse of `accountFolder`. */
function listAccounts(accountsDir: string): AccountName[] {
  const accountsOf = (name: string): AccountName[] =>
    (attempt(() => listFolder(join(accountsDir, name))) ?? []).flatMap((entry) => {
      const directoryUrl = /^(https?:\/\/\S+)\n$/.exec(Buffer.from(entry, 'base64url').toString())?.[1];
      return directoryUrl === undefined ? [] : { directoryUrl, name };
    });
  return ['', ...listFolder(accountsDir)].flatMap(accountsOf);
}

function filesOf(files: FileAccount): Files {
  return Object.fromEntries(ACCOUNT_FILES.map((file) => [file, readText(files[file])]));
}

function isSame(one: Files, other: Files): boolean {
  return ACCOUNT_FILES.every((file) => one[file] === other[file]);
}

async function fetchInto(account: FileAccount, shared: Files, { clock, log }: Context): Promise<void> {
  if (isSame(filesOf(account), shared)) return;
  // A folder that old_ca has linked to another CA's must not pass the change on.
  const folder = dirname(account.keyFile);
  if (/^[\w-]+$/.test(linkTarget(folder) ?? '')) await fs.unlink(folder);
  const isKnown = (key: string | undefined): boolean => [undefined, shared.keyFile, shared.nextKeyFile].includes(key);
  if (!isKnown(account.key) || !isKnown(account.nextKey)) {
    const kept = await account.retire(clock.now());
    log.info(`using the account key in the database; this host's is kept as ${kept}`);
  }
  const own = filesOf(account);
  for (const file of ACCOUNT_FILES.filter((name) => own[name] !== shared[name])) {
    const text = shared[file];
    await (text === undefined ? remove(account[file]) : account.write(account[file], text));
  }
}
