// With no setting at all, the usual ports of this machine are watched after a renewal.
import { createServer } from 'node:net';
import { expect, test } from 'vitest';
import { DAY, HOUR } from '../../src/base/time.ts';
import { listeningPorts } from '../../src/net/listening.ts';
import { inOwnNetwork } from '../support/namespace.ts';
import { issue } from '../support/old-trees.ts';
import { outputOf } from '../support/programs.ts';
import { listen } from '../support/servers.ts';
import { startReloadable, startTlsService } from '../support/tls-service.ts';
import { errorsOf, World } from '../support/world.ts';

/** Port 443 serves the first certificate, and nothing tells it of the next. */
async function startServing(lifetime = 90 * DAY) {
  const world = await World.start({ hook: undefined }, { lifetime });
  await world.renew();
  const service = await startReloadable(world, { port: 443 });
  service.serve();
  return { world, service, end: Number(world.live()?.notAfter) };
}

async function runEvery(gap: number, world: World, until: number, after = () => {}) {
  while (world.now + gap < until) {
    await (await world.pass(gap)).renew();
    after();
  }
}

await inOwnNetwork(import.meta.url, () => {
  test('a stale port is left in peace for two days, warned of once, and fails near its end', async () => {
    const { world, service, end } = await startServing();
    await (await world.pass(62 * DAY)).renew();
    await runEvery(DAY, world, end - 12 * DAY);
    const daysLeft = world.alerts.map(({ event, time }) => [event, Math.round((end - time) / DAY)]);
    const renewedAt = Math.round((end - Number(world.live()?.notBefore)) / DAY);
    expect(daysLeft[0]).toEqual(['warning', renewedAt - 2]);
    expect(daysLeft[1][0]).toBe('failure');
    expect(Math.abs(Number(daysLeft[1][1]) - renewedAt / 2)).toBeLessThanOrEqual(1.5);
    expect(world.alerts[0].text).toContain('a.test: port 443 of this machine still serves an earlier certificate');
    expect(world.log.filter(({ level }) => level === 'warn')).toHaveLength(1);
    expect(world.heartbeats.at(-1)).toBeLessThan(world.alerts[1].time);
    expect(JSON.parse((await world.acme(['status', '--json'])).stdout)[0]).toMatchObject({
      state: 'not-served',
      served: [{ endpoint: '443', named: false, finding: 'earlier' }],
    });
    service.serve();
    expect(errorsOf(await world.renew())).toBe('');
    expect(world.alerts.at(-1)?.event).toBe('recovery');
  });

  test('an earlier certificate with other names is still known after a cleanup', async () => {
    const { world } = await startServing();
    await world.write({ 'domains.txt': 'a.test www.a.test\n' }).renew();
    await world.acme(['cleanup', '--delete']);
    await (await world.pass(3 * DAY)).renew();
    expect(world.alerts[0]?.text).toContain('port 443 of this machine still serves an earlier certificate');
  });

  test('a port that listens on all addresses is looked at on more than loopback', async () => {
    await outputOf('ip', ['address', 'add', '192.0.2.7/32', 'dev', 'lo']);
    const { port } = await listen(createServer(), { host: '0.0.0.0' });
    expect((await listeningPorts())?.get(port)).toEqual(['127.0.0.1', '192.0.2.7']);
  });

  test('a warning that cannot be delivered is sent again', async () => {
    const { world } = await startServing();
    await world.renew({ force: true });
    await (await world.set({ hook: undefined, notify_url: 'http://127.0.0.1:1/' }).pass(3 * DAY)).renew();
    for (const _ of [1, 2]) await world.set({ hook: undefined }).renew();
    expect(world.alerts.filter(({ event }) => event === 'warning')).toHaveLength(1);
  });

  test('a daemon comes back in time for a certificate that lives for hours', async () => {
    const { world, end } = await startServing(8 * HOUR);
    await world.runDaemon(end - world.now - HOUR);
    expect(world.alerts[0]?.event).toBe('failure');
  });

  test.each([
    ['daily', DAY],
    ['after the old one has expired', 100 * DAY],
  ])('a cron line that reloads after we have ended raises no alarm: %s', async (_, gap) => {
    const { world, service } = await startServing();
    await runEvery(gap, await world.pass(58 * DAY), world.now + Math.max(8 * DAY, 2.5 * gap), () => service.serve());
    expect(world.ca.certificates.length).toBeGreaterThan(1);
    expect(world.alerts).toEqual([]);
  });

  test('a confirmed port is left alone until the next renewal, and other ports always', async () => {
    const { world, service } = await startServing();
    const other = await startReloadable(world, { port: 5001 });
    await world.set({ reload: service.reloadCommand }).renew({ force: true });
    const { connections } = service;
    await world.renew();
    expect(connections).toBeGreaterThan(0);
    expect(service.connections).toBe(connections);
    expect(other.connections).toBe(0);
    await world.set({ served_at: 'none' }).renew({ force: true });
    expect(service.connections).toBe(connections);
  });

  test("a stranger's certificate, another protocol and an RSA and ECDSA pair raise no alarm", async () => {
    const world = await World.start({ hook: undefined, certificates: { rsa: { key_algo: 'rsa', key_size: 2048 } } });
    await world.write({ 'domains.txt': 'a.test\na.test > rsa\n' }).renew();
    const [pair, rsaOnly, stranger] = await Promise.all([443, 993, 8443].map((port) => startTlsService({ port })));
    await listen(
      createServer((socket) => socket.end('SSH-2.0\r\n')),
      { port: 8123 },
    );
    const { privkey, fullchain } = issue(world.ca, ['b.test']);
    stranger.load({ key: privkey, cert: fullchain });
    const reload = () => {
      const [key, cert] = ['privkey', 'fullchain'].map((name) =>
        ['a.test', 'rsa'].map((alias) => world.read(`certs/${alias}/${name}.pem`)),
      );
      pair.load({ key, cert });
      rsaOnly.load({ key: key[1], cert: cert[1] });
    };
    reload();
    await runEvery(3 * DAY, await world.pass(57 * DAY), world.now + 40 * DAY, reload);
    expect(world.alerts).toEqual([]);
    expect(world.read('acme.prom').match(/(?<=served_not_after_timestamp_seconds)\{.*\}/g)).toEqual([
      '{alias="a.test",endpoint="443"}',
      '{alias="rsa",endpoint="443"}',
      '{alias="rsa",endpoint="993"}',
    ]);
  });

  test.each([
    ['while its file is there', false],
    ['after a cleanup too', true],
  ])('a placeholder that stays served counts, %s', async (_, cleansUp) => {
    const world = await World.start({ hook: undefined });
    await world.acme(['bootstrap']);
    (await startReloadable(world, { port: 8443 })).serve();
    await world.renew();
    if (cleansUp) await world.acme(['cleanup', '--delete']);
    await (await world.pass(3 * DAY)).renew();
    expect(world.alerts[0]?.text).toContain('port 8443 of this machine still serves the placeholder');
  });

  test('a folder that is no longer listed fails the run near its end, as long as it is served', async () => {
    const { world, service } = await startServing();
    world.write({ 'domains.txt': 'b.test\n' });
    expect(errorsOf(await (await world.pass(70 * DAY)).renew())).toBe('');
    expect(service.connections).toBe(1);
    expect(errorsOf(await (await world.pass(6 * DAY)).renew())).toContain(
      'a.test is no longer listed, so nothing renews it, but port 443',
    );
    await service.stop();
    expect(errorsOf(await world.renew())).toBe('');
  });

  test('check says so when no usual port serves the certificate, unless served_at is none', async () => {
    const { world, service } = await startServing();
    const saysUnserved = async () => (await world.acme(['check'])).stdout.includes('no usual port');
    expect(await saysUnserved()).toBe(false);
    await service.stop();
    expect(await saysUnserved()).toBe(true);
    world.set({ served_at: 'none' });
    expect(await saysUnserved()).toBe(false);
  });

  test('check and deploy tell at once, and check offers the served_at line', async () => {
    const { world, service } = await startServing();
    const mail = await startReloadable(world, { port: 587, preamble: ['220 x\r\n', '250 x\r\n', '220 x\r\n'] });
    await world.renew({ force: true });
    const { stdout, stderr } = await world.acme(['check']);
    expect(stderr).toContain('port 587 of this machine still serves an earlier certificate');
    expect(stdout).toContain('served_at: [443, 587]');
    expect((await world.acme(['deploy'])).stderr).toContain('port 443 of this machine still serves');
    const before = service.connections + mail.connections;
    expect((await world.acme(['demo'], { env: { TMPDIR: world.folder } })).stdout).toContain('confirmed: 127.0.0.1:');
    expect(service.connections + mail.connections).toBe(before);
  });
});
