// The connections to PostgreSQL. Each statement stands alone, with no transaction or session around it. So a pooler may
// hand each to another server connection, and a host that is paused never holds up the others.
import pg from 'pg';
import * as v from 'valibot';
import { cached, Semaphore } from '../../base/concurrency.ts';
import { AcmeError, codeOf, messageOf } from '../../base/errors.ts';
import { SECOND } from '../../base/time.ts';
import { serversOf } from './connection.ts';
import { createTables, prepareSchema, UNDEFINED_TABLE } from './schema.ts';
import { Sealer } from './sealing.ts';

/** One short of the four that we promise, since a connection that is being replaced still counts for a moment. */
const POOL_SIZE = 3;
/** Behind a pooler in session mode, an idle connection keeps another host waiting. A watcher's is never idle so long. */
const IDLE_TIMEOUT = 2 * SECOND;
/** After a failure to connect that took as long, others fail at once, so that 1,000 certificates do not each wait. */
const SLOW_FAILURE = 2 * SECOND;

/** `pg` gives a bigint as text. */
export const Integer = v.pipe(v.string(), v.transform(Number));

export function orUndefined<T>(schema: v.GenericSchema<unknown, T>): v.GenericSchema<unknown, T | undefined> {
  return v.pipe(
    v.nullable(schema),
    v.transform((value) => value ?? undefined),
  );
}

const databases = new Map<string, Database>();

/** A manager has several stores open at a time, and all of them share these connections. */
export function databaseAt(url: string, key: string | undefined): Database {
  return cached(databases, `${key} ${url}`, () => new Database(url, new Sealer(key)));
}

export class Database {
  readonly sealer: Sealer;
  readonly #url: string;
  /** The pool has a queue too, but would count the time in it as time taken to connect. */
  readonly #turns = new Semaphore(POOL_SIZE);
  #pool: Promise<pg.Pool> | undefined;
  #outage: { error: AcmeError; until: number } | undefined;
  #users = 0;

  constructor(url: string, sealer: Sealer) {
    this.#url = url;
    this.sealer = sealer;
  }

  async rows<T>(schema: v.GenericSchema<unknown, T>, text: string, values: unknown[] = []): Promise<T[]> {
    const { rows } = await this.#using((pool) => pool.query(text, values));
    return rows.map((row) => v.parse(schema, row));
  }

  /** Whether it touched any row. It may be sent twice, if the connection breaks before the reply. */
  async change(text: string, values: unknown[]): Promise<boolean> {
    return ((await this.#using((pool) => pool.query(text, values))).rowCount ?? 0) > 0;
  }

  /** Checks again what connecting has checked, since a later version may have changed the tables meanwhile. */
  async checkSchema(): Promise<void> {
    if (this.#pool) await this.#using((pool) => prepareSchema(pool, this.sealer));
  }

  /** `close` does nothing until the signal fires. */
  keepOpen(signal: AbortSignal | undefined): void {
    if (!signal?.aborted) this.#users++;
    signal?.addEventListener('abort', () => this.#users--, { once: true });
  }

  /** A later query connects again. If someone is using them, the connections end once they have been idle. */
  async close(): Promise<void> {
    if (this.#users > 0) return;
    this.#outage = undefined;
    await this.#disconnect(this.#pool);
  }

  #using<T>(task: (pool: pg.Pool) => Promise<T>): Promise<T> {
    this.#users++;
    return this.#turns.run(() => this.#attempt(task, true)).finally(() => this.#users--);
  }

  async #attempt<T>(task: (pool: pg.Pool) => Promise<T>, mayRetry: boolean): Promise<T> {
    const began = performance.now();
    if (this.#outage && began < this.#outage.until) throw this.#outage.error;
    const wasConnected = this.#pool !== undefined;
    this.#pool ??= this.#connect();
    const connecting = this.#pool;
    let pool: pg.Pool | undefined;
    try {
      pool = await connecting;
      return await task(pool).catch(async (error: unknown) => {
        if (!pool || codeOf(error) !== UNDEFINED_TABLE) throw error;
        await createTables(pool, this.sealer);
        return task(pool);
      });
    } catch (cause) {
      const [error, now] = [describe(cause), performance.now()];
      if (!pool || error.code === 'unreachable') void this.#disconnect(connecting);
      if (error.code !== 'unreachable') throw error;
      if (now - began > SLOW_FAILURE) this.#outage = { error, until: 2 * now - began };
      // A pooler has dropped the connection, or another server of the URL has taken over.
      else if (mayRetry && wasConnected) return this.#attempt(task, false);
      throw error;
    }
  }

  /** As psql does, it goes on to the next server only if one is unavailable, and not if it refuses the password. */
  async #connect(): Promise<pg.Pool> {
    let failure: unknown;
    for (const { ways, mustBePrimary } of serversOf(this.#url)) {
      for (const way of ways) {
        const options = { ...way, max: POOL_SIZE, idleTimeoutMillis: IDLE_TIMEOUT, allowExitOnIdle: true };
        // An idle connection that breaks is dropped by the pool, and the next query makes another.
        const pool = new pg.Pool(options).on('error', () => {});
        try {
          const { rows } = mustBePrimary ? await pool.query('SHOW transaction_read_only') : { rows: [] };
          if (rows[0]?.transaction_read_only === 'on') throw new Error('the server is read-only');
          await prepareSchema(pool, this.sealer);
          return pool;
        } catch (error) {
          await pool.end();
          failure = error;
          if (/does not support SSL/.test(messageOf(error)) || codeOf(error) === NOT_AUTHORIZED) continue;
          if (describe(error).code !== 'unreachable') throw error;
          break;
        }
      }
    }
    throw failure;
  }

  /** Queries that are under way finish first. */
  async #disconnect(connecting: Promise<pg.Pool> | undefined): Promise<void> {
    if (connecting !== this.#pool) return;
    this.#pool = undefined;
    await connecting?.then((pool) => pool.end()).catch(() => {});
  }
}

/** pg_hba.conf has no line for this kind of connection. */
const NOT_AUTHORIZED = '28000';
/** SQLSTATEs: a lost connection, a lack of resources, a server that is stopping or starting, or has become a standby. */
const TRANSIENT = /^(08|53|57|25006)/;

/** No message has the URL in it, which is a secret. */
function describe(cause: unknown): AcmeError {
  if (cause instanceof AcmeError) return cause;
  const reason = messageOf(cause) || codeOf(cause);
  if (cause instanceof pg.DatabaseError && !TRANSIENT.test(cause.code ?? '')) {
    return new AcmeError('system', `the database (store) refuses: ${reason}`, { cause });
  }
  const hint = "This host's files stay as they are, and nothing is ordered until it is back.";
  return new AcmeError('unreachable', `cannot reach the database (store): ${reason}`, { hint, cause });
}
