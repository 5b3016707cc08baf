import { isIP } from 'node:net';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { explain } from '../../src/base/errors.ts';
import { ipFromBytes, ipToBytes, isIp, normalizeName, reverseName, sameNames } from '../../src/pki/names.ts';

const SEEDED = { seed: 1035, numRuns: 1000 };

function attempt(written) {
  try {
    return { name: normalizeName(written) };
  } catch (error) {
    return { error };
  }
}

describe('normalizeName', () => {
  it.each([
    ['Example.ORG.', 'example.org'],
    ['*.Bücher.example', '*.xn--bcher-kva.example'],
    ['xn--bcher-kva.example', 'xn--bcher-kva.example'],
    ['ｅｘａｍｐｌｅ。org', 'example.org'],
    ['localhost', 'localhost'],
    ['ip:192.0.2.1', '192.0.2.1'],
    ['[2001:DB8:0:0::1]', '2001:db8::1'],
    ['IP:2001:db8::1', '2001:db8::1'],
  ])('reads %s as %s', (written, name) => {
    expect(normalizeName(written)).toBe(name);
  });

  it.each([
    ['https://example.org/path', 'Write only the name: example.org'],
    ['example.org:443', 'Write only the name: example.org'],
    ['a.*.example.org', 'misplaced *'],
    ['*', 'misplaced *'],
    ['192.0.2.256', 'not an IP address'],
    ['192.0.02.1', 'not an IP address'],
    ['ip:example.org', 'not an IP address'],
    ['*.192.0.2.1', 'not a domain name'],
    ['', 'not a domain name'],
    ['a..org', 'not a domain name'],
    ['-a.org', 'not a domain name'],
    ['<your-domain>', 'not a domain name'],
    [`${'a'.repeat(64)}.org`, 'not a domain name'],
    [`${'a.'.repeat(126)}org`, 'not a domain name'],
  ])('refuses "%s"', (written, advice) => {
    expect(explain(attempt(written).error)).toContain(advice);
  });

  it('ignores case and a final dot', () => {
    const domain = fc.domain().filter(({ length }) => length <= 253);
    fc.assert(
      fc.property(domain, (name) => normalizeName(`${name.toUpperCase()}.`) === name),
      SEEDED,
    );
  });

  it('either refuses any text as bad input or gives a safe name that it leaves alone', () => {
    const nameLike = fc.string({ unit: fc.constantFrom(...'aB01.-_*:/[]%ü。ß＊ ', 'ip:', 'xn--', '::') });
    const property = fc.property(
      fc.oneof(nameLike, fc.string({ unit: 'binary' }), fc.webUrl(), fc.ipV4Extended()),
      (written) => {
        const { name, error } = attempt(written);
        if (error) return void expect(error.code).toBe('invalid-input');
        expect(name).toMatch(/^(\*\.)?[a-z0-9_:][a-z0-9_:.-]*$/);
        expect(normalizeName(name)).toBe(name);
        expect(isIp(name)).toBe(isIP(name) !== 0);
      },
    );
    fc.assert(property, SEEDED);
  });
});

it('turns any address into bytes and back', () => {
  const property = fc.property(fc.oneof(fc.ipV4(), fc.ipV6()), (written) => {
    const address = normalizeName(written);
    expect(ipToBytes(address)).toHaveLength(isIP(written) === 4 ? 4 : 16);
    expect(ipFromBytes(ipToBytes(address))).toBe(address);
  });
  fc.assert(property, SEEDED);
});

it('reverses addresses', () => {
  expect(reverseName('192.0.2.1')).toBe('1.2.0.192.in-addr.arpa');
  expect(reverseName('2001:db8::1')).toBe(`1.${'0.'.repeat(23)}8.b.d.0.1.0.0.2.ip6.arpa`);
});

it('compares names as sets', () => {
  expect(sameNames(['a', 'b', 'a'], ['b', 'a'])).toBe(true);
  expect(sameNames(['a', 'a'], ['a', 'b'])).toBe(false);
});
