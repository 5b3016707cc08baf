import { rmSync, utimesSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';
import { describe, expect, test } from 'vitest';
import { thisProcess } from '../../src/base/fs/lock-owner.ts';
import { factsOfProcess, readProc } from '../../src/base/processes.ts';
import { HOUR } from '../../src/base/time.ts';
import { type Site, site } from '../support/fault-site.ts';
import { cleanUpLater, installed, PROJECT, start, until, workspace } from '../support/index.ts';
import { context, storeIn } from './driver.ts';

const LOCKED = { code: 1, stderr: expect.stringContaining('another run is in progress') };
/** Holds whoever has the lock until the file "go" exists. */
const GATE = 'if [ "$1" = startup_hook ]; then until [ -e go ] || [ ! -e hook.sh ]; do sleep 0.1; done; fi';

const owner = (fields: object) => JSON.stringify({ ...thisProcess(), ...fields });
const DEAD = owner({ started: '1' });

function leaveLock(user: Site, content: string, age: number) {
  const time = new Date(Date.now() - age);
  utimesSync(user.write({ lock: content }).path('lock'), time, time);
}

test.each([
  ['no lock', {}],
  ["a dead owner's lock", { lock: DEAD }],
  ['a takeover that died halfway', { lock: DEAD, 'lock.takeover': DEAD }],
])('of six runs that find %s, one acts', async (_, files) => {
  const user = (await site()).write(files);
  const hook = user.tracingHook(GATE);
  user.set({ hook: hook.path });
  const runs = Array.from({ length: 6 }, () => user.begin());
  await until(() => runs.filter((run) => !run.running()).length + hook.calls('startup_hook').length === 6);
  user.write({ go: '' });
  const results = await Promise.all(runs.map(({ exited }) => exited));
  expect(results.filter(({ code }) => code !== 0)).toMatchObject(Array(5).fill(LOCKED));
  expect([user.ca.orders.length, user.list().filter((name) => name.includes('lock'))]).toEqual([1, []]);
});

test.each([
  ['a process whose id has been reused', DEAD, 0],
  ['an earlier boot', owner({ boot: 'earlier' }), 0],
  ['a container that has stopped touching it', owner({ host: 'elsewhere' }), HOUR],
  ['a dehydrated that is gone', 'Tue Mar  3 03:00:01 UTC 2026\n', 1000 * HOUR],
  ['a power cut, which left it empty', '', 1000 * HOUR],
])('the lock of %s is taken over', async (_, content, age) => {
  const user = await site();
  leaveLock(user, content, age);
  expect(await user.renewed()).toContain('took over');
  expect(user.exists('lock')).toBe(false);
});

test.each([
  ['a living process, however old', owner({}), 1000 * HOUR],
  ['a container that touches it', owner({ host: 'elsewhere' }), 0],
])('the lock of %s is respected', async (_, content, age) => {
  const user = await site();
  leaveLock(user, content, age);
  expect(await user.renew()).toMatchObject(LOCKED);
  expect([user.read('lock'), user.ca.requests]).toEqual([content, []]);
});

describe('a run that is locked out', () => {
  test('is told if the holder is suspended, or has taken hours', async () => {
    const [user, holder] = [await site(), start('sleep', ['600'])];
    const started = factsOfProcess(holder.pid)?.started;
    const store = storeIn(user.folder);
    const outcome = (fields: object) => {
      leaveLock(user, owner({ pid: holder.pid, started, since: Date.now(), ...fields }), 0);
      return store
        .lock(context, async () => {})
        .catch(({ message, retryAt }) => [message.split(', and ')[1], !!retryAt]);
    };
    expect(await outcome({})).toEqual([undefined, true]);
    expect(await outcome({ since: Date.now() - 3 * HOUR })).toEqual(['has held it for 3 hours', false]);
    holder.kill('SIGSTOP');
    cleanUpLater(() => holder.kill('SIGKILL'));
    await until(() => readProc(`${holder.pid}/stat`)?.includes(') T '));
    expect(await outcome({})).toEqual(['is suspended or stuck', false]);
  });

  test('may be one with another base folder, unless it has a suffix or takes no lock', async () => {
    const [first, second] = [workspace(), workspace()];
    const attempt = (settings: object) =>
      storeIn(second.folder, { certsDir: first.path('certs'), ...settings }).lock(context, async () => 'ran');
    await storeIn(first.folder).lock(context, async () => {
      await expect(attempt({})).rejects.toMatchObject({ code: 'locked' });
      expect([await attempt({ lockSuffix: 'x' }), await attempt({ lock: false })]).toEqual(['ran', 'ran']);
    });
    expect([await attempt({}), first.list(), second.list()]).toEqual(['ran', [], []]);
  });
});

test.each<[string, (user: Site) => void]>([
  ['the user has deleted', (user) => rmSync(user.path('lock'))],
  [
    'has gone stale',
    (user) => leaveLock(user, user.read('lock').replace(/"host":"[^"]*"/, '"host":"elsewhere"'), HOUR),
  ],
])('a paused run whose lock %s holds nobody up, and wakes to finalize nothing', async (_, lose) => {
  const user = await site();
  const hook = user.tracingHook('[ "$1" != clean_challenge ] || [ -e once ] || { touch once; kill -STOP $PPID; }');
  const paused = user.set({ hook: hook.path }).begin();
  cleanUpLater(() => paused.kill('SIGCONT'));
  await until(() => readProc(`${paused.pid}/stat`)?.includes(') T '));
  lose(user);
  await user.renewed();
  paused.kill('SIGCONT');
  expect(await paused.exited).toMatchObject({ code: 1, stderr: expect.stringContaining('has lost the lock') });
  expect([user.ca.certificates.length, await user.renewed()]).toEqual([1, expect.stringContaining('not due')]);
});

test('a process that runs out of descriptors while unlocking locks out neither itself nor others', async () => {
  const home = workspace();
  const module = home.path('store.mjs');
  const entryPoints = [join(PROJECT, 'src/store/files/file-store.ts')];
  await build({ entryPoints, outfile: module, bundle: true, platform: 'node', format: 'esm' });
  const script = `import { closeSync, existsSync, openSync } from 'node:fs';
    import { FileStore } from '${module}';
    const [store, context] = [new FileStore({ lock: true, lockFile: 'lock', certsDir: 'certs' }), { log: { info() {} } }];
    async function starved() {
      const taken = [];
      await store.lock(context, async () => { try { for (;;) taken.push(openSync('/dev/null')); } catch {} });
      taken.forEach((descriptor) => closeSync(descriptor));
      console.log(existsSync('lock'));
    }
    await starved();
    await starved();
    while (existsSync('lock') || existsSync('certs/.lock')) await new Promise((resolve) => setTimeout(resolve, 100));`;
  const limited = ['-c', 'ulimit -n 100; exec "$0" run.mjs', process.execPath];
  expect(await home.write({ 'run.mjs': script }).run('sh', limited)).toMatchObject({ code: 0, stdout: 'true\ntrue\n' });
});

describe.skipIf(!installed('dehydrated'))('dehydrated', () => {
  async function shared() {
    const user = await site();
    const hook = user.tracingHook(GATE);
    user.write({ config: `CA=${user.ca.directoryUrl}\nWELLKNOWN=${user.path('www')}\n` });
    const dehydrated = () => start('dehydrated', ['-c', '-f', user.path('config')], { cwd: user.folder });
    return { user, hook, dehydrated };
  }

  test('keeps us out while it runs', async () => {
    const { user, dehydrated } = await shared();
    user.ca.inject('directory', { delay: Infinity });
    const other = dehydrated();
    await until(() => user.ca.requests.length > 0);
    const result = await user.renew();
    await user.ca.stop();
    await other.exited;
    expect(result).toMatchObject({ code: 1, stderr: expect.stringContaining('dehydrated (process') });
  });

  test('is kept out while we run', async () => {
    const { user, hook, dehydrated } = await shared();
    const ours = user.set({ hook: hook.path }).begin();
    await until(() => hook.calls('startup_hook').length > 0);
    expect(await dehydrated().exited).toMatchObject({ code: 1, stderr: expect.stringContaining('Lock file') });
    user.write({ go: '' });
    expect((await ours.exited).code).toBe(0);
  });
});
