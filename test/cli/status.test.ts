import { expect, test } from 'vitest';
import { openssl, type Workspace } from '../support/index.ts';
import { CLEAN, startSite } from '../support/site.ts';

async function statusOf(home: Workspace, ...flags: string[]) {
  const { code, stdout } = await home.acme(['status', '--json', ...flags]);
  return { code, list: JSON.parse(stdout) };
}

test('a sound certificate, as a table and as JSON, without asking anyone', async () => {
  const { home, ca, dns } = await startSite({}, { renewalInfo: false });
  home.write({ 'domains.txt': 'a.test b.test c.test > web' });
  await home.acme(['renew']);
  const asked = [ca.requests.length, dns.queries.length];

  const table = await home.acme(['status']);
  expect(table).toMatchObject(CLEAN);
  expect(table.stdout.split('\n')).toEqual([
    expect.stringMatching(/^ALIAS +NAMES +ISSUER +LIFE LEFT +RENEWS +STATE$/),
    expect.stringMatching(/^web +a\.test \+2 +\S.* █{10} 90 days +\d{4}-\d\d-\d\d +valid$/),
    '  names: a.test b.test c.test',
    '  renews when a third of its life is left',
    '',
    expect.stringMatching(/^Last run: \d{4}-.* UTC, \d+ seconds? ago\.$/),
    '',
  ]);
  const dates = await openssl('x509', '-in', home.path('certs/web/cert.pem'), '-noout', '-dates');
  const [notBefore, notAfter] = [...dates.matchAll(/=(.*)/g)].map(([, date]) => Date.parse(date));
  const iso = (time: number) => new Date(time).toISOString();
  expect((await statusOf(home)).list).toEqual([
    {
      alias: 'web',
      names: ['a.test', 'b.test', 'c.test'],
      state: 'valid',
      needsAttention: false,
      issuer: expect.any(String),
      notBefore: iso(notBefore),
      notAfter: iso(notAfter),
      renewAt: iso(notAfter - (notAfter - notBefore) / 3),
      reason: 'a third of its life is left',
      lastError: null,
      lastErrorAt: null,
      deployOwed: false,
      served: [],
    },
  ]);
  expect(await home.acme(['status', '--quiet'])).toMatchObject({ ...CLEAN, stdout: '' });
  expect([ca.requests.length, dns.queries.length]).toEqual(asked);
});

test('each state that the files can show, and which of them need a person', async () => {
  const { home, plant } = await startSite({ certificates: { 'disabled.test': { enabled: false } } });
  const calm = ['valid', 'due', 'disabled'];
  const states = [...calm, 'overdue', 'expired', 'missing', 'damaged', 'placeholder'];
  home.write({ 'domains.txt': [...states.map((state) => `${state}.test`), 'bad..test'].join('\n') });
  plant('valid.test', -45, 45);
  plant('due.test', -61, 29);
  plant('overdue.test', -70, 20);
  plant('expired.test', -91, -1);
  plant('damaged.test', -1, 89);
  home.write({ 'certs/damaged.test/privkey.pem': home.read('certs/valid.test/privkey.pem') });
  await home.acme(['bootstrap', '--only', 'placeholder.test']);

  const { code, list } = await statusOf(home);
  expect(list).toMatchObject(
    [...states, 'misconfigured'].map((state) => ({ state, needsAttention: !calm.includes(state) })),
  );
  expect(code).toBe(1);
  expect((await statusOf(home, '--only', 'valid.test,due.test,disabled.test')).code).toBe(0);
  const { stdout } = await home.acme(['status']);
  expect(stdout).toMatch(/^valid\.test.* █{5}░{5} 45 days/m);
  expect(stdout).toContain('is the cron job or timer running?');
  expect(home.list('certs/valid.test')).not.toContain('state.json');
  expect((await home.acme(['status', '--quiet'])).stdout).not.toMatch(/^(valid|due)/m);
});

test('a failed renewal shows its error and the next try', async () => {
  const { home, ca, plant } = await startSite({}, { renewalInfo: false });
  plant('a.test', -61, 29);
  ca.inject('newOrder', { problem: { type: 'rateLimited', status: 429, detail: 'too many', retryAfter: 7200 } });
  await home.acme(['renew']);
  expect(await statusOf(home)).toMatchObject({
    code: 1,
    list: [{ state: 'failing', lastError: expect.stringContaining('too many'), lastErrorAt: expect.any(String) }],
  });
  expect((await home.acme(['status'])).stdout).toMatch(/due, but held back until .* UTC.*\n {2}last error .*too many/);
});

test('a deploy stays owed until the reload has passed', async () => {
  const { home } = await startSite({ reload: 'test -e mended' });
  await home.acme(['renew']);
  expect(await statusOf(home)).toMatchObject({ code: 1, list: [{ state: 'deploy-owed', deployOwed: true }] });
  expect((await home.acme(['status'])).stdout).toMatch(/renews when .*\n {2}deploy owed/);
  await home.write({ mended: '' }).acme(['renew']);
  expect(await statusOf(home)).toMatchObject({ code: 0, list: [{ state: 'valid', lastError: null }] });
});

test('it needs no secret, but wrong settings are status 2', async () => {
  const { home, plant, configure, dns } = await startSite();
  plant('a.test', -1, 89);
  configure({ challenge: 'dns-01', dns: { ...dns.settings, provider: 'duckdns' } });
  expect(await home.acme(['status'])).toMatchObject(CLEAN);
  configure({ renew_days: 'soon' });
  expect(await home.acme(['status', '--json'])).toMatchObject({ code: 2, stdout: '' });
});
