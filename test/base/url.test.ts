import { expect, test } from 'vitest';
import { credentialsOf, encodeCredentials } from '../../src/base/url.ts';

test.each([
  ['http://CORP\\me:pw@proxy:8080', 'proxy:8080', 'CORP\\me', 'pw'],
  ['http://me:100%@proxy', 'proxy', 'me', '100%'],
  ['http://me:p%40ss@proxy', 'proxy', 'me', 'p@ss'],
  ['http://me@corp.test:k3@tr0ub4dor#7@proxy', 'proxy', 'me@corp.test', 'k3@tr0ub4dor#7'],
  ['https://me:a/b?c:d@host.test/topic?to=a@b', 'host.test', 'me', 'a/b?c:d'],
  ['https://me:pw@host.test/@topic', 'host.test', 'me', 'pw'],
  ['https://token@[::1]:8443/', '[::1]:8443', 'token', ''],
  ['https://:tk_token@ntfy.test/topic', 'ntfy.test', '', 'tk_token'],
  ['HTTPS://me:pw@host.test/@topic', 'host.test', 'me', 'pw'],
  ['smtp://me:1234/p@s/s@mail.test:587?to=a@b.test', 'mail.test:587', 'me', '1234/p@s/s'],
])('%s', (text, host, user, password) => {
  const url = new URL(encodeCredentials(text));
  expect(url.host).toBe(host);
  expect(credentialsOf(url)).toEqual({ user, password });
});

test.each(['https://host.test:8080/@me', 'https://host.test?to=a@b', 'smtp://host.test?to=a@b', 'no URL'])(
  '%s has no credentials',
  (text) => expect(encodeCredentials(text)).toBe(text),
);
