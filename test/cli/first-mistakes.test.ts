// The first line of each error has to lead a beginner to the fix.
import { expect, test } from 'vitest';
import { startSite } from '../support/site.ts';

test.each([
  ['a long dash from a web page', {}, {}, ['–force'], /^error: .*long dash\. Type two hyphens/],
  ['one hyphen', {}, {}, ['-dry-run'], /^error: .*two hyphens: --dry-run/],
  ['a token as a flag', {}, {}, ['--token', 'x'], /^error: .*use DUCKDNS_TOKEN/],
  ['a mail address for alerts', { notify_url: 'me@a.test' }, {}, [], /^error: .*for mail smtp/],
  ['a hook that is not there', { hook: '/nowhere/hook.sh' }, {}, [], /^\w+: .*There is no such file/],
  ['a hook from Windows', { hook: './h.sh' }, { 'h.sh': '#!/bin/sh\r\n' }, [], /^error: .*Windows line endings/],
  ['a URL for a name', {}, { 'domains.txt': 'https://a.test/' }, [], /^error: \S+domains\.txt:1: a URL stands/],
  [
    'a deploy script as the hook',
    { hook: './copy.sh' },
    { 'copy.sh': '#!/bin/sh\ntest -e certs/a.test/cert.pem\n' },
    [],
    /^error: startup_hook .*called for every event.*set reload/,
  ],
])('%s', async (_, settings, files, args, message) => {
  const { home } = await startSite(settings);
  const { code, stderr } = await home.write(files).acme(['renew', ...args]);
  expect(stderr).toMatch(message);
  expect(code).not.toBe(0);
});
