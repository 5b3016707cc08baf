// The statements about certificates. All that hosts share of one is in one row, so that it changes as a whole.
import { randomInt } from 'node:crypto';
import * as v from 'valibot';
import type { SetContents } from '../layout.ts';
import type { Lag } from '../store.ts';
import { type Database, Integer, orUndefined } from './database.ts';
import { IS_FREE, RowLease } from './lease.ts';

const Text = orUndefined(v.string());

const SummaryRow = v.object({
  name: v.string(),
  /** JSON, of the state's shared part. */
  state: Text,
  /** These three are of the live set, and missing if there is none. */
  serial: Text,
  stamp: orUndefined(Integer),
  has_key: orUndefined(v.boolean()),
  sealed_rollover_key: Text,
  /** What this host last reported about its copy. */
  copy_serial: Text,
  is_deployed: orUndefined(v.boolean()),
});

export type Summary = { name: string } & Partial<v.InferOutput<typeof SummaryRow>>;

const ReasonSchema = v.picklist(['replaced', 'revoked', 'key compromised']);
export type Retirement = v.InferOutput<typeof ReasonSchema>;

/** What a certificate is known by in `acme_retired`. */
export interface Identity {
  serial: string;
  keyId?: string;
}

export interface SharedSet {
  serial: string;
  timestamp: number;
  contents: SetContents;
}

const SUMMARY = `SELECT name, state, it.serial, stamp, has_key, sealed_rollover_key, copy.serial AS copy_serial, is_deployed
  FROM acme_certificates it LEFT JOIN acme_copies copy ON copy.host = $1 AND copy.alias = name`;
const IS_LISTED = 'NOT EXISTS (SELECT FROM acme_agenda agenda WHERE agenda.alias = name)';

export class Rows {
  readonly #database: Database;
  readonly #host: string;
  /** Marks this store's changes, so that its watcher passes over them. */
  readonly #id = randomInt(1, 2 ** 31);

  constructor(database: Database, host: string) {
    this.#database = database;
    this.#host = host;
  }

  lease(alias: string): RowLease {
    return new RowLease(this.#database, 'acme_certificates', alias);
  }

  async summary(alias: string): Promise<Summary | undefined> {
    return (await this.#database.rows(SummaryRow, `${SUMMARY} WHERE name = $2`, [this.#host, alias]))[0];
  }

  /** The summaries of all certificates but the on-demand ones. */
  async summaries(): Promise<Map<string, Summary>> {
    const rows = await this.#database.rows(SummaryRow, `${SUMMARY} WHERE ${IS_LISTED}`, [this.#host]);
    return new Map(rows.map((row) => [row.name, row]));
  }

  async liveSet(alias: string): Promise<(SharedSet & { state?: string }) | undefined> {
    const [row] = await this.#database.rows(
      v.object({ serial: v.string(), stamp: Integer, sealed_set: v.string(), state: Text }),
      'SELECT serial, stamp, sealed_set, state FROM acme_certificates WHERE name = $1 AND serial IS NOT NULL',
      [alias],
    );
    const contents = row && this.#database.sealer.openSet(`certificate ${alias}`, row.sealed_set);
    return row && contents && { serial: row.serial, timestamp: row.stamp, contents, state: row.state };
  }

  /** The aliases whose set someone else has changed in the last so many milliseconds, and when. */
  async changesWithin(time: number): Promise<Map<string, string>> {
    const rows = await this.#database.rows(
      v.object({ name: v.string(), at: v.string() }),
      `SELECT name, changed_at::text AS at FROM acme_certificates
        WHERE changed_at > now() - $1 * interval '1 millisecond' AND changed_by <> $2`,
      [time, this.#id],
    );
    return new Map(rows.map(({ name, at }) => [name, at]));
  }

  /** The set, the state and the end of its draft are one write, which only the holder of the lease can make. */
  publish(lease: RowLease, alias: string, { serial, timestamp, contents }: SharedSet, state: string): Promise<void> {
    const sealed = this.#database.sealer.sealSet(`certificate ${alias}`, contents);
    return lease.write(
      `WITH published AS (
          UPDATE acme_certificates SET state = $3, serial = $4, stamp = $5, has_key = $6, sealed_set = $7,
            sealed_drafts = sealed_drafts - $5::bigint::text, changed_at = now(), changed_by = $8
          WHERE name = $1 AND fence = $2 RETURNING name),
        retired AS (
          INSERT INTO acme_retired SELECT serial, 'replaced' FROM acme_certificates JOIN published USING (name)
          WHERE serial <> $4 ON CONFLICT DO NOTHING)
        TABLE published`,
      [state, serial, timestamp, contents['privkey.pem'] !== undefined, sealed, this.#id],
    );
  }

  /** For a host without the lease. False if someone has that, or has changed the state from `before`. */
  swapState(alias: string, before: string | undefined, state: string): Promise<boolean> {
    return this.#database.change(
      `INSERT INTO acme_certificates AS it (name, state) VALUES ($1, $3)
        ON CONFLICT (name) DO UPDATE SET state = $3 WHERE it.state IS NOT DISTINCT FROM $2 AND ${IS_FREE}`,
      [alias, before, state],
    );
  }

  addDraft(lease: RowLease, alias: string, timestamp: number, contents: SetContents): Promise<void> {
    const sealed = this.#database.sealer.sealSet(`draft ${alias} ${timestamp}`, contents);
    return lease.set('sealed_drafts = sealed_drafts || $3', [JSON.stringify({ [timestamp]: sealed })]);
  }

  async draft(alias: string, timestamp: number): Promise<SetContents | undefined> {
    const [row] = await this.#database.rows(
      v.object({ sealed: Text }),
      'SELECT sealed_drafts ->> $2 AS sealed FROM acme_certificates WHERE name = $1',
      [alias, String(timestamp)],
    );
    return row?.sealed ? this.#database.sealer.openSet(`draft ${alias} ${timestamp}`, row.sealed) : undefined;
  }

