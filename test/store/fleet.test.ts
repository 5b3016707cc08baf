// Several hosts, each a folder with the built command, on one PostgreSQL and one CA.
import { readFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { beforeAll, describe, expect, test } from 'vitest';
import { DAY } from '../../src/base/time.ts';
import { NAME, Site, startCa } from '../support/fault-site.ts';
import { cleanUpLater, freePort, until, validFor } from '../support/index.ts';
import { hasPostgres, PASSWORD, type Postgres, startPostgres } from '../support/postgres.ts';
import { FOLDER, PEMS } from './driver.ts';
import { served } from './snapshots.ts';

const CLEAN = { code: 0, stderr: '' };

describe.skipIf(!hasPostgres())('hosts with one store', () => {
  let postgres: Postgres;

  beforeAll(async () => {
    postgres = await startPostgres();
  });

  async function fleet(names = [NAME]) {
    const [ca, database] = await Promise.all([startCa(), postgres.create()]);
    const host = (settings: object = {}, script = '') => {
      const site = new Site(ca, { ...database.config, account_key_algo: 'prime256v1', ...settings });
      const hook = site.tracingHook(script);
      site.set({ hook: hook.path }).write({ 'domains.txt': names.join('\n') });
      return Object.assign(site, {
        hook,
        deployed: () =>
          hook
            .calls('deploy_cert')
            .map(([, name]) => name)
            .sort(),
      });
    };
    return { ca, database, host };
  }

  test('three at once order each certificate once and all deploy it; a fourth gets everything with no order', async () => {
    const names = [NAME, 'b.test', 'c.test'];
    const { ca, host } = await fleet(names);
    const hosts = [host(), host(), host()];
    expect(await Promise.all(hosts.map((site) => site.renew()))).toMatchObject([CLEAN, CLEAN, CLEAN]);
    expect([ca.accounts.length, ca.orders.length, ca.certificates.length]).toEqual([1, 3, 3]);

    const fourth = host({ formats: ['combined'] });
    expect(await fourth.renew()).toMatchObject(CLEAN);
    for (const site of [...hosts, fourth]) expect([site.deployed(), site.liveIndex() >= 0]).toEqual([names, true]);
    expect([await fourth.verdict(), fourth.exists(`${FOLDER}/combined.pem`)]).toEqual([validFor(NAME), true]);

    // Without `store`, its tree is whole: it renews with the same account.
    expect(await fourth.set({ store: undefined, store_key: undefined }).renewed()).toContain('not due');
    await fourth.write({ 'domains.txt': NAME }).renewed('--force');
    expect([ca.accounts.length, ca.orders.length]).toEqual([1, 4]);
  });

  test('three daemons at once order each certificate once, and all deploy it in one run', async () => {
    const names = [NAME, 'b.test'];
    const { ca, host } = await fleet(names);
    const hosts = [host(), host(), host()];
    for (const site of hosts) site.start(['daemon']);
    await until(() => hosts.every(({ hook }) => hook.calls('exit_hook').length > 0));
    expect([ca.orders.length, ...hosts.map((site) => site.deployed())]).toEqual([2, names, names, names]);

    // Changes are heard of in order, so by this one's deploy any run for the earlier ones has happened.
    await host().write({ 'domains.txt': NAME }).renewed('--force');
    await until(() => hosts.every((site) => site.deployed().length === 3));
    const calls = hosts.map(({ hook }) => [hook.calls('startup_hook').length, hook.calls('unchanged_cert').length]);
    expect([ca.orders.length, calls]).toEqual([3, Array(3).fill([2, 0])]);
  });

  test("a daemon answers another host's challenge, and deploys its certificate with no order of its own", async () => {
    const { ca, host } = await fleet();
    const [front, back] = [await freePort(), await freePort()];
    // As a load balancer that sends the CA to the daemon every time.
    ca.configure({ skipValidation: false, reuseAuthorizations: false, httpPort: front });
    const [serving, renewing] = [front, back].map((port) =>
      host({ wellknown: undefined, listen: `127.0.0.1:${port}` }),
    );
    serving.start(['daemon']);
    await until(() => serving.deployed().length === 1);
    await renewing.renewed('--force');
    await until(() => serving.deployed().length === 2);
    expect([ca.orders.length, serving.liveIndex(), renewing.liveIndex()]).toEqual([2, 1, 1]);
  });

  test("dehydrated's tree is uploaded with no reissue; a revocation on one host is renewed by another", async () => {
    const { ca, host } = await fleet();
    const [first, second] = [host(), host()];
    first.inherit(DAY);
    for (const site of [first, second]) await site.renewed();
    expect([ca.orders.length, second.liveIndex(), first.deployed(), second.deployed()]).toEqual([0, 0, [], [NAME]]);

    await first.renewed('--force');
    expect(await first.acme(['revoke', `${FOLDER}/cert.pem`])).toMatchObject(CLEAN);
    for (const site of [first, second]) await site.renewed();
    expect([ca.certificates.length, first.liveIndex(), second.liveIndex()]).toEqual([3, 2, 2]);
  });

  test.each([
    ['that renewed', 0, NAME],
    ['that is behind', 1, NAME],
    ['that is behind, naming its own file', 1, `${FOLDER}/cert.pem`],
    ['with an empty disk', 2, NAME],
  ])('a key that a host %s calls compromised is used by none again', async (_, index, word) => {
    const { ca, host } = await fleet();
    const hosts = [0, 1, 2].map(() => host({ key_renew: false }));
    for (const site of hosts.slice(0, 2)) await site.renewed();
    await hosts[0].renewed('--force');
    const key = hosts[0].read(`${FOLDER}/privkey.pem`);
    expect((await hosts[index].acme(['revoke', word, '--reason', 'keyCompromise'])).code).toBe(0);
    expect(ca.certificates.findIndex(({ status }) => status === 'revoked')).toBe(word === NAME ? 1 : 0);
    for (const site of [hosts[1], hosts[0], hosts[2]]) {
      await site.renewed();
      expect([site.liveIndex(), site.read(`${FOLDER}/privkey.pem`) === key]).toEqual([2, false]);
    }
  });

  test.each(['newAccount', 'finalize', 'certificate'] as const)(
    'a host that is killed at %s leaves the rest to another, for one certificate in all',
    async (endpoint) => {
      const { ca, database, host } = await fleet();
      const [killed, other] = [host(), host()];
      ca.inject(endpoint, { delay: Infinity });
      const run = killed.begin();
      await until(() => killed.requests(endpoint).length > 0);
      await run.stop('SIGKILL');
      await database.passLeaseTime(31);
      for (const site of [other, killed]) await site.renewed();
      expect([ca.accounts.length, ca.orders.length, ca.certificates.length]).toEqual([1, 1, 1]);
      expect([killed.liveIndex(), killed.deployed(), await other.verdict()]).toEqual([0, [NAME], validFor(NAME)]);
    },
  );

  test('a host that is paused past its lease wakes to find its write refused', async () => {
    const { ca, database, host } = await fleet();
    const [paused, other] = [host({}, '[ "$1" != sync_cert ] || kill -STOP $PPID'), host()];
    const run = paused.begin();
    cleanUpLater(() => run.kill('SIGCONT'));
    await until(() => /\) T /.test(readFileSync(`/proc/${run.pid}/stat`, 'utf8')));
    await database.passLeaseTime(31);
    await other.renewed();
    await other.renewed('--force');
    run.kill('SIGCONT');
    expect(await run.exited).toMatchObject({ code: 1, stderr: expect.stringContaining('lost its lease') });
    await paused.renewed();
    expect([ca.orders.length, paused.liveIndex(), paused.deployed()]).toEqual([2, 1, [NAME]]);
  });

  test('with the database cut off or a wrong store_key, the run fails, orders nothing and keeps its files', async () => {
    const { ca, database, host } = await fleet();
    const site = host();
    await site.renewed();
    const [files, requests] = [served(site.path(FOLDER), PEMS), ca.requests.length];
    const [silent, closed] = [await freePort(), await freePort()];
    const server = createServer((socket) => socket.resume().on('error', () => {})).listen(silent, '127.0.0.1');
    cleanUpLater(() => server.close());
    const at = (port: number) => `${database.url.replace(`:${postgres.port}`, `:${port}`)}?connect_timeout=1`;
    site.pass(80 * DAY);
    for (const [settings, message] of [
      [{ store: at(closed) }, 'cannot reach the database'],
      [{ store: at(silent) }, 'cannot reach the database'],
      [{ store: database.url, store_key: 'cd'.repeat(32) }, 'store_key is not the key'],
    ] as const) {
      const { code, stdout, stderr } = await site.set(settings).renew();
      expect([code, stderr, site.hook.calls('exit_hook').at(-1)?.[1]]).toEqual([
        1,
        ...Array(2).fill(expect.stringContaining(message)),
      ]);
      expect(stdout + stderr).not.toContain(PASSWORD);
    }
    expect([served(site.path(FOLDER), PEMS), ca.requests.length]).toEqual([files, requests]);
    expect(await site.set(database.config).renewed()).toContain('issued');
  });
});
