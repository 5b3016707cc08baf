// served_at: a named endpoint is a step of the deploy.
import { rmSync } from 'node:fs';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { DAY, formatDate, HOUR, MINUTE } from '../../src/base/time.ts';
import { CertificateManager } from '../../src/index.ts';
import { site, startCa } from '../support/fault-site.ts';
import { issue } from '../support/old-trees.ts';
import { freePort, until } from '../support/programs.ts';
import { startReloadable } from '../support/tls-service.ts';
import { errorsOf, mostWithin, World } from '../support/world.ts';

vi.mock('node:dns/promises', async (original) => {
  const real = await original<typeof import('node:dns/promises')>();
  const pair = ['127.0.0.2', '127.0.0.3'].map((address) => ({ address, family: 4 }));
  return {
    ...real,
    lookup: (host, options) => (host === 'pair.test' ? Promise.resolve(pair) : real.lookup(host, options)),
  };
});

/** A service that has been confirmed to serve the first certificate. */
async function startConfirmed(more: object = {}, caOptions = {}) {
  const world = await World.start({}, caOptions);
  const service = await startReloadable(world);
  const settings = { reload: service.reloadCommand, served_at: service.port, ...more };
  expect(errorsOf(await world.set(settings).renew())).toBe('');
  const status = async () => JSON.parse((await world.acme(['status', '--json'])).stdout)[0];
  const warnings = () => world.log.filter(({ level }) => level === 'warn').map(({ message }) => message);
  return { world, service, settings, status, warnings };
}

test('a confirmed endpoint is looked at on every run, and shows in the status and the metrics', async () => {
  const { world, service, status } = await startConfirmed();
  const [connections, state] = [service.connections, world.read('certs/a.test/state.json')];
  expect(errorsOf(await world.renew())).toBe('');
  expect(service.connections).toBe(connections + 1);
  expect(service.reloads()).toBe(1);
  expect(world.read('certs/a.test/state.json')).toBe(state);
  const notAfter = Math.floor(Number(world.live()?.notAfter) / 1000);
  expect(world.read('acme.prom')).toContain(
    `acme_served_not_after_timestamp_seconds{alias="a.test",endpoint="${service.port}"} ${notAfter}\n`,
  );
  expect(await status()).toMatchObject({
    state: 'valid',
    served: [
      { endpoint: `${service.port}`, named: true, finding: 'live', notAfter: new Date(notAfter * 1000).toISOString() },
    ],
  });
});

test('after a reload that has failed, the run does not wait minutes for the service', async () => {
  const { world } = await startConfirmed();
  const began = world.set({ reload: 'false' }).now;
  expect(errorsOf(await world.renew({ force: true }))).toMatch(/"false" failed.*correct reload/);
  expect(world.now - began).toBeLessThan(MINUTE);
});

test('a reload that does not take fails the run, and is run again with no new order', async () => {
  const { world, service, status } = await startConfirmed();
  const until = formatDate(Number(world.live()?.notAfter));
  const [began, heartbeats] = [world.write({ 'web.deaf': '' }).now, world.heartbeats.length];
  const errors = errorsOf(await world.renew({ force: true }));
  expect(errors).toContain(
    `port ${service.port} of this machine still serves an earlier certificate, which expires on ${until}`,
  );
  expect(errors).toContain('its reload did not take');
  const waiting = world.log.filter(({ message }) => message.includes('waiting up to 2 minutes'));
  expect(waiting).toMatchObject([{ level: 'info', message: expect.stringContaining('its reload did not take') }]);
  expect(world.now - began).toBeGreaterThanOrEqual(2 * MINUTE);
  expect(world.now - began).toBeLessThan(3 * MINUTE);
  expect(world.alerts.at(-1)).toMatchObject({ event: 'failure', failures: [{ alias: 'a.test' }] });
  expect(world.heartbeats).toHaveLength(heartbeats);
  expect(await status()).toMatchObject({ state: 'not-served', needsAttention: true, deployOwed: true });

  rmSync(world.path('web.deaf'));
  expect(errorsOf(await world.renew())).toBe('');
  expect(service.reloads()).toBe(3);
  expect(world.ca.certificates).toHaveLength(2);
  expect(world.alerts.at(-1)?.event).toBe('recovery');
  expect(await status()).toMatchObject({ state: 'valid', deployOwed: false });
});

