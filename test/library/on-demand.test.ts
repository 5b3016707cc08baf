import { once } from 'node:events';
import { beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { LruMap } from '../../src/library/cache.ts';
import { storeIn } from '../store/driver.ts';
import { failureOf, until, validFor, workspace } from '../support/index.ts';
import { serialIn } from '../support/library.ts';
import { hasPostgres, type Postgres, startPostgres } from '../support/postgres.ts';
import { DAY, old, setUp } from './application.ts';

const MINUTE = 60_000;

/** The application's customers, and the names that it has been asked about. */
function customers(...names: string[]) {
  const [allowed, asked] = [new Set(names), []];
  const allow = async (name) => {
    asked.push(name);
    return allowed.has(name);
  };
  return { allowed, asked, options: { onDemand: { allow } } };
}

/** Moves this process's clock on, and so the test CA's. Timers keep real time. */
function skip(duration: number) {
  const now = Date.now() + duration;
  vi.useFakeTimers({ toFake: ['Date'], now, shouldAdvanceTime: true });
  onTestFinished(() => void vi.useRealTimers());
}

describe('a handshake', () => {
  it('gets the certificate of an allowed name, and those that come together share one order', async () => {
    const { ca, home, open } = await setUp();
    const { asked, options } = customers('a.test');
    const { run, shown, served, failures, manager } = await open({}, options);
    await run();
    const all = await Promise.all(['a.test', 'A.test.', 'a.test'].map((name) => shown(name)));
    expect(all).toMatchObject(Array(3).fill({ names: 'a.test', serial: serialIn(ca.certificates[0].fullchain) }));
    expect(await shown('a.test')).toMatchObject({ trusted: true });
    expect([ca.orders.length, asked, served, failures]).toEqual([1, ['a.test'], ['a.test'], []]);
    expect(await home.judge('a.test', home.path('root.pem'))).toEqual(validFor('a.test'));
    expect(await manager.status()).toMatchObject([{ alias: 'a.test', state: 'valid', onDemand: true }]);
  });

  it('touches neither the store nor the CA for a name that is malformed or refused', async () => {
    const { ca, home, open, store } = await setUp();
    await store('stored.test', ['stored.test']);
    const { asked, options } = customers();
    const { run, shown, manager, failures } = await open({}, options);
    await run();
    const before = [home.list('certs'), ca.requests.length];
    const sent = (name) => new Promise((resolve) => manager.sniCallback(name, (...result) => resolve(result)));
    const malformed = [
      '../a.test',
      'a/b.test',
      '*.a.test',
      '127.0.0.1',
      '::1',
      '',
      '.',
      'a..test',
      'a b.test',
      'a\0.test',
    ];
    for (const name of [...malformed, 'a.'.repeat(200)]) expect(await sent(name)).toEqual([null, undefined]);
    for (const name of ['no.test', 'NO.test', 'stored.test']) await expect(shown(name)).rejects.toThrow();
    expect([asked, failures]).toEqual([['no.test', 'stored.test'], []]);
    expect([home.list('certs'), ca.requests.length]).toEqual(before);
  });

  it('leaves alone what the settings list, cover or switch off, and their copies and reload', async () => {
    const { ca, home, open, store } = await setUp();
    await Promise.all([store('wild', ['*.w.test']), store('folder.test', ['main.test'])]);
    home.write({ 'hook.mjs': 'export function deployChallenge() {}' });
    const certificates = {
      'folder.test': { domains: ['main.test'] },
      wild: { domains: ['*.w.test'], challenge: 'dns-01', hook: home.path('hook.mjs'), install: [] },
      off: { domains: ['off.test'], enabled: false },
    };
    const deploy = {
      install: [{ file: 'cert.pem', to: home.path('{alias}.crt') }],
      reload: `echo >> ${home.path('reloads')}`,
    };
    const { run, shown } = await open({ certificates, ...deploy }, { onDemand: { allow: () => true } });
    await run();
    const reloads = home.read('reloads');
    const names = await Promise.all(['x.w.test', 'folder.test', 'off.test', 'new.test'].map((name) => shown(name)));
    expect(names.map(({ names }) => names)).toEqual(['*.w.test', 'main.test', 'main.test', 'new.test']);
    expect([ca.orders.length, home.exists('new.test.crt'), home.read('reloads')]).toEqual([1, false, reloads]);
  });

  it('gets its own certificate when the default has another kind of key', async () => {
    const { open, store } = await setUp();
    await store('a', ['a.test']);
    const settings = {
      key_algo: 'rsa',
      key_size: 2048,
      certificates: { a: { domains: ['a.test'], key_algo: 'prime256v1' } },
    };
    const { run, shown } = await open(settings, customers('b.test').options);
    await run();
    expect((await shown('b.test')).names).toBe('b.test');
  });

  it('that failed is an event, and is not tried again until its pause has ended', async () => {
    const { ca, open } = await setUp();
    const { asked, options } = customers('a.test');
    const { run, shown, failures, manager } = await open({}, options);
    await run();
    ca.inject('newOrder', { problem: { type: 'rejectedIdentifier', detail: 'not this one' } });
    for (let tries = 0; tries < 3; tries++) await expect(shown('a.test')).rejects.toThrow();
    expect([failures, asked]).toMatchObject([[{ alias: 'a.test', error: { code: 'refused' } }], ['a.test']]);
    expect(await failureOf(manager.ensure('a.test'))).toMatchObject({ code: 'refused', retryAt: expect.any(Date) });
    const lastError = expect.stringContaining('not this one');
    expect([await manager.status('a.test'), ca.orders]).toMatchObject([[{ state: 'failing', lastError }], []]);
    skip(2 * MINUTE);
    expect(await shown('a.test')).toMatchObject({ names: 'a.test' });
    expect(await manager.status('a.test')).toMatchObject([{ state: 'valid', lastError: undefined }]);
  });

  it.each([
    ['throws', () => JSON.parse('{')],
    ['returns its rows', async () => []],
  ])('is refused, with a failure, when allow %s', async (_, allow) => {
    const { ca, open } = await setUp();
    const { run, shown, failures } = await open({}, { onDemand: { allow } });
    await run();
    await expect(shown('a.test')).rejects.toThrow();
    expect([failures, ca.orders]).toMatchObject([[{ alias: 'a.test', error: { code: 'hook-failed' } }], []]);
  });

  it('stays inside the order budget', async () => {
    const { ca, open } = await setUp();
    const { run, shown, failures } = await open({ order_limit: 2 }, { onDemand: { allow: () => true } });
    await run();
    const outcomes = await Promise.allSettled(['a', 'b', 'c', 'd'].map((label) => shown(`${label}.test`)));
    expect([outcomes.filter(({ status }) => status === 'fulfilled').length, ca.orders.length]).toEqual([2, 2]);
    expect(failures.map(({ error }) => error.code)).toEqual(['over-budget', 'over-budget']);
  });

  it('outlasts new settings, and ends with stop(), which cleans up', async () => {
    const { ca, web, open, hold } = await setUp();
    const { run, shown, change, manager, failures } = await open({}, { onDemand: { allow: () => true } });
    await run();
    const first = hold('challenge');
    const waiting = shown('a.test');
    await first.reached;
    await change({ contact: 'new@a.test' });
    expect(await waiting).toMatchObject({ trusted: true });

    const second = hold('challenge');
    const stopped = failureOf(manager.ensure('b.test'));
    await second.reached;
    expect(await manager.status('b.test')).toMatchObject([{ state: 'pending' }]);
    const url = `${web.url}/.well-known/acme-challenge/${ca.authorizations.at(-1).challenges[0].token}`;
    expect((await fetch(url)).status).toBe(200);
    await manager.stop();
    expect([(await fetch(url)).status, (await stopped).code, failures]).toEqual([418, 'aborted', []]);
    const requests = ca.requests.length;
    await expect(shown('c.test')).rejects.toThrow();
    expect([(await shown('a.test')).names, ca.requests.length]).toEqual(['a.test', requests]);
  });
});

describe('a sign-up page', () => {
  it('gets a certificate for a name that was refused a moment ago, and pages through the names', async () => {
    const { open } = await setUp();
    const { allowed, options } = customers('a.test');
    const { run, shown, manager } = await open({}, options);
    expect((await failureOf(manager.ensure('a.test'))).message).toBe('the manager is not running');
    await run();
    await expect(shown('xn--bcher-kva.test')).rejects.toThrow();
    for (const name of ['bücher.test', '*.a.test', 'https://a.test', 5]) {
      expect((await failureOf(manager.ensure(name))).code).toBe('invalid-input');
    }
    expect(await manager.status('bücher.test')).toEqual([]);
    allowed.add('xn--bcher-kva.test');
    const [issued] = await Promise.all([manager.ensure('Bücher.test'), manager.ensure('a.test')]);
    expect(issued).toEqual({ alias: 'xn--bcher-kva.test', names: ['xn--bcher-kva.test'], notAfter: expect.any(Date) });
    expect(await shown('xn--bcher-kva.test')).toMatchObject({ trusted: true });
    expect(await manager.status({ limit: 1 })).toMatchObject([{ alias: 'a.test' }]);
    expect(await manager.status({ after: 'a.test' })).toMatchObject([{ ...issued, state: 'valid' }]);
  });
});

describe('renewal', () => {
  it('tries a failing deploy ever more rarely', async () => {
    const { home, open } = await setUp();
    home.write({ 'hook.mjs': 'export function deployCert() { throw new Error("no"); }' });
    const { run, manager, failures } = await open({ hook: home.path('hook.mjs') }, customers('a.test').options);
    const { agenda } = storeIn(home.folder);
    const pause = async () => Math.round(((await agenda.get('a.test')) - Date.now()) / MINUTE);
    await run();
    await manager.ensure('a.test');
    expect(await pause()).toBe(10);
    skip(11 * MINUTE);
    // This wakes the manager, whose timers keep real time.
    await agenda.set('a.test', 0);
    await manager.ensure('a.test');
    await until(() => failures.length === 2);
    expect(await pause()).toBe(100);
  });

  it('takes up a stored certificate that is due, without keeping the client waiting', async () => {
    const { open, store, hold } = await setUp();
    const serial = await store('a.test', ['a.test'], old());
    const order = hold('newOrder');
    const { run, shown, served } = await open({}, customers('a.test').options);
    await run();
    expect(await shown('a.test')).toMatchObject({ serial });
    order.release();
    await until(() => served.length === 2);
    expect((await shown('a.test')).serial).not.toBe(serial);
  });

  it("is not the command's business, which does not take the folder for abandoned, and can remove it", async () => {
    const { home, base, open, store } = await setUp();
    const { run, manager } = await open({}, customers('a.test').options);
    await run();
    await Promise.all([manager.ensure('a.test'), store('left.test', ['left.test'])]);
    await manager.stop();
    home.write({ 'domains.txt': '' }).config(base);
    const { stdout } = await home.acme(['status']);
    expect([stdout.includes('left.test'), stdout.includes('a.test')]).toEqual([true, false]);
    expect(await home.acme(['remove', 'a.test'])).toMatchObject({ code: 0 });
    expect(await manager.status()).toEqual([]);
  });

  it("leaves another config's certificate to that config", async () => {
    const { ca, home, base, open, store } = await setUp();
    const serial = await store('a.test', ['a.test', 'www.a.test']);
    home.write({ 'listed.txt': 'a.test www.a.test\n' });
    home.config(base, { wellknown: home.mkdir('tokens'), domains_txt: 'listed.txt' });
    expect(await home.acme(['renew'])).toMatchObject({ code: 0 });
    const { run, shown, manager } = await open({}, customers('a.test').options);
    await run();
    expect(await shown('a.test')).toMatchObject({ serial });
    await manager.stop();
    expect([await manager.status(), ca.orders]).toEqual([[], []]);
  });
});

it('the cache forgets what was used least recently', () => {
  const cache = new LruMap(2);
  for (const key of ['a', 'b']) cache.set(key, key);
  cache.use('a');
  cache.set('c', 'c');
  expect([...cache.keys()]).toEqual(['a', 'c']);
});

describe.each(['files', 'postgres'])('two managers on %s', (kind) => {
  let postgres: Postgres;
  const isMissing = kind === 'postgres' && !hasPostgres();
  beforeAll(async () => {
    if (kind === 'postgres' && !isMissing) postgres = await startPostgres();
  });

  /** On PostgreSQL each has a disk of its own. The CA's requests go to the one that was opened last. */
  async function setUpHosts() {
    const site = await setUp();
    const database = await postgres?.create();
    const host = async (settings, options?, home = database ? workspace() : site.home) => ({
      ...(await site.open({ ...database?.config, base_dir: home.folder, ...settings }, options)),
      home,
      folders: () => home.list('certs').filter((name) => name.endsWith('.test')),
    });
    return { ...site, database, host };
  }

  it.skipIf(isMissing)("share one order, and answer each other's challenges", async () => {
    const { ca, host } = await setUpHosts();
    const { options } = customers('a.test', 'b.test');
    const [first, second] = [await host({}, options), await host({}, options)];
    await Promise.all([first.run(), second.run()]);
    const [a, b] = await Promise.all([first.shown('a.test'), second.shown('a.test')]);
    expect([a.trusted, b]).toEqual([true, a]);
    const ordered = await first.shown('b.test');
    expect([ordered.trusted, await second.shown('b.test')]).toEqual([true, ordered]);
    expect([ca.accounts.length, ca.orders.length, first.failures, second.failures]).toEqual([1, 2, [], []]);
  });

  it.skipIf(isMissing)('renew only what is still allowed, with no handshake, and hear of the renewal', async () => {
    const { ca, host } = await setUpHosts();
    const { allowed, options } = customers('kept.test', 'gone.test');
    const first = await host({}, options);
    await first.run();
    await Promise.all([...allowed].map((name) => first.manager.ensure(name)));
    allowed.delete('gone.test');
    skip(80 * DAY);
    const second = await host({}, options);
    await second.run();
    await until(() => first.served.length === 3);
    await until(async () => (await first.manager.status('gone.test'))[0].state === 'disabled');
    expect(ca.certificates.slice(2)).toMatchObject([{ names: ['kept.test'] }]);
    expect((await first.shown('kept.test')).serial).toBe(serialIn(ca.certificates[2].fullchain));
    await until(() =>
      first.shown('gone.test').then(
        () => false,
        () => true,
      ),
    );

    allowed.add('gone.test');
    await second.manager.ensure('gone.test');
    await until(() => ca.certificates.length === 4);
  });

  it.skipIf(isMissing)('order a listed certificate once, and both serve its successor', async () => {
    const { ca, host } = await setUpHosts();
    const [first, second] = [
      await host({ certificates: { a: { domains: ['a.test'] } } }),
      await host({ certificates: { a: { domains: ['a.test'] } } }),
    ];
    await first.run();
    await second.run();
    expect(await second.shown('a.test')).toMatchObject({ serial: serialIn(ca.certificates[0].fullchain) });
    await first.manager.stop();
    skip(80 * DAY);
    await Promise.all([once(second.manager, 'certificate'), first.run()]);
    expect(await second.shown('a.test')).toMatchObject({ serial: serialIn(ca.certificates[1].fullchain) });
    expect([ca.orders.length, first.failures, second.failures]).toEqual([2, [], []]);
  });

  it.skipIf(isMissing)('renew what a wrong clock has put off for a year', async () => {
    const { ca, host, database } = await setUpHosts();
    const { options } = customers('a.test');
    const first = await host({}, options);
    await first.run();
    await first.manager.ensure('a.test');
    await first.manager.stop();
    await storeIn(first.home.folder, database?.settings).agenda.set('a.test', Date.now() + 365 * DAY);
    skip(80 * DAY);
    await (await host({}, options)).run();
    await until(() => ca.certificates.length === 2);
  });

  it.skipIf(isMissing)('forget names that never got a certificate, but not while their back-off counts', async () => {
    const { ca, host, database } = await setUpHosts();
    const [settings, options] = [{ order_limit: 1 }, { onDemand: { allow: () => true } }];
    const first = await host(settings, options);
    await first.run();
    ca.inject('validation', { problem: { type: 'connection' } });
    await failureOf(first.manager.ensure('dead.test'));
    expect(await failureOf(first.manager.ensure('over.test'))).toMatchObject({ code: 'over-budget' });
    await first.manager.stop();
    for (const [time, left] of [
      [120 * MINUTE, ['dead.test']],
      [2 * DAY, []],
    ]) {
      skip(time);
      const other = await host(settings, options);
      await other.run();
      await until(async () => (await other.manager.status()).length === left.length);
      await other.manager.stop();
      expect([other.folders(), await other.manager.status()]).toMatchObject([
        left,
        left.map((alias) => ({ alias, state: 'failing' })),
      ]);
    }
    await first.run();
    const notes = await storeIn(first.home.folder, database?.settings).notes.list('on-demand');
    const rows = (await database?.query('TABLE acme_certificates')) ?? [];
    expect([first.folders(), notes.size, rows, ca.orders.length]).toEqual([[], 0, [], 1]);
  });

  if (kind === 'files') return;

  it.skipIf(isMissing)('keep their names when `store` is set, and when it is removed', async () => {
    const { ca, host } = await setUpHosts();
    const [alone, options] = [{ store: undefined, store_key: undefined }, { onDemand: { allow: () => true } }];
    const home = workspace();
    for (const [settings, name] of [
      [alone, 'before.test'],
      [{}, 'during.test'],
    ]) {
      const { run, manager } = await host(settings, options, home);
      await run();
      await manager.ensure(name);
      await manager.stop();
    }
    for (const { run, manager } of [await host({}, options), await host(alone, options, home)]) {
      await run();
      expect(await manager.status()).toMatchObject(
        ['before.test', 'during.test'].map((alias) => ({ alias, state: 'valid' })),
      );
      await manager.ensure('before.test');
    }
    expect([ca.accounts.length, ca.orders.length]).toEqual([1, 2]);
  });

  it.skipIf(isMissing)('serve the latest that they have while the database is down, and order nothing', async () => {
    const { ca, host } = await setUpHosts();
    const options = { onDemand: { allow: () => true } };
    const { run, shown, served, failures, manager } = await host({}, options);
    await run();
    await shown('a.test');
    skip(80 * DAY);
    await (await host({}, options)).run();
    await until(() => served.length === 2);
    const before = await shown('a.test');
    await postgres.stop();
    skip(11 * MINUTE);
    await manager.ensure('a.test');
    expect([await shown('a.test'), await shown('a.test')]).toEqual([before, before]);
    await expect(shown('b.test')).rejects.toThrow();
    expect(failures).toContainEqual({ alias: 'b.test', error: expect.objectContaining({ code: 'unreachable' }) });
    expect([(await shown('a.test')).serial, ca.orders.length]).toEqual([before.serial, 2]);
  });
});
