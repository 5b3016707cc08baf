import { expect, test } from 'vitest';
import { explain } from '../../src/base/errors.ts';
import { readConfiguration } from '../../src/config/load.ts';
import { workspace } from '../support/index.ts';

async function read(yaml: string, { domains = 'a.test', env = {}, files = {} } = {}) {
  const home = workspace({ 'config.yaml': `listen: ":80"\n${yaml}\n`, 'domains.txt': domains, ...files });
  const { config, errors } = await readConfiguration({ need: 'renewal', env, cwd: home.folder, program: 'acme' });
  const messages = [...errors, ...config.rejected.map(({ error }) => error)].map((error) => explain(error));
  return { config, said: [...messages, ...config.warnings].join('\n') };
}

test.each([
  ['certificates:\nmail:\n  reload: x', /:3: unknown key "mail"\. .*indent it and its settings under "certificates"/],
  ['mail:\n  reload: x', /indent it and its settings under "certificates"/],
  ['accounts:\nwork:\n  ca: zerossl', /under "accounts"/],
  ['certificates:\n  a.test:\n  reload: x', /:4: the setting "reload" stands where a name .*Indent it further/],
  ['certificates:\n  a.test:\n  dns:\n    provider: duckdns', /the setting "dns" stands where a name/],
  ['certificates:\n  a.test:\nreload: x', /a\.test is empty.*indent them/],
  ['reload: x\ncertificates:\n  a.test:\n    key_algo: rsa\nreload: y', /is set twice.*indent it further/],
  ['dns:\nprovider: duckdns', /Indent it, so that it is under "dns"/],
  ['cloudflare:\ntoken: abc', /under "cloudflare"/],
  ['dns:\n  timeout: 1\n  reload: x', /indented too far/],
  ['certificates:\n  - a.test', /Leave out the dash/],
  ['staging: true', /ca: letsencrypt-test/],
  ['contact = me@a.test', /a colon in place of the = sign/],
  ['reload: x\n\n  contact: me@a.test', /:4: this line is indented too far.*the key on line 2/],
  ['install:\n  - file: cert.pem\n      to: x', /:4: this line is indented too far.*the key on line 3/],
  ['domains:\n-a.test', /a space after the dash/],
  ['reload: echo done: ok', /put the whole value in quotes/],
  ['reload: “nginx -s reload”', /has quotes around it, which count as part of it/],
  ['reload: [a, b]', /Join the commands with &&/],
  ['hook: systemctl reload nginx', /set reload/],
  ['duckdns: { token: /etc/acme/duckdns.token }', /Use the key duckdns\.token_file/],
  ['duckdns: { token: $TOKEN }', /Write \$\{TOKEN\}/],
  ['duckdns: { token: "https://duckdns.test/update?token=x" }', /Give only the token/],
  ['frobnicate: x', /"frobnicate"\. "man acme"/],
])('%j', async (yaml, message) => {
  expect((await read(yaml)).said).toMatch(message);
});

test.each([
  ['-d a.test', /Write only the names/],
  ['"a.test"', /Write only the names/],
  ['home.duckdns.org.duckdns.org', /Write home\.duckdns\.org\./],
  ['home.duckdns.com', /Write home\.duckdns\.org\./],
])('the line %s', async (domains, message) => {
  expect(
    (await read('challenge: dns-01\ndns: { provider: duckdns }\nduckdns: { token: t }', { domains })).said,
  ).toMatch(message);
});

test('a base64 secret may begin with a slash', async () => {
  expect((await read('rfc2136: { key_secret: /w8+/A== }')).said).toBe('');
});

test('a certificate may still be called after a setting', async () => {
  const { config, said } = await read('certificates:\n  dns:\n    domains: [dns.test]');
  expect(said).toBe('');
  expect(config.certificates.map(({ alias }) => alias)).toEqual(['a.test', 'dns']);
});

test.each([
  ['', { env: { ACME_DUCKDNS_TOKEN: '"the-token"' } }],
  ['', { env: { DUCKDNS_TOKEN: "'the-token'" } }],
  ['duckdns: { token_file: t }', { files: { t: '“the-token”\n' } }],
])('quotes around a token are named, and taken off: %j %j', async (yaml, options) => {
  const { config, said } = await read(yaml, options);
  expect(said).toMatch(/^[^\n]*has quotes around it[^\n]*$/);
  expect(said).not.toContain('the-token');
  expect(Object.values(config.settings)).toContain('the-token');
  expect(config.secrets).toContain('the-token');
});

test('a password keeps its quotes', async () => {
  const { config, said } = await read('', { env: { ACME_PKCS12_PASSWORD: '"changeit"' } });
  expect(config.settings.pkcs12Password).toBe('"changeit"');
  expect(said).toContain('count as part of it');
});

test("a section under a certificate's name, and not its alias, is honoured", async () => {
  const { config, said } = await read('certificates:\n  www.a.test: { reload: x }', {
    domains: 'a.test www.a.test > web\nb.test',
  });
  expect(said).toBe('');
  expect(config.certificates.map(({ settings }) => settings.reload)).toEqual(['x', undefined]);
});

test.each([
  ['a.test > rsa\na.test > ec', '', 'rsa or ec'],
  ['a.test > web', '\n  web: { key_algo: rsa }', 'web'],
])('where that is ambiguous, it fails the run and stops no certificate: %j', async (domains, more, aliases) => {
  const { config, said } = await read(`certificates:\n  a.test: { reload: x }${more}`, { domains });
  expect(config.rejected).toHaveLength(1);
  expect(said).toContain(`Move its settings under the alias: ${aliases}.`);
  expect(config.certificates).toHaveLength(domains.split('\n').length);
});

test('key_size without key_algo is said to be ignored', async () => {
  expect((await read('key_size: 4096')).said).toMatch(/:2: key_size is ignored.*"key_algo: rsa"/);
});

test('key_size is in order once one certificate has an RSA key', async () => {
  const yaml = 'key_size: 4096\ncertificates:\n  b.test: { key_algo: rsa }';
  expect((await read(yaml, { domains: 'a.test\nb.test' })).said).toBe('');
});

test.each([
  ['challenge: dns-01\ndns: { provider: duckdns }', 'DUCKDNS_TOKEN'],
  ['challenge: dns-01\ndns: { provider: duckdns }', 'ACME_DUCKDNS_TOKEN'],
  [`contact: \${MAIL}`, 'MAIL'],
])('for %j, the first error is that %s is only in a .env file', async (yaml, name) => {
  const { said } = await read(yaml, { files: { '.env': `TZ=UTC\nexport ${name}=the-secret\n` } });
  expect(said.split('\n')[0]).toContain(`.env sets ${name}, but that file is not read`);
  expect(said).not.toContain('the-secret');
});

test("another program's .env file is not blamed", async () => {
  expect((await read('frobnicate: x', { files: { '.env': 'TZ=UTC\n' } })).said).not.toContain('.env');
});
