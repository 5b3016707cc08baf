import { expect, test } from 'vitest';
import { formatAddress, parseAddress } from '../../src/net/address.ts';

test.each([
  ['80', '', 80],
  [':80', '', 80],
  ['ns.example.test:5353', 'ns.example.test', 5353],
  ['192.0.2.1:65535', '192.0.2.1', 65535],
  ['[2001:db8::1]:443', '2001:db8::1', 443],
])('%s has its own port, and survives formatting', (text, host, port) => {
  expect(parseAddress(text, 53)).toEqual({ host, port });
  expect(parseAddress(formatAddress({ host, port }))).toEqual({ host, port });
});

test.each([
  ['192.0.2.1', '192.0.2.1'],
  ['ns.example.test', 'ns.example.test'],
  ['[::1]', '::1'],
  ['2001:db8::53', '2001:db8::53'],
  ['fe80::1%eth0', 'fe80::1%eth0'],
])('%s needs a default port', (text, host) => {
  expect(parseAddress(text, 53)).toEqual({ host, port: 53 });
  expect(parseAddress(text)).toBeUndefined();
});

test.each([':0', ':65536', 'host:', 'host:http', 'http://host:80', 'two words:80', '[::1:80'])('refuses %s', (text) => {
  expect(parseAddress(text, 53)).toBeUndefined();
});
