// The tables. They go into the first schema of the connection's search_path.
import type { Pool } from 'pg';
import * as v from 'valibot';
import { AcmeError, codeOf, invalidInput } from '../../base/errors.ts';
import type { Sealer } from './sealing.ts';

export const UNDEFINED_TABLE = '42P01';
/** Running hosts of an earlier release stop at a higher one, so raise it only for a change that they cannot work with. */
const VERSION = 1;
const KEY_CHECK = 'key check';

/** In each table whose rows are worked on under a lease. See lease.ts. */
const LEASE_COLUMNS = 'fence bigint, holder integer, leased_at timestamptz, renewed_at timestamptz';

/** Only hosts of commit 17c6337 use the sequence. */
const TABLES = `CREATE SEQUENCE acme_fence;
  CREATE TABLE acme_schema (version integer NOT NULL, key_check text NOT NULL);
  CREATE TABLE acme_certificates (
    name text COLLATE "C" PRIMARY KEY, ${LEASE_COLUMNS}, state text,
    serial text, stamp bigint, has_key boolean, sealed_set text, changed_at timestamptz, changed_by integer,
    sealed_drafts jsonb NOT NULL DEFAULT '{}', sealed_rollover_key text);
  CREATE INDEX acme_certificates_changed_at_idx ON acme_certificates (changed_at);
  CREATE INDEX acme_certificates_serial_idx ON acme_certificates (serial);
  CREATE TABLE acme_retired (serial text PRIMARY KEY, reason text NOT NULL, at timestamptz NOT NULL DEFAULT now());
  CREATE INDEX acme_retired_at_idx ON acme_retired (at);
  CREATE TABLE acme_accounts (name text COLLATE "C" PRIMARY KEY, ${LEASE_COLUMNS}, sealed_files text);
  CREATE TABLE acme_notes (key text COLLATE "C" PRIMARY KEY, value text NOT NULL, expires float8 NOT NULL);
  CREATE INDEX acme_notes_expires_idx ON acme_notes (expires);
  CREATE TABLE acme_agenda (alias text COLLATE "C" PRIMARY KEY, at float8 NOT NULL);
  CREATE INDEX acme_agenda_at_alias_idx ON acme_agenda (at, alias);
  CREATE TABLE acme_hosts (host text PRIMARY KEY, seen_at timestamptz NOT NULL);
  CREATE TABLE acme_copies (
    host text, alias text COLLATE "C", serial text NOT NULL, is_deployed boolean NOT NULL, PRIMARY KEY (host, alias));`;

const SchemaRow = v.optional(v.object({ version: v.number(), key_check: v.string() }));

/** Creates the tables if there are none, and checks that `store_key` is the one that the other hosts have. */
export async function prepareSchema(pool: Pool, sealer: Sealer): Promise<void> {
  const found = (await readSchema(pool)) ?? (await createTables(pool, sealer).then(() => readSchema(pool)));
  if (found?.version !== VERSION) {
    throw new AcmeError('invalid-input', `store: a later version of acme has changed the database's tables`, {
      hint: 'Upgrade acme on this host.',
    });
  }
  if (sealer.tryOpen(KEY_CHECK, found.key_check) !== KEY_CHECK) {
    throw invalidInput('store_key is not the key that this database was set up with', 'Copy it from another host.');
  }
}

async function readSchema(pool: Pool): Promise<v.InferOutput<typeof SchemaRow>> {
  try {
    return v.parse(SchemaRow, (await pool.query('SELECT version, key_check FROM acme_schema')).rows[0]);
  } catch (error) {
    if (codeOf(error) === UNDEFINED_TABLE) return undefined;
    throw error;
  }
}

/** Makes whatever is missing. One message is one transaction, so hosts that start together take turns at the lock. */
export async function createTables(pool: Pool, sealer: Sealer): Promise<void> {
  await pool.query(`SELECT pg_advisory_xact_lock(hashtext('acme_schema'));
    ${TABLES.replace(/CREATE \w+/g, '$& IF NOT EXISTS')}
    INSERT INTO acme_schema SELECT ${VERSION}, '${sealer.seal(KEY_CHECK, KEY_CHECK)}' WHERE NOT EXISTS (TABLE acme_schema)`);
}
