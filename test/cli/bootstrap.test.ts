import { statSync } from 'node:fs';
import { expect, test } from 'vitest';
import { validFor } from '../support/index.ts';
import { CLEAN, startSite } from '../support/site.ts';

test('a placeholder is made offline, only where there is nothing, and the next run replaces it', async () => {
  const { home, ca, plant, judge } = await startSite({ reload: 'touch reloaded' });
  home.write({ 'domains.txt': 'a.test www.a.test\nreal.test\n' });
  plant('real.test', -1, 89);
  const real = await home.serial('real.test');
  expect(await home.acme(['bootstrap'])).toMatchObject(CLEAN);
  expect(await home.judge('a.test', home.path('certs/a.test/cert.pem'))).toEqual(validFor('a.test', 'www.a.test'));
  expect(statSync(home.path('certs/a.test/privkey.pem')).mode & 0o777).toBe(0o600);

  const placeholder = await home.serial('a.test');
  expect(await home.acme(['bootstrap'])).toMatchObject(CLEAN);
  expect(await home.serial('a.test')).toBe(placeholder);
  expect([ca.requests, home.exists('reloaded')]).toEqual([[], false]);

  expect(await home.acme(['renew'])).toMatchObject(CLEAN);
  expect(await judge()).toEqual(validFor('a.test', 'www.a.test'));
  expect([await home.serial('real.test'), home.exists('reloaded')]).toEqual([real, true]);
});

test('a format that is enabled later reaches the placeholder', async () => {
  const { home, configure } = await startSite();
  await home.acme(['bootstrap']);
  configure({ formats: ['combined'] });
  expect(await home.acme(['bootstrap'])).toMatchObject(CLEAN);
  expect(home.read('certs/a.test/combined.pem')).toContain(home.read('certs/a.test/privkey.pem'));
});

test('a certificate that cannot have one fails alone, and no keystore goes without a password', async () => {
  const { home } = await startSite({
    certificates: { 'a.test': { formats: ['pkcs12'] }, 'off.test': { enabled: false } },
  });
  home.write({ 'domains.txt': 'a.test\nbad..test\noff.test\nb.test\n' });
  const { code, stderr } = await home.acme(['bootstrap']);
  expect(stderr).toMatch(/domains\.txt:2.*\n.*a\.test: pkcs12 needs a password/);
  expect([code, home.list('certs')]).toEqual([1, ['b.test']]);
});