test('a service that was put right by hand is not restarted again', async () => {
  const { world, service } = await startConfirmed();
  await world.write({ 'web.deaf': '' }).renew({ force: true });
  service.serve();
  expect(errorsOf(await world.renew())).toBe('');
  expect(service.reloads()).toBe(2);
});

test.each([false, true])(
  'a service that goes back is reloaded within the run (a hook took the key: %s)',
  async (isTaken) => {
    const { world, service, settings } = await startConfirmed();
    const earlier = service.serving();
    const reload = 'cat certs/a.test/$(readlink moved.key) certs/a.test/fullchain.pem >web.loaded';
    if (isTaken) world.set({ ...settings, reload }).faults.hookMovesKey();
    await world.renew({ force: true });
    service.serve(earlier);
    expect(errorsOf(await world.renew())).toBe('');
    expect(service.serving()).toContain(world.live()?.fullchain);
    expect(world.calls('deploy')).toHaveLength(isTaken ? 2 : 3);
    expect(world.alerts).toEqual([]);
  },
);

test.each([
  [
    'leaves out the chain',
    'without its chain',
    (world: World) => world.read('certs/a.test/privkey.pem') + world.read('certs/a.test/cert.pem'),
  ],
  [
    "has a stranger's certificate",
    'another certificate, for b.test',
    (world: World) => Object.values(issue(world.ca, ['b.test'])).join(''),
  ],
])('a service that %s fails the run', async (_, message, pem) => {
  const { world, service } = await startConfirmed();
  service.serve(pem(world.write({ 'web.deaf': '' })));
  expect(errorsOf(await world.renew())).toContain(message);
});

test('with nothing to reload it, the message says so', async () => {
  const { world, service } = await startConfirmed();
  world.set({ served_at: service.port, hook: undefined });
  expect(errorsOf(await world.renew({ force: true }))).toContain('set "reload"');
});

test('a long served_within is left to later runs, which neither reload nor fail before its end', async () => {
  const { world, service, status } = await startConfirmed({ served_within: '3h' });
  const began = world.write({ 'web.deaf': '' }).now;
  expect(errorsOf(await world.renew({ force: true }))).toBe('');
  expect(world.now - began).toBeLessThan(3 * MINUTE);
  expect(errorsOf(await (await world.pass(2 * HOUR)).renew())).toBe('');
  expect(service.reloads()).toBe(2);
  expect(await status()).toMatchObject({ state: 'valid', deployOwed: true, served: [{ finding: 'earlier' }] });
  expect(errorsOf(await (await world.pass(HOUR)).renew())).toContain('still serves');
});

test('no answer is no matter once confirmed; until then it is a warning, and a failure after two days', async () => {
  const { world, service, warnings } = await startConfirmed();
  await service.stop();
  expect(errorsOf(await (await world.pass(5 * DAY)).renew())).toBe('');
  expect(warnings()).toEqual([]);
  expect(errorsOf(await world.renew({ force: true }))).toBe('');
  expect(warnings()).toEqual([expect.stringContaining('nothing listens there')]);
  expect(errorsOf(await (await world.pass(47 * HOUR)).renew())).toBe('');
  expect(errorsOf(await (await world.pass(2 * HOUR)).renew())).toContain('shows no certificate');
  expect(service.reloads()).toBe(2);
});

test('each name counts, though one that has no site does not', async () => {
  const [world, sites] = [await World.start(), {}];
  const service = await startReloadable(world, { sites });
  world.write({ 'domains.txt': 'a.test mail.a.test www.a.test\n' });
  sites['mail.a.test'] = Object.values(issue(world.ca, ['b.test'])).join('');
  expect(errorsOf(await world.set({ reload: service.reloadCommand, served_at: service.port }).renew())).toBe('');
  sites['www.a.test'] = service.serving();
  expect(errorsOf(await world.renew({ force: true }))).toContain('(for www.a.test) still serves an earlier');
});

test('a service that has failed does not recover by going down', async () => {
  const { world, service } = await startConfirmed();
  await world.write({ 'web.deaf': '' }).renew({ force: true });
  await service.stop();
  expect(errorsOf(await world.renew())).toContain('shows no certificate');
  expect(world.alerts.map(({ event }) => event)).toEqual(['failure']);
});

