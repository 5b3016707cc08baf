import { describe, expect, test } from 'vitest';
import { COMMANDS } from '../../src/cli/definitions.ts';
import { parse } from '../../src/cli/parser.ts';
import { installed, outputOf, workspace } from '../support/index.ts';

const parsed = (line: string) => parse(line.split(' '));

test.each([
  ['-c', 'renew'],
  ['--cron -x', 'renew'],
  ['renew -c', 'renew'],
  ['-f status -c', 'renew'],
  ['--accept-terms --register', 'register'],
  ['--account', 'account update'],
  ['--deactivate', 'account deactivate'],
  ['--display-terms', 'terms'],
  ['-s a.csr -fc', 'sign a.csr'],
  ['--signcsr status', 'sign status'],
  ['-p key -r a.pem', 'revoke a.pem'],
  ['--revoke a.pem -f config', 'revoke a.pem'],
  ['-gc', 'cleanup'],
  ['--cleanup', 'cleanup'],
  ['-gcd', 'cleanup --delete'],
  ['--cleanup-delete', 'cleanup --delete'],
  ['list', 'status'],
  ['remove a --revoke', 'remove a'],
  ['-e', 'env'],
  ['--env', 'env'],
  ['-c my.yaml status', 'status'],
])('%s means %s', (line, meaning) => {
  const { command, argument, flags } = parsed(line) ?? {};
  expect([command?.name, argument, flags?.has('--delete') && '--delete'].filter(Boolean).join(' ')).toBe(meaning);
});

test.each([
  ['-4', '--ipv4', { ipVersion: ['4'] }],
  ['-6', '--ipv6', { ipVersion: ['6'] }],
  ['-d a -d b', '--domain a --domain b', { domains: ['a', 'b'] }],
  ['-g', '--keep-going', { keepGoing: ['true'] }],
  ['-n', '--no-lock', { lock: ['false'] }],
  ['-p k', '--privkey k', { accountKey: ['k'] }],
  ['-k -c', '--hook -c', { hook: ['-c'] }],
  ['-o d', '--out d', { certsDir: ['d'] }],
  ['-t dns-01', '--challenge dns-01', { challenge: ['dns-01'] }],
  ['-a rsa', '--algo rsa', { keyAlgo: ['rsa'] }],
])('%s is %s, before or after the command', (short, long, settings) => {
  expect([parsed(`${short} -c`)?.settings, parsed(`--cron ${long}`)?.settings]).toEqual([settings, settings]);
});

test('the flags without a short form reach their settings', () => {
  const line = `-c --accept-terms --alias a --ca b --lock-suffix c --ocsp --domains-txt d --preferred-chain e --alpn f`;
  expect(parsed(`${line} --acme-profile g --order-timeout 1 --validation-timeout 2`)?.settings).toEqual({
    ...{ acceptTerms: ['true'], alias: ['a'], ca: ['b'], lockSuffix: ['c'], ocspMustStaple: ['true'] },
    ...{ domainsTxt: ['d'], preferredChain: ['e'], alpnDir: ['f'], profile: ['g'] },
    ...{ orderTimeout: ['1'], validationTimeout: ['2'] },
  });
});

test('-c followed by a file names the config', () => {
  expect(parsed('-c my.yaml')).toMatchObject({
    command: { name: 'renew' },
    flags: new Map([['--config', ['my.yaml']]]),
  });
});

test.each(['-c --register', '-gc -gcd', 'status -e', '-r', '-c -d', '-c --bogus', '-x'])('%s is refused', (line) => {
  expect(() => parsed(line)).toThrow(expect.objectContaining({ code: 'invalid-input' }));
});

describe.skipIf(!installed('dehydrated'))('the built command', () => {
  test("lists in its commands' help every flag that dehydrated's does", async () => {
    const theirs = (await outputOf('dehydrated', ['--help'])).split('\n').flatMap((line) => {
      const [, long, short] = /^ (--[\w-]+)(?: \((-\w+)\))?/.exec(line) ?? [];
      return [long, short].filter(Boolean);
    });
    const helps = await Promise.all(
      [[], ...COMMANDS.map(({ name }) => [name])].map((words) => workspace().acme([...words, '-h'])),
    );
    const ours = helps.flatMap(({ stdout }) => stdout.split(/[\s,()]+/));
    expect(theirs.length).toBeGreaterThan(40);
    expect(theirs.filter((flag) => !ours.includes(flag))).toEqual([]);
  });
});
