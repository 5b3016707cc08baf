import { rmSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { DAY, HOUR } from '../../src/base/time.ts';
import { NAME, newKey, type Site, site, startCa } from '../support/fault-site.ts';
import { openssl, validFor } from '../support/index.ts';

const FOLDER = `certs/${NAME}`;

describe('renewal information', () => {
  test('moves a renewal forward, and the order names what it replaces', async () => {
    const user = await site();
    await user.renewed();
    const [first] = user.ca.certificates;
    user.ca.setStatus(first, 'revoked');
    expect(await user.renewed()).toContain('not due');
    expect(user.requests('renewalInfo')).toHaveLength(1);
    expect(await user.pass(7 * HOUR).renewed()).toContain('the CA suggests it');
    expect(user.ca.orders[1].replaces).toBe(first);
    expect(await user.verdict()).toMatchObject({ keyMatches: true });
  });

  test('counts for an adopted certificate', async () => {
    const user = await site();
    await user.acme(['register']);
    const adopted = user.inherit(5 * DAY);
    user.ca.setStatus(adopted, 'revoked');
    await user.renewed();
    expect(user.ca.orders.map(({ replaces }) => replaces)).toEqual([adopted]);
  });

  test('a refused "replaces" is left out', async () => {
    const user = await site();
    user.inherit(70 * DAY);
    await user.renewed();
    expect(user.requests('newOrder').map(({ status }) => status)).toEqual([403, 201]);
  });

  test('keeps its draw while the window is the same', async () => {
    const user = await site();
    const now = user.ca.now();
    user.ca.setRenewalWindow(user.inherit(0), { start: now + 20 * DAY, end: now + 50 * DAY });
    const window = () => JSON.parse(user.read(`${FOLDER}/state.json`)).live.renewalInfo.window;
    await user.renewed();
    const drawn = window();
    await user.pass(DAY).renewed();
    expect([user.requests('renewalInfo').length, window()]).toEqual([2, drawn]);
  });

  test('a CA that wants every certificate replaced at once does not cause a loop', async () => {
    const user = await site();
    const suggestedWindow = { start: '2020-01-01T00:00:00Z', end: '2020-01-02T00:00:00Z' };
    user.ca.inject('renewalInfo', { times: Infinity, rewrite: () => ({ body: { suggestedWindow } }) });
    for (let run = 0; run < 4; run++) await user.pass(7 * HOUR).renewed();
    expect(user.ca.certificates).toHaveLength(2);
  });

  test('an inverted window is no answer', async () => {
    const user = await site();
    user.ca.setRenewalWindow(user.inherit(0), { start: user.ca.now() - DAY, end: user.ca.now() - 2 * DAY });
    expect(await user.renewed()).toContain('a third of its life');
    expect(user.ca.orders).toEqual([]);
  });
});

test.each([45, 64])('a monthly job never lets a %i-day certificate lapse', async (days) => {
  const user = await site({}, { lifetime: days * DAY });
  await user.renewed();
  for (const gap of [9, 31, 30, 31, 31, 28]) {
    expect(user.ca.certificates[user.pass(gap * DAY).liveIndex()].notAfter).toBeGreaterThan(user.ca.now());
    await user.renewed();
  }
});

test('a renew_days longer than the lifetime warns, and does not reissue', async () => {
  const user = await site({ renew_days: 30 }, { lifetime: 160 * HOUR });
  await user.renewed();
  expect(await user.pass(DAY).renew()).toMatchObject({ code: 0, stderr: expect.stringContaining('renew_days is 30') });
  expect(user.ca.orders).toHaveLength(1);
});

const replace = (user: Site, name: string, content: string) => {
  rmSync(user.path(FOLDER, name));
  user.write({ [`${FOLDER}/${name}`]: content });
};

test.each<[string, (user: Site) => unknown]>([
  ['the key type changed', (user) => user.set({ key_algo: 'secp384r1', key_renew: false })],
  ['the profile changed', (user) => user.set({ profile: 'tlsserver' })],
  ['cert.pem cannot be read', (user) => replace(user, 'cert.pem', '')],
  ['privkey.pem does not match', (user) => replace(user, 'privkey.pem', newKey())],
  ['privkey.pem is missing', (user) => rmSync(user.path(FOLDER, 'privkey.pem'))],
  [
    'fullchain.pem does not match',
    (user) => replace(user, 'fullchain.pem', user.read(`${FOLDER}/cert.pem`).slice(0, 99)),
  ],
  [
    'the certificate is self-signed',
    async (user) => {
      const key = user.path(FOLDER, 'privkey.pem');
      replace(user, 'cert.pem', await openssl('req', '-x509', '-key', key, '-subj', `/CN=${NAME}`, '-days', '900'));
    },
  ],
])('reissues once when %s', async (reason, change) => {
  const user = await site({}, { profiles: { tlsserver: 45 * DAY } });
  await user.renewed();
  await change(user);
  expect(await user.renewed()).toContain(reason);
  expect(await user.renewed()).toContain('not due');
  expect([user.ca.certificates.length, await user.verdict()]).toEqual([2, validFor(NAME)]);
});

test('another CA issues anew, and is not asked to replace what it never issued', async () => {
  const [user, other] = [await site(), await startCa()];
  await user.renewed();
  user.write({ 'root.pem': other.rootCertificate }).set({ ca: other.directoryUrl });
  expect(await user.renewed()).toContain('the CA changed');
  expect(other.requests.filter(({ endpoint }) => endpoint === 'newOrder').map(({ status }) => status)).toEqual([201]);
  expect(await user.verdict()).toEqual(validFor(NAME));
});

test.each(['links', 'copies'] as const)('adopting %s reissues nothing', async (layout) => {
  const user = await site({ key_algo: 'rsa', profile: 'tlsserver' });
  user.inherit(20 * DAY, layout);
  await user.renewed();
  await user.pass(DAY).renewed();
  expect([user.ca.orders.length, user.liveIndex()]).toEqual([0, 0]);
});

describe('a wrong clock', () => {
  const shifts = {
    'in 1970': DAY - Date.now(),
    'a month behind': -30 * DAY,
    '70 days ahead': 70 * DAY,
    'years ahead': 9000 * DAY,
  };

  describe.each([false, true])('with TLS: %s', (tls) => {
    test.each(Object.entries(shifts))('%s is diagnosed, and leaves no trace', async (_, shift) => {
      const user = await site({ ca_bundle: 'root.pem' }, { tls });
      await user.renewed();
      user.shift = shift;
      expect(await user.renew()).toMatchObject({ code: 1, stderr: expect.stringContaining('clock is wrong') });
      user.shift = 0;
      expect(await user.renewed()).toContain('not due');
      expect(user.ca.orders).toHaveLength(1);
      expect(JSON.parse(user.read('certs/.runs.json')).jobs.all.times).toHaveLength(1);
    });
  });

  test('does not keep a certificate that is really due from being renewed', async () => {
    const user = await site();
    await user.renewed();
    user.pass(70 * DAY).shift = -300 * DAY;
    expect(await user.renew()).toMatchObject({ code: 0, stderr: expect.stringContaining('clock is wrong') });
    expect(user.liveIndex()).toBe(1);
  });

  test('is not inferred from a directory that a cache has kept', async () => {
    const user = await site();
    const date = new Date(Date.now() - DAY).toUTCString();
    user.ca.inject('directory', { rewrite: ({ headers }) => ({ headers: { ...headers, date, age: '86400' } }) });
    expect(await user.renew()).toMatchObject({ code: 0, stderr: '' });
  });

  test('a back-off that it timed does not hold', async () => {
    const user = await site();
    user.ca.inject('newOrder', { problem: { type: 'rejectedIdentifier' } });
    expect((await user.pass(900 * DAY).renew()).code).toBe(1);
    expect(await user.pass(-900 * DAY).renewed()).toContain('issued');
  });
});
