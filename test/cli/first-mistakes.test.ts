// The first line of each error has to lead a beginner to the fix.
import { expect, test } from 'vitest';
import { startSite } from '../support/site.ts';

test.each([
  ['a long dash from a web page', {}, {}, ['–force'], /^error: .*long dash\. Type two hyphens/],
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
