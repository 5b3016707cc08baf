import { inspect } from 'node:util';
import { encode } from 'dns-packet';
import { beforeAll, describe, expect, test } from 'vitest';
import { HOUR } from '../../src/base/time.ts';
import { TSIG_ALGORITHMS } from '../../src/challenges/dns/providers/rfc2136/key-file.ts';
import { sign, verify } from '../../src/challenges/dns/providers/rfc2136/tsig.ts';
import { dynamicUpdates, type Rfc2136Options } from '../../src/challenges/dns/providers/rfc2136/update.ts';
import { exchange } from '../../src/net/dns.ts';
import { type Bind, failureOf, installed, providerTools, startBind } from '../support/index.ts';

describe.skipIf(!installed('named'))('RFC 2136 against BIND', () => {
  let bind: Bind;
  const provider = (changes: Partial<Rfc2136Options> = {}, now?: number) =>
    dynamicUpdates({ server: bind.address, ...bind.key, ...changes }, providerTools(bind.address, now));
  const at = (name: string, value = 'value') => ({ name, value });

  beforeAll(async () => {
    bind = await startBind({
      zones: {
        'example.test': 'shared TXT "theirs"\ninner NS ns.inner\nns.inner A 127.0.0.1\naway NS ns.example.test.',
        'inner.example.test': '',
        'locked.test': '',
      },
      readOnly: ['locked.test'],
    });
  });

  test.each(TSIG_ALGORITHMS)('adds and removes with %s', async (algorithm) => {
    const dns = provider(bind.keys.find(({ keyAlgorithm }) => keyAlgorithm === algorithm));
    const record = at(`_acme-challenge.${algorithm}.example.test`);
    await dns.add(record, {});
    expect(await bind.txt(record.name)).toEqual(['value']);
    await dns.remove(record);
    expect(await bind.txt(record.name)).toEqual([]);
  });

  test('leaves other values alone, and can repeat itself', async () => {
    const dns = provider();
    const name = 'shared.example.test';
    await Promise.all(['one', 'one', 'two'].map((value) => dns.add(at(name, value), {})));
    expect(await bind.txt(name)).toEqual(['one', 'theirs', 'two']);
    await dns.remove(at(name, 'one'));
    await dns.remove(at(name, 'one'));
    expect(await bind.txt(name)).toEqual(['theirs', 'two']);
  });

  test.each(['_acme-challenge.a.b.inner.example.test', 'inner.example.test'])('finds the zone of %s', async (name) => {
    await provider().add(at(name), {});
    expect(await bind.txt(name)).toEqual(['value']);
  });

  test('takes the zone and the key name in any case, with a final dot', async () => {
    const dns = provider({ zone: 'Example.Test.', keyName: `${bind.key.keyName.toUpperCase()}.` });
    await dns.add(at('given.example.test'), {});
    expect(await bind.txt('given.example.test')).toEqual(['value']);
  });

  test.each([
    [{ keyName: 'unknown' }, 'BADKEY', 'name and algorithm'],
    [{ keyAlgorithm: 'hmac-sha512' } as const, 'BADKEY', 'name and algorithm'],
    [{ keySecret: 'd3Jvbmcgc2VjcmV0' }, 'BADSIG', 'secret'],
    [{ keySecret: 'd3Jvbmcgc2VjcmV0', zone: 'example.test' }, 'BADSIG', 'secret'],
  ])('explains %j', async (changes, reason, advice) => {
    const error = await failureOf(provider(changes).add(at('refused.example.test'), {}));
    expect(error).toMatchObject({ code: 'refused', hint: expect.stringContaining(advice) });
    expect(error.message).toMatch(new RegExp(`refused.example.test.*${reason}`));
    for (const secret of [bind.key.keySecret, 'd3Jvbmcgc2VjcmV0']) expect(inspect(error)).not.toContain(secret);
  });

  test('explains a wrong clock', async () => {
    const error = await failureOf(provider({}, Date.now() - 5 * HOUR).add(at('late.example.test'), {}));
    expect(error).toMatchObject({ code: 'wrong-clock', message: expect.stringContaining('5 hours (BADTIME)') });
  });

  test('explains a zone that the key may not update', async () => {
    const error = await failureOf(provider().add(at('a.locked.test'), {}));
    expect(error).toMatchObject({ code: 'refused', hint: expect.stringContaining('name a.locked.test. TXT') });
  });

  test.each([
    ['a.other.test', undefined],
    ['a.other.test', 'other.test'],
    ['a.away.example.test', undefined],
  ])('explains that %s (zone: %s) is served elsewhere', async (name, zone) => {
    const error = await failureOf(provider({ zone }).add(at(name), {}));
    expect(error).toMatchObject({ code: 'challenge-failed', hint: expect.stringContaining('primary server') });
  });

  test("BIND's reply verifies only unchanged, in time, and for its own request", async () => {
    const now = Date.now();
    const { signed, mac } = sign(encode({ id: 1, questions: [{ name: 'example.test', type: 'SOA' }] }), bind.key, now);
    const reply = await exchange(bind.address, signed);
    const statusOf = (message: Buffer, requestMac = mac, time = now) =>
      verify(message, bind.key, requestMac, time).status;

    expect(statusOf(reply)).toBe('verified');
    expect(statusOf(reply, Buffer.alloc(mac.length))).toBe('invalid');
    expect(statusOf(reply, mac, now + HOUR)).toBe('skewed');
    const altered = Buffer.from(reply);
    altered[3] ^= 5;
    expect(statusOf(altered)).toBe('invalid');
    for (let length = 0; length < reply.length; length++) expect(statusOf(reply.subarray(0, length))).toBe('invalid');
  });
});
