import { expect, test } from 'vitest';
import { dynamicUpdates } from '../../src/challenges/dns/providers/rfc2136/update.ts';
import { failureOf, providerTools, startDns } from '../support/index.ts';

// What needs a server that knows TSIG is in test/interop.

const key = { keyName: 'acme', keyAlgorithm: 'hmac-sha256', keySecret: 'c2VjcmV0' } as const;
const record = { name: '_acme-challenge.example.test', value: 'value' };

test('does not believe a success that is not signed', async () => {
  const { address } = await startDns();
  const provider = dynamicUpdates({ server: address, zone: 'example.test', ...key }, providerTools(address));
  const error = await failureOf(provider.add(record, {}));
  expect(error).toMatchObject({ code: 'malformed', message: expect.stringContaining('not signed') });
});

test('tries again after SERVFAIL, then points at the log', async () => {
  const dns = (await startDns()).failNext(4);
  const provider = dynamicUpdates({ server: dns.address, zone: 'example.test', ...key }, providerTools(dns.address));
  const error = await failureOf(provider.add(record, {}));
  expect(error).toMatchObject({ code: 'unreachable', hint: expect.stringContaining('journal') });
  expect(dns.queries).toHaveLength(4);
});

test('sends nothing for a name outside the given zone', async () => {
  const dns = await startDns();
  const provider = dynamicUpdates({ server: dns.address, zone: 'ample.test', ...key }, providerTools(dns.address));
  const error = await failureOf(provider.add(record, {}));
  expect(error).toMatchObject({ code: 'challenge-failed', message: expect.stringContaining('outside the zone') });
  await provider.remove(record);
  expect(dns.queries).toEqual([]);
});
