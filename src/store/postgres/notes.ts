import * as v from 'valibot';
import { KeyedQueue } from '../../base/concurrency.ts';
import { HOUR } from '../../base/time.ts';
import type { Note, Notes } from '../store.ts';
import type { Database } from './database.ts';

const NoteRow = v.object({ key: v.string(), value: v.string() });

export class PostgresNotes implements Notes {
  readonly #database: Database;
  readonly #turns = new KeyedQueue();
  #nextSweep = 0;

  constructor(database: Database) {
    this.#database = database;
  }

  async clockOffset(): Promise<number> {
    const statement = 'SELECT round(extract(epoch FROM clock_timestamp()) * 1000)::float8 AS now';
    const [row] = await this.#database.rows(v.object({ now: v.number() }), statement);
    return row ? row.now - Date.now() : 0;
  }

  async get(key: string): Promise<unknown> {
    const text = await this.#read(key);
    return text && JSON.parse(text);
  }

  async list(prefix: string): Promise<Map<string, unknown>> {
    const statement = 'SELECT key, value FROM acme_notes WHERE key >= $1 AND key < $2';
    const rows = await this.#database.rows(NoteRow, statement, [escaped(prefix), `${escaped(prefix)}\u{10ffff}`]);
    return new Map(rows.map(({ key, value }) => [key.replaceAll(NUL, '\0'), JSON.parse(value)]));
  }

  /** If another host writes between our read and our write, `change` is asked again. */
  update(key: string, change: (value: unknown) => Note | undefined): Promise<void> {
    return this.#turns.run([key], async () => {
      await this.#sweep();
      for (;;) {
        const before = await this.#read(key);
        if (await this.#swap(escaped(key), before, change(before && JSON.parse(before)))) return;
      }
    });
  }

  async #read(key: string): Promise<string | undefined> {
    const statement = 'SELECT key, value FROM acme_notes WHERE key = $1';
    return (await this.#database.rows(NoteRow, statement, [escaped(key)]))[0]?.value;
  }

  async #swap(key: string, before: string | undefined, note: Note | undefined): Promise<boolean> {
    const database = this.#database;
    if (!note) {
      return (
        before === undefined || database.change('DELETE FROM acme_notes WHERE key = $1 AND value = $2', [key, before])
      );
    }
    const values = [key, JSON.stringify(note.value ?? null), note.expires];
    return before === undefined
      ? database.change('INSERT INTO acme_notes VALUES ($1, $2, $3) ON CONFLICT DO NOTHING', values)
      : database.change('UPDATE acme_notes SET value = $2, expires = $3 WHERE key = $1 AND value = $4', [
          ...values,
          before,
        ]);
  }

  /** Only what has expired by our clock and by the database's, in case one of them is wrong. */
  async #sweep(): Promise<void> {
    if (performance.now() < this.#nextSweep) return;
    this.#nextSweep = performance.now() + HOUR;
    await this.#database.change(
      `WITH forgotten AS (DELETE FROM acme_retired WHERE at < now() - interval '400 days')
        DELETE FROM acme_notes WHERE expires < least($1, extract(epoch FROM now())::float8 * 1000)`,
      [Date.now()],
    );
  }
}

/** PostgreSQL's text cannot hold a NUL, and a key can come from a request. This stands for one. */
const NUL = '\u{10fffe}';

function escaped(key: string): string {
  return key.replaceAll('\0', NUL);
}
