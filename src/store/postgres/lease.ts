// A lease is the right to change one row, and lasts as long as its holder's heartbeat, by the database's clock. It does
// not depend on a connection, which a pooler may replace at any moment. Taking it gives the row a new fencing token,
// and each of the holder's writes names that, so a write that comes after the lease has passed on changes nothing.
import { randomInt } from 'node:crypto';
import type { Context } from '../../base/context.ts';
import { AcmeError } from '../../base/errors.ts';
import { busy, whenFree } from '../../base/fs/lock.ts';
import { HOUR, SECOND } from '../../base/time.ts';
import type { Database } from './database.ts';

const HEARTBEAT = 5 * SECOND;
/** A holder that takes longer is stuck, so its heartbeat stops. */
const LONGEST_LEASE = 2 * HOUR;

/** Whether nobody has the lease on the row `it`. */
export const IS_FREE = `(it.holder IS NULL
  OR it.renewed_at < now() - interval '30 seconds' OR it.leased_at < now() - interval '2 hours')`;

/**
 * A heartbeat, good for 30 seconds. Hosts of commit 17c6337 write `renewed_at`, and take any lease that has one at once
 * unless its holder has a session lock too. So we leave it empty, and set `leased_at` 30 seconds short of the two hours
 * after which they, like us, take a lease in any case.
 */
const BEAT = "now() - interval '2 hours' + interval '30 seconds'";

export class RowLease {
  /** Known to have passed to someone else. */
  isLost = false;
  readonly #database: Database;
  readonly #table: string;
  readonly #name: string;
  /** Random, since a sequence would hand out the same numbers again after a restore. */
  readonly #fence = randomInt(2 ** 47);

  constructor(database: Database, table: 'acme_certificates' | 'acme_accounts', name: string) {
    this.#database = database;
    this.#table = table;
    this.#name = name;
  }

  /** Runs a task under the lease, and creates the row if need be. `ifBusy` is as for `StoredCertificate.lease`. */
  hold<T>(context: Context, task: () => Promise<T>, ifBusy?: () => T): Promise<T> {
    const use = async (): Promise<T> => {
      const until = performance.now() + LONGEST_LEASE;
      const heartbeat = setInterval(() => performance.now() < until && this.renew().catch(() => {}), HEARTBEAT).unref();
      try {
        return await task();
      } finally {
        clearInterval(heartbeat);
        // If this fails, the lease runs out by itself.
        await this.set('holder = NULL, fence = NULL').catch(() => {});
      }
    };
    return whenFree(() => this.#take(), use, context, ifBusy);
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
    return this.set(`leased_at = ${BEAT}`);
  }

  /** The row has our own token already if the reply to a first try was lost. */
  async #take(): Promise<void> {
    const statement = `INSERT INTO ${this.#table} AS it (name, holder, fence, leased_at) VALUES ($1, 0, $2, ${BEAT})
      ON CONFLICT (name) DO UPDATE SET holder = 0, fence = $2, leased_at = ${BEAT}, renewed_at = NULL
      WHERE ${IS_FREE} OR it.fence = $2`;
    if (!(await this.#database.change(statement, [this.#name, this.#fence])))
      throw busy('another host is working on it');
  }
}
