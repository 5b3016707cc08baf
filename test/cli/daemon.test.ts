import { once } from 'node:events';
import { connect } from 'node:net';
import { describe, expect, test } from 'vitest';
import { freePort, installed, LAUNCHER, serveWellKnown, start, until, validFor, workspace } from '../support/index.ts';
import { recipe } from '../support/recipes.ts';
import { CLEAN, DAY, startSite } from '../support/site.ts';

const SLEEPING = 'sleeping until';
const secondsAhead = (seconds: number) => (seconds * 1000) / DAY;

test('it wakes when a certificate comes due, and SIGTERM ends it cleanly', async () => {
  const { home, ca, plant, judge } = await startSite({}, { renewalInfo: false });
  plant('a.test', -60 + secondsAhead(4), 30 + secondsAhead(4));
  const daemon = home.start(['daemon']);
  await daemon.waitFor(/1 issued\nsleeping until/);
  expect(await daemon.stop()).toMatchObject({ ...CLEAN, stdout: expect.stringMatching(/stopped\n$/) });
  expect(await judge()).toEqual(validFor('a.test'));
  expect(ca.orders).toHaveLength(1);
  expect(home.exists('lock')).toBe(false);
});

test('what comes due during a run is not left for the next long sleep', async () => {
  const { home, plant } = await startSite({ hook: './hook.sh' }, { renewalInfo: false });
  home.write({ 'hook.sh': '#!/bin/sh\n[ "$1" = unchanged_cert ] && sleep 4\nexit 0\n' });
  plant('a.test', -60 + secondsAhead(4), 30 + secondsAhead(4));
  const before = await home.serial('a.test');
  await home.start(['daemon']).waitFor('1 issued');
  expect(await home.serial('a.test')).not.toBe(before);
});

test('--at is a local time of day', async () => {
  const { home } = await startSite();
  const daemon = home.start(['daemon', '--at', '03:30'], { env: { TZ: 'Asia/Tokyo' } });
  await daemon.waitFor(SLEEPING);
  expect(daemon.output()).toMatch(/1 issued\nsleeping until \S+ 18:30:00 UTC/);
});

test('after a failure it stays, and sleeps until its back-off ends', async () => {
  const { home, ca } = await startSite();
  ca.inject('validation', { times: Infinity, problem: { type: 'connection' } });
  const daemon = home.start(['daemon']);
  await daemon.waitFor(SLEEPING);
  const [, nextTry] = /next try is after (.*? UTC)/.exec(daemon.output()) ?? [];
  expect(daemon.output()).toContain(`${SLEEPING} ${nextTry}`);
  expect(await daemon.stop()).toMatchObject({ code: 0 });
  expect(ca.orders).toHaveLength(1);
});

test('SIGHUP takes new settings, and keeps the old ones if those are wrong', async () => {
  const { home, configure, judge, ca } = await startSite();
  const daemon = home.start(['daemon']);
  await daemon.waitFor(SLEEPING);
  configure({ key_algo: 'dsa' });
  daemon.kill('SIGHUP');
  await daemon.waitFor(/keeping the previous settings: .*dsa/);
  configure();
  home.write({ 'domains.txt': 'a.test\nb.test\n' });
  daemon.kill('SIGHUP');
  await daemon.waitFor(/reloaded the settings.*1 issued, 1 not due/s);
  expect(await judge('b.test')).toEqual(validFor('b.test'));
  expect(ca.certificates).toHaveLength(2);
});

test('SIGTERM in the middle of a challenge cleans up first', async () => {
  const { home, ca } = await startSite({ listen: undefined, wellknown: 'www' });
  home.mkdir('www');
  ca.inject('validation', { delay: Infinity });
  const daemon = home.start(['daemon']);
  await until(() => home.list('www').length > 0);
  expect(await daemon.stop()).toMatchObject({ code: 0 });
  expect([home.list('www'), home.exists('lock')]).toEqual([[], false]);
});

test('SIGTERM ends the wait for a port', async () => {
  const { home, ca } = await startSite();
  const daemon = home.start(['daemon', '--wait-for', `127.0.0.1:${await freePort()}`]);
  await daemon.waitFor('waiting for');
  expect(await daemon.stop()).toMatchObject(CLEAN);
  expect(ca.requests).toEqual([]);
});

test("the container recipe's environment is enough, and no order comes before the web server", async () => {
  const { ca, dns, httpPort } = await startSite();
  const home = workspace({ 'root.pem': ca.rootCertificate });
  const text = recipe('container.env', {
    'example.org': 'a.test',
    '=/data': `=${home.path('data')}`,
    '=/www': `=${home.mkdir('www')}`,
    'web:80': `127.0.0.1:${httpPort}`,
  });
  const env = Object.fromEntries(
    text
      .trim()
      .split('\n')
      .map((line) => line.split('=')),
  );
  const daemon = home.start(['daemon'], {
    env: { ...env, ACME_CA: ca.directoryUrl, ACME_DNS_RESOLVERS: dns.hostPort },
  });
  await daemon.waitFor('waiting for');
  expect(ca.requests).toEqual([]);
  await serveWellKnown(home.path('www/.well-known/acme-challenge'), { port: httpPort });
  await daemon.waitFor(SLEEPING);
  expect(await home.judge('../data/certs/a.test', home.path('root.pem'))).toEqual(validFor('a.test', 'www.a.test'));
});

describe.skipIf(!installed('systemd-socket-activate'))('with a socket from systemd', () => {
  /** The command is started by the first connection, which is returned as `knock`. */
  async function activate(folder: string, hosts: string[], port: number, args: string[]) {
    const sockets = hosts.map((host) => `--listen=${host}:${port}`);
    const child = start('systemd-socket-activate', [...sockets, process.execPath, LAUNCHER, ...args], { cwd: folder });
    await child.waitFor(`Listening on ${hosts.at(-1)}`);
    const knock = connect(port, hosts[0]).on('error', () => {});
    return { child, turnedAway: once(knock.resume(), 'close') };
  }

  test.each(['http-01', 'tls-alpn-01'])('renew answers %s on every address of it', async (challenge) => {
    const { home, ca, httpPort, judge } = await startSite({ listen: 'systemd', challenge });
    ca.configure({ tlsPort: httpPort });
    const { child } = await activate(home.folder, ['127.0.0.2', '127.0.0.1'], httpPort, ['renew']);
    expect(await child.exited).toMatchObject({ code: 0 });
    expect(await judge()).toEqual(validFor('a.test'));
  });

  test('the daemon finds it by its port, turns callers away while idle, and uses it run after run', async () => {
    const { home, httpPort, plant, judge } = await startSite();
    plant('a.test', -1, 89);
    const { child, turnedAway } = await activate(home.folder, ['127.0.0.1'], httpPort, ['daemon']);
    await turnedAway;
    await child.waitFor(SLEEPING);
    for (const name of ['b.test', 'c.test']) {
      home.write({ 'domains.txt': name });
      child.kill('SIGHUP');
      await child.waitFor(`${name}: issued`);
      expect(await judge(name)).toEqual(validFor(name));
    }
  });

  test('without one, nothing is ordered', async () => {
    const { home, ca } = await startSite({ listen: 'systemd' });
    expect(await home.acme(['renew'])).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('no socket was passed'),
    });
    expect(ca.orders).toEqual([]);
  });
});
