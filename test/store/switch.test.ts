import { readdirSync, readlinkSync, watch } from 'node:fs';
import { join } from 'node:path';
import { Worker } from 'node:worker_threads';
import { expect, test } from 'vitest';
import { cleanUp } from '../../src/store/files/archive.ts';
import { NAME } from '../support/fault-site.ts';
import { cleanUpLater, installed, outputOf, until, type Workspace, workspace } from '../support/index.ts';
import { context, FOLDER, issue, newSet, PEMS, storeIn, type TestSet, THEN } from './driver.ts';
import { pemsIn, served, snapshotsOf } from './snapshots.ts';

const NAMES = [...PEMS, 'combined.pem'];
const combined = (set: TestSet) => ({ ...set, 'combined.pem': set['fullchain.pem'] + set['privkey.pem'] });

async function renew(folder: string, set: TestSet, now = THEN + 1000) {
  const store = storeIn(folder);
  await issue(await store.open(NAME, {}, context), set, now);
  await store.close();
}

async function reopen(folder: string) {
  const store = storeIn(folder);
  const stored = await store.open(NAME, {}, context);
  await store.close();
  return stored;
}

/** Each lays out what is there before, and returns the next set. */
const SCENARIOS: Record<string, (home: Workspace) => Promise<TestSet>> = {
  'a first set': async (home) => {
    home.mkdir(FOLDER);
    return newSet();
  },
  'a renewal that drops a format': async (home) => {
    await renew(home.folder, combined(newSet()), THEN);
    return newSet();
  },
  'a renewal that keeps the key': async (home) => {
    await renew(home.folder, combined(newSet()), THEN);
    return combined(newSet(home.read(`${FOLDER}/privkey.pem`)));
  },
  'a renewal of plain files': async (home) => {
    const set = newSet();
    home.write(Object.fromEntries(PEMS.map((name) => [`${FOLDER}/${name}`, set[name]])));
    return newSet();
  },
};

async function sweep(scenario: string) {
  const home = workspace();
  const next: Record<string, string> & TestSet = await SCENARIOS[scenario](home);
  const [old, pems] = [served(home.path(FOLDER), NAMES), pemsIn(home.folder)];
  const snapshots = await snapshotsOf(home.folder, () => renew(home.folder, next));
  return { old, pems, next, fresh: NAMES.map((name) => next[name]), snapshots };
}

test.each(Object.keys(SCENARIOS))('a kill at any step of %s leaves one whole set, and loses no key', async (name) => {
  const { old, pems, next, fresh, snapshots } = await sweep(name);
  const outcomes = new Set<boolean>();
  for (const { step, folder } of snapshots) {
    const certs = join(folder, FOLDER);
    const found = served(certs, NAMES);
    const isNew = found[1] === next['cert.pem'];
    outcomes.add(isNew);
    expect(found, step).toEqual(isNew ? fresh : old);

    const stored = await reopen(folder);
    expect(served(certs, NAMES), step).toEqual(found);
    const { order, live } = stored.state;
    const hidden = readdirSync(certs).filter((entry) => entry.startsWith('.') && !(order && entry.endsWith('.draft')));
    expect(hidden, step).toEqual([]);
    expect(pemsIn(certs), step).toEqual(expect.arrayContaining(order ? [...pems, next['privkey.pem']] : pems));
    // The next run knows that the new set is live, and so owes its deploy.
    if (isNew) expect((await stored.folder.inspect()).timestamp, step).toBe(order?.timestamp ?? live?.deployOwed);
  }
  expect([snapshots.length > 40, outcomes.size]).toEqual([true, 2]);
});

test.skipIf(!installed('dehydrated'))("an interrupted switch survives our cleanup and dehydrated's", async () => {
  const { snapshots } = await sweep('a renewal that drops a format');
  const isMidway = (folder: string) => readlinkSync(join(folder, FOLDER, 'cert.pem')).startsWith('.switch');
  const midway = snapshots.map(({ folder }) => folder).filter(isMidway);
  for (const folder of [midway[0], midway[midway.length - 1]]) {
    const set = served(join(folder, FOLDER), PEMS);
    expect(await cleanUp(join(folder, 'certs'), undefined)).toEqual([]);
    const config = workspace({ config: `BASEDIR=${folder}\nCA=http://127.0.0.1:1/directory\nWELLKNOWN=.\n` });
    expect(await outputOf('dehydrated', ['-f', config.path('config'), '--cleanup-delete'])).toContain('Deleting');
    expect(served(join(folder, FOLDER), PEMS)).toEqual(set);
    await reopen(folder);
    expect(served(join(folder, FOLDER), PEMS)).toEqual(set);
  }
});

test('a watcher of the folder hears of each name', async () => {
  const home = workspace();
  await renew(home.folder, newSet(), THEN);
  const heard = new Set<unknown>();
  const watcher = watch(home.path(FOLDER), (_, name) => heard.add(name));
  cleanUpLater(() => watcher.close());
  await renew(home.folder, newSet());
  await until(() => PEMS.every((name) => heard.has(name)));
  expect([...heard]).toEqual(expect.arrayContaining([...PEMS]));
});

test('a reader in a tight loop never finds a name missing, nor a key from another set', async () => {
  const home = workspace();
  const numbered = (number: number) => ({ ...newSet(), 'privkey.pem': `${number}`, 'fullchain.pem': `${number}` });
  await renew(home.folder, numbered(0), THEN);
  const reader = new Worker(
    `const { readFileSync } = require('node:fs');
    const { parentPort, workerData } = require('node:worker_threads');
    parentPort.postMessage('reading');
    let [latest, faults] = [0, []];
    while (latest < 8) for (const name of ['privkey.pem', 'fullchain.pem']) {
      const number = Number(readFileSync(workerData + '/' + name, 'utf8'));
      if (number < latest) faults.push(name + ' was still ' + number);
      latest = number;
    }
    parentPort.postMessage(faults);`,
    { eval: true, workerData: home.path(FOLDER) },
  );
  cleanUpLater(() => reader.terminate());
  const messages: unknown[] = [];
  reader.on('message', (message) => messages.push(message)).on('error', (error) => messages.push(error));
  await until(() => messages.length > 0);
  const store = storeIn(home.folder);
  const stored = await store.open(NAME, {}, context);
  for (let number = 1; number <= 8; number++) await issue(stored, numbered(number), THEN);
  await until(() => messages.length > 1);
  expect(messages).toEqual(['reading', []]);
});
