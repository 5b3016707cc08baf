import { chmodSync } from 'node:fs';
import { expect, test } from 'vitest';
import { freePort, serve, serveWellKnown, startDuckDns } from '../support/index.ts';
import { CLEAN, DAY, startSite } from '../support/site.ts';

type Site = Awaited<ReturnType<typeof startSite>>;

/** Whatever it finds, it must not order. */
async function check({ home, ca, httpPort }: Site, ...flags: string[]) {
  const result = await home.acme(['check', '--http-port', String(httpPort), ...flags]);
  expect(ca.orders).toEqual([]);
  return { ...result, findings: result.stderr.split('\n').slice(0, -1) };
}

const lines = (...patterns: RegExp[]) => patterns.map((pattern) => expect.stringMatching(pattern));

test('a sound set-up passes, and the probe file is taken away again', async () => {
  const site = await startSite({ listen: undefined, wellknown: 'www', accept_terms: false, reload: 'true' });
  const web = await serveWellKnown(site.home.mkdir('www'), { port: site.httpPort });
  await site.home.acme(['register', '--accept-terms']);
  const result = await check(site);
  expect(result).toMatchObject(CLEAN);
  for (const subject of ['settings', 'reload', 'CA', 'clock', 'account'])
    expect(result.stdout).toContain(`ok: ${subject}: `);
  expect(result.stdout).toMatch(
    /resolves to 127\.0\.0\.1\n.*no CAA.*\n.*probe file is served.*\neverything checks out\n$/,
  );
  expect(web.requests).toHaveLength(1);
  expect(site.home.list('www')).toEqual([]);
  expect(site.home.exists('certs')).toBe(false);
});

test('one run reports every fault, each with its fix', async () => {
  const site = await startSite({
    listen: undefined,
    wellknown: 'www',
    accept_terms: false,
    key_algoo: 'rsa',
    reload: 'no-such-program reload',
    metrics_file: 'absent/acme.prom',
    pkcs12_password_file: 'password',
    certificates: { 'hooked.test': { hook: './hook.sh' }, 'gone.test': { wellknown: 'absent' } },
  });
  const { home, dns, ca } = site;
  home.write({
    'domains.txt': 'a.test\ngone.test\nhooked.test\nbad..test\n',
    'hook.sh': '#!/bin/sh\r\n',
    password: 'changeit',
  });
  chmodSync(home.path('password'), 0o644);
  home.mkdir('www');
  await serveWellKnown(home.mkdir('elsewhere'), { port: site.httpPort });
  dns.set('gone.test', 'A').set('a.test', 'CAA', { tag: 'issue', value: ';' });
  ca.advanceTime(3 * DAY);

  const { code, findings } = await check(site);
  expect(findings).toEqual(
    expect.arrayContaining(
      lines(
        /^error: settings: .*config\.yaml:\d+.*key_algoo.*key_algo/,
        /^error: settings: .*domains\.txt:4/,
        /^error: metrics_file: .*Create it/,
        /^warning: permissions: .*chmod o=/,
        /^error: reload: .*no-such-program.*full path/,
        /^error: hook: .*Windows line endings\. Run: sed/,
        /^error: account: .*acme register --accept-terms/,
        /^error: clock: .*3 days behind.*NTP/,
        /^error: a\.test: CAA at a\.test allows no CA\. Add the record/,
        /^error: gone\.test: it does not resolve\. Give it/,
        /^error: a\.test: .*HTTP 404.*Have the web server serve/,
        /^error: http-01: .*absent does not exist\. Create it/,
      ),
    ),
  );
  expect(findings.at(-1)).toBe(
    `error: found ${findings.filter((line) => line.startsWith('error')).length - 1} problems`,
  );
  expect(code).toBe(2);
});

test('a CA that is down does not hide the other findings', async () => {
  const site = await startSite({ ca: `http://127.0.0.1:${await freePort()}/directory` });
  site.home.write({ 'domains.txt': 'a.test gone.test' });
  site.dns.set('gone.test', 'A');
  const result = await check(site);
  expect(result.findings).toEqual(lines(/^error: CA: .*\. [A-Z]/, /gone\.test: it does not resolve/, /2 problems/));
  expect(result).toMatchObject({ code: 1, stdout: expect.stringContaining('a probe file is served') });
});

