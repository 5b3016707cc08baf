import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { attempt } from '../../src/base/errors.ts';
import { cleanUpLater, tempFolder } from './programs.ts';

/** Docker mounts it with noexec, where a test's hook could not run. */
const IS_USABLE = / \/dev\/shm tmpfs rw(?!\S*noexec)/.test(attempt(() => readFileSync('/proc/mounts', 'utf8')) ?? '');

/**
 * A temporary folder in memory, where the system has such a place. It is for tests of hundreds of runs, which would
 * wait for the disk at every fsync.
 */
export function memoryFolder(): string {
  if (!IS_USABLE) return tempFolder();
  const folder = mkdtempSync('/dev/shm/rehydrated-');
  cleanUpLater(() => rmSync(folder, { recursive: true, force: true, maxRetries: 3 }));
  return folder;
}
