// Notices that the database has lost something: it came back empty, from a backup, or from a replica that lagged.
import { randomUUID } from 'node:crypto';
import * as v from 'valibot';
import type { Context } from '../../base/context.ts';
import { HOUR, SECOND } from '../../base/time.ts';
import type { Notes } from '../store.ts';
import type { Database } from './database.ts';

const INTERVAL = 3 * SECOND;

/** A table that is emptied, or dropped and made again, gets a new file. */
const TABLE_FILES = `SELECT concat_ws(' ', pg_relation_filenode('acme_certificates'), pg_relation_filenode('acme_accounts'),
  pg_relation_filenode('acme_agenda')) AS files`;

/**
 * Calls `uploadAgain` whenever something may be lost, until the context's signal fires. It counts upwards in a note, so
 * a database that has gone back in time has too low a number. An outage may hide the loss of the last seconds, and
 * nothing shows a row that was deleted by hand, so it also calls after each outage, and once an hour.
 */
export async function watchForLoss(
  database: Database,
  notes: Notes,
  uploadAgain: () => Promise<void>,
  { log, signal }: Context,
): Promise<void> {
  const key = `witness ${randomUUID()}`;
  let [count, uploadAt] = [0, performance.now() + HOUR];
  let knownFiles: string | undefined;
  const look = async (): Promise<void> => {
    if (signal?.aborted) return;
    try {
      const [row] = await database.rows(v.object({ files: v.string() }), TABLE_FILES);
      let isLost = knownFiles !== undefined && knownFiles !== row?.files;
      await notes.update(key, (stored) => {
        isLost ||= Number(stored ?? 0) < count;
        return { value: count + 1, expires: Date.now() + HOUR };
      });
      [count, knownFiles] = [count + 1, row?.files];
      if (isLost) log.warn('the database (store) may have lost data, so this host uploads what it lacks');
      if (isLost || performance.now() >= uploadAt) {
        await uploadAgain();
        uploadAt = performance.now() + HOUR;
      }
    } catch (error) {
      // The watcher of changes warns of an outage.
      log.debug(log.describe(error));
      uploadAt = 0;
    }
    setTimeout(look, INTERVAL).unref();
  };
  await look();
}
