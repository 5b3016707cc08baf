import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { openReader } from '../../src/store/open.ts';
import { RunLog } from '../../src/store/runs.ts';
import { NAME, site } from '../support/fault-site.ts';
import { validFor, workspace } from '../support/index.ts';

// Users have files like these on disk. A new format gets new fixtures; these stay as they are.
const [STATE, RUNS] = ['state-1', 'runs-1'].map((name) =>
  readFileSync(new URL(`fixtures/${name}.json`, import.meta.url), 'utf8'),
);

test('version 1 of state.json and .runs.json opens with every field', async () => {
  const { folder } = workspace({ 'a.test/state.json': STATE, '.runs.json': RUNS });
  const stored = JSON.parse(STATE);
  const { ocspOwed: _ocsp, reloadOwed: _reload, ...live } = stored.live;
  const steps = ['ocsp', 'reload'].map((kind) => ({ kind, fingerprint: kind, outcome: 'owed' }));
  expect((await openReader(folder).peek('a.test')).state).toEqual({ ...stored, live: { ...live, steps } });
  expect(new RunLog(folder).jobs()).toEqual(JSON.parse(RUNS).jobs);
});

test.each([
  ['empty', ''],
  ['cut short', STATE.slice(0, 300)],
  ['zeroed', '\0'.repeat(4096)],
  ['of the wrong shape', '{"version":1,"live":7,"jobs":[]}'],
  ['from a later version', '{"version":2}'],
])('state that is %s costs no certificate', async (_, text) => {
  const user = await site();
  await user.renewed();
  user.write({ [`certs/${NAME}/state.json`]: text, 'certs/.runs.json': text });
  expect(await user.renewed()).toContain('not due');
  expect(JSON.parse(user.read(`certs/${NAME}/state.json`)).version).toBe(1);
});

test.each([
  ['state.json', 1],
  ['.runs.json', 1],
  [`${NAME}/privkey.pem`, 2],
])('a bad block under %s does not stop the run', async (file, certificates) => {
  const user = await site();
  await user.renewed();
  expect((await user.begin([], { BAD_BLOCK: file }).exited).code).toBe(0);
  expect([user.ca.certificates.length, await user.verdict()]).toEqual([certificates, validFor(NAME)]);
});
