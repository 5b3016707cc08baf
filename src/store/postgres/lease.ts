// A lease is the right to change one row. Taking it gives the row a new fencing number, and each of the holder's writes
// names that number, so one that comes after the lease has passed on changes nothing. Time is the database's.
import type { Client } from 'pg';
import * as v from 'valibot';
import type { Context } from '../../base/context.ts';
import { AcmeError } from '../../base/errors.ts';
import { busy, whenFree } from '../../base/fs/lock.ts';
import { SECOND } from '../../base/time.ts';
import { type Database, hangUp } from './database.ts';

const HEARTBEAT = 5 * SECOND;
/** The first half of the advisory lock that a holder keeps while it is connected; its id is the second. "acme". */
const PRESENCE = 0x61636d65;

/**
 * Whether nobody has the lease on the row `it`. A holder that is killed loses its connection, and so need not be
 * waited for. After a restart of the database nobody has one, until their next heartbeat.
 */
export const IS_FREE = `(it.holder IS NULL OR it.renewed_at < now() - interval '30 seconds'
  OR it.renewed_at > pg_postmaster_start_time() AND NOT EXISTS (
    SELECT FROM pg_locks WHERE locktype = 'advisory' AND classid = ${PRESENCE} AND objid = it.holder::oid))`;

export type Table = 'acme_certificates' | 'acme_accounts';

export class RowLease {
  /** Known to have passed to someone else. */
  isLost = false;
  readonly #database: Database;
  readonly #table: Table;
  readonly #name: string;
  readonly #fence: string;

  constructor(database: Database, table: Table, name: string, fence: string) {
    this.#database = database;
    this.#table = table;
    this.#name = name;
    this.#fence = fence;
  }

  /** The statement must limit itself to `name = $1 AND fence = $2`; the values are $3 and on. */
  async write(statement: string, values: unknown[] = []): Promise<void> {
    if (await this.#database.change(statement, [this.#name, this.#fence, ...values])) return;
    this.isLost = true;
    throw new AcmeError('locked', 'this run has lost its lease to another host, so it stops here', {
      hint: 'That happens to a host that was paused or cut off for half a minute. The other one carries on.',
    });
  }

  set(assignments: string, values: unknown[] = []): Promise<void> {
    return this.write(`UPDATE ${this.#table} SET ${assignments} WHERE name = $1 AND fence = $2`, values);
  }

  renew(): Promise<void> {
    return this.set('renewed_at = now()');
  }
}

export class Leases {
  readonly #database: Database;
  #presence: Promise<Client> | undefined;
  #users = 0;

  constructor(database: Database) {
    this.#database = database;
  }

  /** Waits for the lease on a row, which it creates if need be. */
  async holding<T>(
    table: Table,
    name: string,
    context: Context,
    task: (lease: RowLease) => Promise<T>,
    ifBusy?: () => T,
  ): Promise<T> {
    this.#users++;
    const use = async (lease: RowLease): Promise<T> => {
      const beat = (): Promise<void> => this.#bePresent().then(() => lease.renew());
      const heartbeat = setInterval(() => beat().catch(() => {}), HEARTBEAT).unref();
      try {
        return await task(lease);
      } finally {
        clearInterval(heartbeat);
        // If this fails, the lease runs out by itself.
        await lease.set('holder = NULL, fence = NULL').catch(() => {});
      }
    };
    return whenFree(() => this.#take(table, name), use, context, ifBusy).finally(() => this.#users--);
  }

  close(): void {
    if (this.#users > 0) return;
    this.#presence?.then(hangUp, () => {});
    this.#presence = undefined;
  }

  async #take(table: Table, name: string): Promise<RowLease> {
    await this.#bePresent();
    const [taken] = await this.#database.rows(
      v.object({ fence: v.string() }),
      `INSERT INTO ${table} AS it (name, holder, fence, leased_at, renewed_at)
          VALUES ($1, $2, nextval('acme_fence'), now(), now())
          ON CONFLICT (name) DO UPDATE SET holder = $2, fence = excluded.fence, leased_at = now(), renewed_at = now()
          WHERE ${IS_FREE} OR it.leased_at < now() - interval '2 hours' RETURNING fence`,
      [name, this.#database.id],
    );
    if (taken) return new RowLease(this.#database, table, name, taken.fence);
    throw busy('another host is working on it');
  }

  #bePresent(): Promise<Client> {
    const forget = (): void => {
      if (this.#presence === presence) this.#presence = undefined;
    };
    const statement = `SELECT pg_advisory_lock_shared(${PRESENCE}, ${this.#database.id})`;
    const presence = this.#presence ?? this.#database.session(statement, forget);
    if (!this.#presence) presence.catch(forget);
    this.#presence = presence;
    return presence;
  }
}
