// What a sign-up page needs of a manager, and what a change of CA or of its files does to one.
import { once } from 'node:events';
import { readdir } from 'node:fs/promises';
import { describe, expect, it } from 'vitest';
import { CertificateManager } from '../../src/index.ts';
import { failureOf, until } from '../support/index.ts';
import { gate, serialIn, startTestCa } from '../support/library.ts';
import { setUp } from './application.ts';

const anyName = { onDemand: { allow: () => true } };
const listed = { certificates: { a: { domains: ['a.test'] } } };
const KINDS = [
  ['on demand', {}],
  ['listed', listed],
];

describe('ensure with retry', () => {
  it.each(KINDS)('lifts our own pause (%s)', async (_, settings) => {
    const { ca, open } = await setUp();
    ca.inject('validation', { problem: { type: 'connection' } });
    const { run, manager } = await open(settings, anyName);
    await run();
    for (const _ of [1, 2]) await failureOf(manager.ensure('a.test'));
    expect(ca.orders).toHaveLength(1);
    const retries = await Promise.all([1, 2, 3].map(() => manager.ensure('a.test', { retry: true })));
    expect(retries).toMatchObject(Array(3).fill({ names: ['a.test'] }));
    expect(ca.orders).toHaveLength(2);
  });

  it('stays inside the budget', async () => {
    const { ca, open } = await setUp();
    ca.inject('validation', { times: Infinity, problem: { type: 'connection' } });
    const { run, manager } = await open({}, anyName);
    await run();
    const codes = [];
    for (let tries = 0; tries < 6; tries++)
      codes.push((await failureOf(manager.ensure('a.test', { retry: true }))).code);
    expect(codes).toEqual([...Array(4).fill('challenge-failed'), 'over-budget', 'over-budget']);
    expect(ca.orders).toHaveLength(4);
  });

  it("leaves the CA's own pause alone", async () => {
    const { ca, open } = await setUp();
    ca.inject('newOrder', { problem: { type: 'rateLimited', retryAfter: 7200 } });
    const { run, manager } = await open({}, anyName);
    await run();
    await failureOf(manager.ensure('a.test'));
    expect(await failureOf(manager.ensure('a.test', { retry: true }))).toMatchObject({ retryAt: expect.any(Date) });
    expect(ca.orders).toEqual([]);
  });
});

describe('remove', () => {
  it('stops serving and renewing a name, and archives its key', async () => {
    const { home, open } = await setUp();
    const customers = new Set(['a.test']);
    const { run, manager, shown } = await open({}, { onDemand: { allow: (name) => customers.has(name) } });
    await run();
    await manager.ensure('a.test');
    const key = home.read('certs/a.test/privkey.pem');
    customers.clear();
    await manager.remove('A.test');
    await expect(shown('a.test')).rejects.toThrow();
    expect(await manager.status()).toEqual([]);
    expect(home.exists('certs/a.test')).toBe(false);
    expect(await archivedKeys(home)).toContain(key);
  });

  it('waits for an order that is under way, and leaves alone what is not on demand', async () => {
    const { home, open, store, hold } = await setUp();
    await Promise.all([store('a', ['a.test']), store('other.test', ['other.test'])]);
    const { run, manager } = await open(listed, anyName);
    await run();
    const order = hold('newOrder');
    const ensuring = manager.ensure('b.test');
    await order.reached;
    const removing = manager.remove('b.test');
    order.release();
    await Promise.all([ensuring, removing, manager.remove('other.test'), manager.remove('unknown.test')]);
    for (const name of ['a.test', '../a', 5])
      expect((await failureOf(manager.remove(name))).code).toBe('invalid-input');
    expect(home.list('certs').filter((name) => name[0] !== '.')).toEqual(['a', 'other.test']);
    expect(await manager.status('b.test')).toEqual([]);
  });
});