  keepOnlyDraft(lease: RowLease, timestamp: number | undefined): Promise<void> {
    const kept = 'jsonb_strip_nulls(jsonb_build_object($3::text, sealed_drafts -> $3::text))';
    return lease.set(`sealed_drafts = ${kept}`, [String(timestamp)]);
  }

  rolloverKey({ name, sealed_rollover_key: sealed }: Summary): string | undefined {
    return sealed && this.#database.sealer.open(`rollover key ${name}`, sealed, v.string());
  }

  /** Nothing happens if another host has changed it since `seen`: all must have the same one, which may be pinned. */
  async swapRolloverKey(alias: string, seen: Summary | undefined, pem: string | undefined): Promise<void> {
    await this.#database.change(
      `INSERT INTO acme_certificates AS it (name, sealed_rollover_key) VALUES ($1, $3) ON CONFLICT (name)
        DO UPDATE SET sealed_rollover_key = $3 WHERE it.sealed_rollover_key IS NOT DISTINCT FROM $2`,
      [
        alias,
        seen?.sealed_rollover_key,
        pem && this.#database.sealer.seal(`rollover key ${alias}`, JSON.stringify(pem)),
      ],
    );
  }

  /** Other certificates may have the same key, so a compromised one is retired too, under its id in place of a serial. */
  async revoke({ serial, keyId }: Identity, isKeyCompromised: boolean): Promise<void> {
    await this.#database.change(
      `WITH retired AS (
          INSERT INTO acme_retired AS it SELECT unnest($4::text[]), $2
          ON CONFLICT (serial) DO UPDATE SET reason = $2 WHERE it.reason <> 'key compromised'),
        withdrawn AS (
          UPDATE acme_certificates SET serial = NULL, sealed_set = NULL, changed_at = now(), changed_by = $3
          WHERE serial = $1 RETURNING name)
        TABLE withdrawn`,
      [
        serial,
        isKeyCompromised ? 'key compromised' : 'revoked',
        this.#id,
        isKeyCompromised ? [serial, keyId] : [serial],
      ],
    );
  }

  /** Why the hosts no longer use a certificate that they once had. Its key's reason comes first. */
  async retirement({ serial, keyId }: Identity): Promise<Retirement | undefined> {
    const statement = 'SELECT reason FROM acme_retired WHERE serial IN ($1, $2) ORDER BY serial = $1';
    return (await this.#database.rows(v.object({ reason: ReasonSchema }), statement, [serial, keyId]))[0]?.reason;
  }

  /** False if it has had a set, has a key, or is being worked on. */
  async discard(alias: string): Promise<boolean> {
    await this.#database.change(
      `DELETE FROM acme_certificates it WHERE name = $1
        AND stamp IS NULL AND sealed_drafts = '{}' AND sealed_rollover_key IS NULL AND ${IS_FREE}`,
      [alias],
    );
    return (await this.summary(alias)) === undefined;
  }

  async reportRun(): Promise<void> {
    const statement = 'INSERT INTO acme_hosts VALUES ($1, now()) ON CONFLICT (host) DO UPDATE SET seen_at = now()';
    await this.#database.change(statement, [this.#host]);
  }

  /** A note, so that hosts of an earlier release can go on using the tables. */
  async expectRunWithin(duration: number): Promise<void> {
    await this.#database.change(
      `INSERT INTO acme_notes VALUES ('host ' || $1, $2, extract(epoch FROM now() + interval '2 days') * 1000 + $3::float8)
        ON CONFLICT (key) DO UPDATE SET value = $2, expires = excluded.expires`,
      [this.#host, String(duration), duration],
    );
  }

  async forgetHost(host: string): Promise<void> {
    const copies = 'DELETE FROM acme_copies WHERE host = $1';
    await this.#database.change(`WITH copies AS (${copies}) DELETE FROM acme_hosts WHERE host = $1`, [host]);
  }

  async reportCopy(alias: string, serial: string, isDeployed: boolean): Promise<void> {
    await this.#database.change(
      `INSERT INTO acme_copies VALUES ($1, $2, $3, $4)
        ON CONFLICT (host, alias) DO UPDATE SET serial = $3, is_deployed = $4`,
      [this.#host, alias, serial, isDeployed],
    );
  }

  /** A host that has not run when it said it would is taken to be gone, as a replaced container is. */
  lagging(): Promise<Lag[]> {
    const reason = v.picklist(['not fetched', 'not deployed']);
    return this.#database.rows(
      v.object({ host: v.string(), alias: v.string(), reason, lastSeen: v.number() }),
      `SELECT host, alias, CASE WHEN copy.serial = it.serial THEN 'not deployed' ELSE 'not fetched' END AS reason,
          round(extract(epoch FROM seen_at) * 1000)::float8 AS "lastSeen"
        FROM acme_copies copy JOIN acme_hosts USING (host) JOIN acme_certificates it ON name = alias
          LEFT JOIN acme_notes note ON note.key = 'host ' || host
        WHERE it.serial IS NOT NULL AND (copy.serial <> it.serial OR NOT is_deployed) AND ${IS_LISTED}
          AND seen_at > now() - coalesce(note.value::float8 * interval '1 millisecond', interval '2 days')
        ORDER BY host, alias`,
    );
  }
}
