// A key must survive a power cut, and be read by nobody else. No test can cut the power, so these watch the calls.
import { promises as fs, readlinkSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Sealer } from '../../src/store/postgres/sealing.ts';
import { NAME, newKey } from '../support/fault-site.ts';
import { workspace } from '../support/index.ts';
import { context, newSet, storeIn } from './driver.ts';

/** Returns a function that tells whether a file's content and its name have both been sent to the disk. */
async function watchSyncs() {
  const handle = await fs.open(import.meta.filename);
  const prototype = Object.getPrototypeOf(handle);
  await handle.close();
  const [contents, names] = [new Set<number>(), new Set<string>()];
  const { sync } = prototype;
  const spy = vi.spyOn(prototype, 'sync').mockImplementation(async function () {
    const path = readlinkSync(`/proc/self/fd/${this.fd}`);
    if (statSync(path).isFile()) contents.add(statSync(path).ino);
    else for (const name of await fs.readdir(path)) names.add(`${path}/${name}`);
    return sync.call(this);
  });
  onTestFinished(() => spy.mockRestore());
  return (file: string) => ({ content: contents.has(statSync(file).ino), name: names.has(file) });
}

const DURABLE = { content: true, name: true };

describe.skipIf(process.platform !== 'linux')('on the disk', () => {
  test('a key is there before its order is placed, and a set before it goes live', async () => {
    const synced = await watchSyncs();
    const certificate = await storeIn(workspace().folder).open(NAME, {}, context);
    const { paths } = certificate.folder;
    const { 'privkey.pem': key, ...rest } = newSet();
    await certificate.lease(context, async (lease) => {
      const timestamp = await lease.draft({ 'privkey.pem': key }, Date.now());
      expect(synced(paths.draft('privkey.pem', timestamp))).toEqual(DURABLE);
      expect(statSync(paths.draft('privkey.pem', timestamp)).mode & 0o777).toBe(0o600);
      await lease.stage(timestamp, rest);
      expect(synced(paths.stamped('privkey.pem', timestamp))).toEqual(DURABLE);
      expect(synced(paths.stamped('fullchain.pem', timestamp))).toEqual(DURABLE);
    });
  });

  test('a key that is rescued from a copy is there, and private, before the copy is replaced', async () => {
    const synced = await watchSyncs();
    const { folder } = await storeIn(workspace().folder).open(NAME, {}, context);
    await folder.create();
    const file = await folder.keepKey(newKey(), Date.now());
    expect(dirname(file)).toBe(folder.paths.folder);
    expect(synced(file)).toEqual(DURABLE);
    expect(statSync(file).mode & 0o777).toBe(0o600);
  });
});

describe('in the database', () => {
  const sealer = new Sealer('ab'.repeat(32));

  test('a key opens only under the alias that it was sealed for', () => {
    expect(sealer.tryOpen('a', sealer.seal('a', 'key'))).toBe('key');
    expect(sealer.tryOpen('b', sealer.seal('a', 'key'))).toBeUndefined();
  });

  test('no nonce is used twice', () => {
    expect(sealer.seal('a', 'key').slice(0, 16)).not.toBe(sealer.seal('a', 'key').slice(0, 16));
  });
});
