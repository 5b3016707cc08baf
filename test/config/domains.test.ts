import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { parseDomains } from '../../src/config/domains/domains-txt.ts';
import { ENCODINGS, load } from './load.ts';

const CLEAN = 'a.test www.a.test\nxn--bcher-kva.test > books\nip:192.0.2.1 ip:2001:db8::1\n';
const LISTED = ['a.test www.a.test > a.test', 'xn--bcher-kva.test > books', '192.0.2.1 2001:db8::1 > ip:192.0.2.1'];

describe('domains.txt gives the same certificates with', () => {
  test.each(
    Object.entries({
      ...ENCODINGS,
      'nothing changed': (text: string) => text,
      'upper case': (text: string) => text.toUpperCase(),
      commas: (text: string) => text.replace(' www', ', www').replace(' ip:', ',ip:'),
      'final dots': (text: string) => text.replaceAll('.test', '.test.'),
      'repeated names and lines': (text: string) => `${text.replace('www.a.test', 'www.a.test a.test')}${text}`,
      'Unicode names': (text: string) => text.replace('xn--bcher-kva', 'Bücher'),
      'bare addresses': (text: string) => text.replaceAll('ip:', '').replace('db8::1', 'DB8:0:0::01'),
      'no spaces around the alias': (text: string) => text.replace(' > ', '>'),
    }),
  )('%s', async (_, rewrite) => {
    expect(await load({ 'domains.txt': rewrite(CLEAN) })).toMatchObject({ errors: [], rejected: [], listed: LISTED });
  });
});

test.each([
  ['https://user:hunter2@b.test/path', 'Write only the name: b.test'],
  ['b.test:443', 'Write only the name: b.test'],
  ['b.test/shop', 'Write only the name: b.test'],
  ['YOUR_DOMAIN.duckdns.org', 'is a placeholder. Put your own name there.'],
  ['<subdomain>.duckdns.org', 'is a placeholder'],
  ['${DOMAIN}', 'is a placeholder'],
  ['b.test *.b.test', 'cannot be validated by http-01. Use dns-01'],
  ['*.b.test', 'It needs the dns-01 challenge, and an alias: *.b.test > star.b.test'],
  ['b.*.test', 'misplaced *'],
  ['b.test > a.test', 'the alias "a.test" is taken by domains.txt:1. Give one of them another'],
  ['b.test > ../outside', 'cannot be an alias'],
  ['b.test > /etc', 'cannot be an alias'],
  ['b.test > ..', 'cannot be an alias'],
  ['b.test >', 'cannot be an alias'],
  ['b.test > x > y', 'more than one alias'],
  ['> lonely', 'it has no name'],
  ['b..test', 'is not a domain name'],
  ['-b.test', 'is not a domain name'],
  [`${'x'.repeat(64)}.test`, 'is not a domain name'],
  ['192.0.2.256', 'is not an IP address'],
  [Array.from({ length: 1001 }, (_, index) => `n${index}.test`).join(' '), 'more than 1000 names'],
])('the bad line %# is refused with its place and the fix, and the others stand', async (line, message) => {
  const { errors, rejected, listed } = await load({ 'domains.txt': `a.test\n${line}\nc.test\n` });
  expect(errors).toEqual([]);
  expect(listed).toEqual(['a.test > a.test', 'c.test > c.test']);
  expect(rejected).toEqual([expect.stringMatching(/^domains\.txt:2: /)]);
  expect(rejected?.[0]).toContain(message);
  expect(rejected?.[0]).not.toContain('hunter2');
});

test('a name in a legacy code page is refused, not guessed', async () => {
  const { rejected } = await load({ 'domains.txt': Buffer.from('bücher.test', 'latin1') });
  expect(rejected).toEqual([expect.stringContaining('Save the file as UTF-8')]);
});

test('domains.txt.d follows in name order', async () => {
  const files = { 'domains.txt.d/2.txt': 'c.test', 'domains.txt.d/1.txt': 'b.test', 'domains.txt.d/old.bak': 'x.test' };
  expect((await load(files)).listed?.map((line) => line[0])).toEqual(['a', 'b', 'c']);
});

test('--domain replaces every list, and ACME_DOMAINS may hold several certificates', async () => {
  const files = { 'config.yaml': 'listen: ":80"\ncertificates:\n  mail: { domains: [mail.test] }\n' };
  const flags = { domains: ['x.test y.test', 'z.test'], alias: ['XYZ'] };
  expect((await load(files, { flags })).listed).toEqual(['x.test y.test z.test > xyz']);
  expect((await load(files, { env: { ACME_DOMAINS: 'x.test,y.test; z.test > z' } })).listed).toEqual([
    'x.test y.test > x.test',
    'z.test > z',
    'mail.test > mail',
  ]);
});

test.each([
  ['a file of 5 MiB', 'a.test\n'.repeat(750_000), 'larger than 4 MiB'],
  ['too many lines', '\n'.repeat(60_000), 'more than 50000 lines'],
])('%s is refused', async (_, text, message) => {
  expect((await load({ 'domains.txt': text })).errors).toEqual([expect.stringContaining(message)]);
});

test.each(['<', '{{', '> ', '"', ' ', 'a.'])(
  'a very long line of %j is answered, not searched forever',
  async (piece) => {
    const { rejected } = await load({ 'domains.txt': `x${piece.repeat(1_500_000)}!\na.test` });
    expect(rejected).toEqual([expect.stringMatching(/^domains\.txt:1: /)]);
  },
);

test('whatever the text, a line is either refused or has safe names and a safe alias', () => {
  const piece = fc.oneof(
    fc.constantFrom('a', 'B', '.', '..', '/', '>', ' ', '*', '#', ':', ',', '\n', 'ip:', '1', 'ü', '\\', '\0'),
    fc.string({ unit: 'binary', maxLength: 2 }),
  );
  const property = fc.property(fc.array(piece, { maxLength: 12 }), (pieces) => {
    for (const { alias, names, error } of parseDomains(pieces.join(''), 'file')) {
      if (error) continue;
      expect(alias).toMatch(/^[^./\\\0][^/\\\0]*$/);
      for (const name of names) expect(name).toMatch(/^(\*\.)?[a-z0-9_:.-]+$/);
      expect(parseDomains(`${names.join(' ')} > x`, 'file')[0].names).toEqual(names);
    }
  });
  fc.assert(property, { seed: 8555, numRuns: 3000 });
});