async function archivedKeys(home) {
  const files = await readdir(home.path('archive'), { recursive: true });
  return files.filter((file) => /privkey-\d+\.pem$/.test(file)).map((file) => home.read(`archive/${file}`));
}

it('many handshakes make few calls of allow at a time, and do not hold up a sign-up', async () => {
  const { open } = await setUp();
  const [answer, asked] = [gate(), []];
  const allow = (name) => name === 'a.test' || (asked.push(name) && answer.opened.then(() => false));
  const { run, manager, failures } = await open({}, { onDemand: { allow } });
  await run();
  const handshakes = Array.from(
    { length: 1005 },
    (_, n) => new Promise((done) => manager.sniCallback(`n${n}.test`, done)),
  );
  await until(() => failures.length === 5);
  expect(asked).toHaveLength(32);
  expect(await manager.ensure('a.test')).toMatchObject({ alias: 'a.test' });
  answer.open();
  expect(new Set(await Promise.all(handshakes))).toEqual(new Set([null]));
});

describe('after the CA has changed', () => {
  async function setUpTwoCas(settings) {
    const site = await setUp();
    const production = await startTestCa({ httpPort: site.web.port });
    const app = await site.open(settings, anyName);
    await app.run();
    await app.manager.ensure('a.test');
    return { ...site, ...app, production, atProduction: { ...settings, ca: production.directoryUrl } };
  }

  it.each(['reconfigure', 'restart'])("the first handshake after a %s gets the new CA's certificate", async (way) => {
    const { manager, change, shown, open, production, atProduction } = await setUpTwoCas({});
    let app = { manager, shown };
    if (way === 'reconfigure') await change(atProduction);
    else {
      await manager.stop();
      app = await open(atProduction, anyName);
      await app.run();
    }
    expect(await app.manager.status('a.test')).toMatchObject([{ state: 'due' }]);
    expect(await app.shown('a.test', { ca: production.rootCertificate })).toMatchObject({ trusted: true });
    expect(await app.manager.status('a.test')).toMatchObject([{ state: 'valid' }]);
  });

  it.each(KINDS)("the old CA's certificate is not called valid while the new one refuses (%s)", async (_, settings) => {
    const { manager, change, production, atProduction } = await setUpTwoCas(settings);
    production.inject('newOrder', { times: Infinity, problem: { type: 'rejectedIdentifier' } });
    await change(atProduction);
    expect((await failureOf(manager.ensure('a.test'))).code).toBe('refused');
    expect(await manager.status('a.test')).toMatchObject([{ state: 'failing' }]);
  });

  it.each(KINDS)("another process's trial does not replace the certificate in memory (%s)", async (_, settings) => {
    const { ca, home, base, shown, log, production: staging } = await setUpTwoCas(settings);
    home.config(base, settings, { ca: staging.directoryUrl, wellknown: home.mkdir('tokens') });
    staging.configure({ skipValidation: true });
    expect(await home.acme(['renew', ...(settings === listed ? [] : ['-d', 'a.test'])])).toMatchObject({ code: 0 });
    await until(() => log.some((line) => line.includes('not the configured CA')));
    expect((await shown('a.test')).serial).toBe(serialIn(ca.certificates[0].fullchain));
  });
});

it('a manager follows its files, and reports wrong ones', async () => {
  const { home, base, adopt } = await setUp();
  home.config(base).write({ 'domains.txt': 'a.test\n' });
  const { manager, run, shown } = await adopt(await CertificateManager.fromFile(home.path('config.yaml')));
  await run();
  home.write({ 'domains.txt': 'a.test\nb.test\n' });
  expect(await once(manager, 'certificate')).toMatchObject([{ alias: 'b.test' }]);
  home.write({ 'config.yaml': `${home.read('config.yaml')}\nno: [\n` });
  expect(await once(manager, 'failure')).toMatchObject([{ alias: undefined, error: { code: 'invalid-input' } }]);
  expect(await shown('b.test')).toMatchObject({ trusted: true });
});