test('a service that restarts slowly is waited for, and not passed unseen', async () => {
  const { world, service, settings } = await startConfirmed();
  const earlier = service.serving();
  await world.renew({ force: true });
  service.serve(earlier);
  let upAt = 0;
  Object.defineProperty(service, 'isDown', { get: () => world.exists('down') && world.now < upAt });
  world.write({ 'web.deaf': '' }).set({ ...settings, reload: 'touch down' });
  for (const _ of ['when it has gone back', 'on the next try']) {
    rmSync(world.path('down'), { force: true });
    upAt = world.now + MINUTE;
    expect(errorsOf(await world.renew())).toContain('still serves an earlier');
  }
});

test('no served_within lets the earlier certificate expire unannounced', async () => {
  const { world } = await startConfirmed({ served_within: '1d' }, { lifetime: 24 * HOUR });
  await world.write({ 'web.deaf': '' }).pass(17 * HOUR);
  expect(errorsOf(await world.renew())).toBe('');
  expect(errorsOf(await (await world.pass(4 * HOUR)).renew())).toContain('still serves an earlier');
});

test('each address of a host counts', async () => {
  const [world, port] = [await World.start(), await freePort()];
  const one = await startReloadable(world, { name: 'one', host: '127.0.0.2', port });
  const two = await startReloadable(world, { name: 'two', host: '127.0.0.3', port });
  world.set({ reload: `${one.reloadCommand}; ${two.reloadCommand}`, served_at: `pair.test:${port}` });
  expect(errorsOf(await world.renew())).toBe('');
  const errors = errorsOf(await world.write({ 'two.deaf': '' }).renew({ force: true }));
  expect(errors).toContain(`pair.test:${port} (at 127.0.0.3) still serves an earlier certificate`);
});

test('a daemon reloads a deaf service ever more rarely, and goes on until it hears', async () => {
  const { world, service } = await startConfirmed();
  await world.write({ 'web.deaf': '' }).renew({ force: true });
  const times: number[] = [];
  world.at(world.now + 3 * DAY, () => rmSync(world.path('web.deaf')));
  await world.runDaemon(4 * DAY, () => {
    while (times.length < service.reloads()) times.push(world.now);
  });
  expect(mostWithin(DAY, times)).toBeLessThanOrEqual(6);
  expect(service.serving()).toContain(world.live()?.fullchain);
  expect(world.alerts.at(-1)?.event).toBe('recovery');
});

describe('the commands', () => {
  test('check and deploy look at once, and none turns that off', async () => {
    const user = await site();
    const service = await startReloadable(user);
    await user.set({ reload: service.reloadCommand, served_at: [service.port], served_within: 0 }).renewed();
    await user.write({ 'web.deaf': '' }).renew('--force');
    for (const command of ['check', 'deploy'])
      expect(await user.acme([command])).toMatchObject({
        code: 1,
        stderr: expect.stringContaining('still serves an earlier'),
      });
    const { connections } = service;
    expect((await user.acme(['deploy'], { env: { ACME_SERVED_AT: 'none' } })).code).toBe(0);
    expect(service.connections).toBe(connections);
  });

  test('a trial that finds the real certificate served neither fails nor reloads again', async () => {
    const [user, staging] = [await site(), await startCa()];
    const service = await startReloadable(user);
    await user.set({ reload: service.reloadCommand, served_at: service.port, served_within: 0 }).renewed();
    const trial = () => user.renew('--ca', staging.directoryUrl, '--out', user.mkdir('trial'));
    expect(await trial()).toMatchObject({ code: 0, stderr: expect.stringContaining('this is a trial') });
    const reloads = service.reloads();
    expect((await trial()).code).toBe(0);
    expect(service.reloads()).toBe(reloads);
  });

  test.each([['http://a.test'], [[443, 'none']], [70000]])('served_at: %j is refused', async (value) => {
    const user = await site({ served_at: value });
    expect(await user.acme(['status'])).toMatchObject({ code: 2, stderr: expect.stringContaining('served_at') });
  });
});

test("the manager's failure event tells of it", async () => {
  const user = await site();
  const service = await startReloadable(user);
  await user.set({ reload: service.reloadCommand }).renewed();
  await user.write({ 'web.deaf': '' }).renewed('--force');
  user.set({ served_at: service.port, served_within: 0 });
  const manager = await CertificateManager.fromFile(user.path('config.yaml'), { env: { PATH: process.env.PATH } });
  const failures: unknown[] = [];
  onTestFinished(() => manager.stop());
  await manager.on('failure', (event) => failures.push(event)).start();
  expect(await until(() => failures[0])).toMatchObject({ alias: 'a.test', error: { code: 'not-served' } });
});
