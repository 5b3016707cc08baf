import { spawnSync } from 'node:child_process';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { createCsr, readCsr } from '../../src/pki/csr.ts';
import { generateKey, isKeyFor, keyTypeOf, publicKeyOf, readKey } from '../../src/pki/keys.ts';
import { installed } from '../support/programs.ts';
import { altNamesIn, fileWith, KEY_TYPES, newKey, openssl, pemOf } from './openssl.ts';

/** OpenSSL's view of a request whose signature it accepts. Some versions exit with 0 on a wrong one. */
function judge({ pem }) {
  const args = ['req', '-verify', '-noout', '-text', '-nameopt', 'utf8,sep_comma_plus_space,sname'];
  const { stdout, stderr } = spawnSync('openssl', args, { input: pem, encoding: 'utf8' });
  expect(stdout + stderr).toContain('verify OK');
  return stdout;
}

describe.skipIf(!installed('openssl'))('keys', () => {
  it.each(KEY_TYPES)('makes a sound %s key, and reads it in the traditional form too', async (type) => {
    const pem = await generateKey(type);
    expect(openssl(['pkey', '-check', '-noout'], pem)).toContain('Key is valid');
    const key = readKey(openssl(['pkey', '-traditional'], pem));
    expect(keyTypeOf(key)).toBe(type);
    expect(isKeyFor(pem, publicKeyOf(key))).toBe(true);
    expect(isKeyFor(await generateKey('prime256v1'), publicKeyOf(key))).toBe(false);
  });

  it('refuses an encrypted key by name', async () => {
    const encrypted = openssl(['pkey', '-aes256', '-passout', 'pass:secret'], await generateKey('prime256v1'));
    expect(() => readKey(encrypted, 'privkey.pem')).toThrow('privkey.pem is not an unencrypted');
    expect(isKeyFor(encrypted, publicKeyOf(await newKey()))).toBe(false);
  });
});

describe.skipIf(!installed('openssl'))('createCsr', () => {
  it.each(KEY_TYPES)('signs with a %s key', async (type) => {
    const key = await newKey(type);
    const csr = createCsr(key, ['*.a.test', 'a.test', '192.0.2.1', '2001:db8::1']);
    const text = judge(csr);
    expect(text).toContain('Subject: CN=*.a.test\n');
    expect(altNamesIn(text)).toEqual([
      'DNS:*.a.test',
      'DNS:a.test',
      'IP Address:192.0.2.1',
      'IP Address:2001:DB8:0:0:0:0:0:1',
    ]);
    expect(text).not.toContain('status_request');
    expect(openssl(['req', '-noout', '-pubkey'], csr.pem)).toBe(openssl(['pkey', '-pubout'], pemOf(key)));
  });

  it('holds 100 of the longest names', async () => {
    const names = Array.from(
      { length: 100 },
      (_, index) => `${`${'a'.repeat(63)}.`.repeat(3)}${`n${index}`.padEnd(61, 'x')}`,
    );
    expect(altNamesIn(judge(createCsr(await newKey(), names)))).toEqual(names.map((name) => `DNS:${name}`));
  });

  it.each([`${'a'.repeat(60)}.test`, '192.0.2.1'])('has no common name for %s, and so critical names', async (name) => {
    const text = judge(createCsr(await newKey(), [name]));
    expect(text).not.toContain('CN=');
    expect(text).toContain('Subject Alternative Name: critical');
  });

  it('writes subject fields and must-staple', async () => {
    const subject = { country: 'CH', state: 'ZH', locality: 'Zürich', organization: '例', organizationalUnit: 'Ops' };
    const text = judge(createCsr(await newKey(), ['a.test'], { subject, mustStaple: true }));
    expect(text).toContain('Subject: C=CH, ST=ZH, L=Zürich, O=例, OU=Ops, CN=a.test\n');
    expect(text).toMatch(/TLS Feature: *\n\s*status_request/);
  });

  it('writes any list of names so that OpenSSL and readCsr both get it back', async () => {
    const key = await newKey();
    const name = fc.oneof(
      fc.domain(),
      fc.domain().map((domain) => `*.${domain}`),
      fc.ipV4(),
    );
    const lists = fc.uniqueArray(
      name.filter((text) => text.length <= 253),
      { minLength: 1, maxLength: 30 },
    );
    const property = fc.property(lists, (names) => {
      const csr = createCsr(key, names);
      expect(altNamesIn(judge(csr)).map((entry) => entry.split(':')[1])).toEqual(names);
      expect(readCsr(csr.der).names).toEqual(names);
    });
    fc.assert(property, { seed: 2986, numRuns: 30 });
  });
});

describe.skipIf(!installed('openssl'))('readCsr', () => {
  const request = (key, ...args) => openssl(['req', '-new', '-key', fileWith(pemOf(key)), ...args]);

  it.each(KEY_TYPES)("reads OpenSSL's request for a %s key, text and all", async (type) => {
    const key = await newKey(type);
    const names = 'subjectAltName=DNS:WWW.a.test,DNS:*.a.test,IP:2001:db8:0::1';
    const csr = readCsr(request(key, '-sha384', '-text', '-subj', '/O=Us/CN=a.test', '-addext', names));
    expect(csr.names).toEqual(['www.a.test', '*.a.test', '2001:db8::1', 'a.test']);
    expect(isKeyFor(pemOf(key), csr.publicKey)).toBe(true);
  });

  it('takes the common name for a domain only if it looks like one or stands alone', async () => {
    const key = await newKey();
    expect(readCsr(request(key, '-subj', '/CN=a.test')).names).toEqual(['a.test']);
    expect(readCsr(request(key, '-subj', '/CN=Our server', '-addext', 'subjectAltName=DNS:a.test')).names).toEqual([
      'a.test',
    ]);
  });

  it('says why a request is unusable', async () => {
    const key = await newKey();
    const { der } = createCsr(key, ['a.test']);
    expect(() => readCsr(der.subarray(0, 50), 'a.csr')).toThrow('a.csr is not a usable CSR');
    der[der.length - 1] ^= 1;
    expect(() => readCsr(der)).toThrow('its signature is wrong');
    expect(() => readCsr('hello')).toThrow('no CERTIFICATE REQUEST block');
    expect(() => readCsr(request(key, '-subj', '/O=Us'))).toThrow('it names no domain');
    expect(() => readCsr(request(key, '-sha1', '-subj', '/CN=a.test'))).toThrow('signature algorithm');
  });
});
