import { expect, test } from 'vitest';
import { readKey } from '../../src/challenges/dns/providers/rfc2136/key-file.ts';

const SECRET = 'c2Vj//mV0+w==';
const statement = (name: string, algorithm = 'hmac-sha512') =>
  `key "${name}" {\n\talgorithm ${algorithm};\n\tsecret "${SECRET}";\n};\n`;
const read = (keySecret: string, keyName?: string) => readKey({ keySecret, keyName, keyAlgorithm: 'hmac-sha256' });

test.each([
  ['as tsig-keygen writes it', statement('acme'), undefined],
  ['with CRLF', statement('acme').replaceAll('\n', '\r\n'), undefined],
  ['on one line, in another order', `key acme{secret "${SECRET}";algorithm "HMAC-SHA512";};`, undefined],
  ['with comments', `# key "a" { };\n// key "b" { };\n/* ${statement('c')} */${statement('acme')}`, undefined],
  ['with two keys', statement('other', 'hmac-md5') + statement('acme'), 'ACME.'],
])('reads a key file %s', (_, text, name) => {
  expect(read(text, name)).toEqual({ keyName: 'acme', keyAlgorithm: 'hmac-sha512', keySecret: SECRET });
});

test.each([
  [SECRET, undefined, 'needs rfc2136.key_name'],
  [statement('a') + statement('b'), undefined, 'holds "a", "b"'],
  [statement('a'), 'b', 'holds "a"'],
  [statement('a', 'hmac-md5'), undefined, 'not one of hmac-sha1'],
  [statement('a').slice(0, -4), undefined, 'neither base64 nor a key file'],
  ['key "a" { algorithm hmac-sha256; };', undefined, 'neither base64 nor a key file'],
  ['/etc/bind/acme.key', 'a', 'neither base64 nor a key file'],
])('refuses %j, without quoting the secret', (text, name, message) => {
  expect(() => read(text, name)).toThrow(message);
  expect(() => read(text, name)).not.toThrow(SECRET);
});