test("CAA is read up the tree, by the CA's own name, and issuewild decides for a wildcard", async () => {
  const site = await startSite();
  const duck = await startDuckDns(site.dns);
  site.configure(duck.settings);
  site.home.write({ 'domains.txt': 'a.home.duckdns.org *.a.home.duckdns.org' });
  site.dns.set(
    'home.duckdns.org',
    'CAA',
    { tag: 'issue', value: 'ca.test; x=y' },
    { tag: 'issuewild', value: 'other.test' },
  );
  site.ca.inject('directory', {
    rewrite: ({ body }) => ({
      body: { ...Object(body), meta: { caaIdentities: ['ca.test'] } },
    }),
  });
  const result = await check(site);
  expect(result.stdout).toContain('ok: a.home.duckdns.org: CAA at home.duckdns.org allows this CA');
  expect(result.findings).toEqual(lines(/\*\.a\.home.* only other\.test.* CAA 0 issuewild "ca\.test"/, /1 problem/));
  expect(duck.updates.map(({ value }) => value.length)).toEqual([43, 0]);
});

test('DNS credentials are tried for real, and a fault is said once', async () => {
  const site = await startSite();
  const duck = await startDuckDns(site.dns);
  site.home.write({ 'domains.txt': 'home.duckdns.org *.home.duckdns.org' });
  site.configure({ ...duck.settings, duckdns: { url: duck.url, token: 'not-the-right-one' } });
  const wrong = await check(site);
  expect(wrong.findings).toEqual(lines(/token is wrong.*Sign in/, /1 problem/));
  expect(wrong.stdout + wrong.stderr).not.toContain('not-the-right-one');

  site.configure({ ...duck.settings, duckdns: { url: duck.url } });
  expect((await check(site)).findings).toEqual(lines(/needs duckdns\.token\. Set/, /1 problem/));
});

test('a record that never shows is a finding', async () => {
  const site = await startSite();
  const hook = site.home.tracingHook();
  site.configure({ challenge: 'dns-01', hook: hook.path, dns: { ...site.dns.settings, timeout: 0.2 } });
  expect((await check(site)).findings).toEqual(lines(/cannot see the TXT record.*right zone/, /1 problem/));
  expect(hook.events()).toEqual(['deploy_challenge', 'clean_challenge']);
});

test.each(['http-01', 'tls-alpn-01'])('a port that is taken is found, for %s', async (challenge) => {
  const site = await startSite({ challenge });
  await serve((_, response) => response.end(), { port: site.httpPort });
  expect((await check(site)).findings).toEqual(lines(/cannot listen on.*web server/, /1 problem/));
});

test('an address that does not answer is a warning beside one that does, and a problem alone', async () => {
  const site = await startSite();
  site.home.write({ 'domains.txt': 'a.test\nb.test' });
  site.dns.set('a.test', 'A', '127.0.0.1', '127.0.0.2').set('b.test', 'A', '127.0.0.2');
  expect(await check(site, '--only', 'a.test')).toMatchObject({ code: 0, findings: lines(/^warning: .*127\.0\.0\.2/) });
  expect((await check(site, '--only', 'b.test')).findings).toEqual(lines(/not be fetched.*Open port/, /1 problem/));
});

test("a reload command outside cron's PATH, and a socket that only the service has, are warnings", async () => {
  const { home } = await startSite({ reload: 'restart-it now', listen: 'systemd' });
  home.write({ 'sbin/restart-it': '#!/bin/sh\n' });
  const { code, stderr } = await home.acme(['check'], { env: { PATH: home.path('sbin') } });
  expect(stderr).toContain(`Write it as ${home.path('sbin/restart-it')}`);
  expect(stderr).toContain('warning: http-01: not tried');
  expect(code).toBe(0);
});

test('during a renewal it leaves out only the probes', async () => {
  const site = await startSite({ hook: './hook.sh' });
  site.home.write({ 'hook.sh': '#!/bin/sh\n[ "$1" = startup_hook ] && echo started && exec sleep 100\nexit 0\n' });
  await site.home.start(['renew']).waitFor('started');
  const result = await check(site);
  expect(result.stdout).toContain('resolves to');
  expect(result.findings).toEqual(lines(/^error: probes: another run is in progress/, /1 problem/));
});
