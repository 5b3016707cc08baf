import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { stringify } from 'yaml';
import { settingsPage } from '../../scripts/reference.js';
import { Findings } from '../../src/config/layer.ts';
import { loadConfiguration } from '../../src/config/load.ts';
import { TABLE } from '../../src/config/table.ts';
import { readTree } from '../../src/config/yaml/tree.ts';
import { PROJECT } from '../support/index.ts';
import { ENCODINGS, load } from './load.ts';

const STORE_KEY = '5a'.repeat(32);
const shipped = (name: string) => readFileSync(`${PROJECT}${name}`, 'utf8');

test('the example files load, as they are and with their suggestions switched on', async () => {
  const [config, domains] = [shipped('config.example.yaml'), shipped('domains.txt.example')];
  expect(await load({ 'config.yaml': config, 'domains.txt': domains })).toMatchObject({
    errors: [],
    rejected: [],
    listed: ['example.org www.example.org > example.org', 'shop.example.org pay.example.org > shop'],
  });
  const all = config.replace('challenge: http-01\n', '').replace(/^# (?= *([a-z_0-9]+:|-)( |$))/gm, '');
  const files = { 'hook.sh': '#!/bin/sh\n', 'duckdns.token': 'token-1\n', 'keystore.password': 'password-1\n' };
  const { errors, settingsOf } = await load({ ...files, 'config.yaml': all, 'domains.txt': domains });
  expect(errors).toEqual([]);
  expect(settingsOf('mail')).toMatchObject({
    keyAlgo: 'rsa',
    duckdnsToken: 'token-1',
    formats: ['pkcs12', 'combined'],
  });
});

test('docs/settings.md is what the table generates', () => {
  expect(shipped('docs/settings.md')).toBe(settingsPage());
});

describe.each([
  [
    'config.yaml',
    'challenge: dns-01\ndns:\n  provider: duckdns\nduckdns:\n  token: 0123e456\nkey_algo: rsa\nrenew_days: 20\n',
  ],
  [
    'config',
    'CHALLENGETYPE=dns-01\nACME_DNS_PROVIDER=duckdns\nexport DUCKDNS_TOKEN="0123e456"\nif true; then\n  KEY_ALGO=rsa\nfi\nRENEW_DAYS=20\n',
  ],
])('%s gives the same settings with', (file, clean) => {
  test.each(Object.entries(ENCODINGS))('%s', async (_, rewrite) => {
    const { errors, config } = await load({ [file]: rewrite(clean) }, { file });
    expect(errors).toEqual([]);
    expect(config?.settings).toMatchObject({
      challenge: 'dns-01',
      dnsProvider: 'duckdns',
      duckdnsToken: '0123e456',
      keyAlgo: 'rsa',
      renewDays: 20,
    });
  });
});

test('keys and choices may be in any letter case', async () => {
  const { errors, settingsOf } = await load({
    'config.yaml': 'Listen: ":80"\nCERTIFICATES:\n  A.Test:\n    Key_Algo: RSA\nCA: LetsEncrypt\n',
  });
  expect(errors).toEqual([]);
  expect(settingsOf('a.test')?.keyAlgo).toBe('rsa');
});

test('a flag beats the environment, that a certificate, that its account, and that the file', async () => {
  const files = {
    'domains.txt': 'own.test\nnamed.test\nplain.test\n',
    'config.yaml': stringify({
      listen: ':80',
      profile: 'file',
      accounts: { ops: { profile: 'account' } },
      certificates: { 'own.test': { account: 'ops', profile: 'certificate' }, 'named.test': { account: 'ops' } },
    }),
  };
  const profiles = async (options = {}) =>
    (await load(files, options)).config?.certificates.map(({ settings }) => settings.profile);
  expect(await profiles()).toEqual(['certificate', 'account', 'file']);
  expect(await profiles({ env: { ACME_PROFILE: 'env' } })).toEqual(['env', 'env', 'env']);
  expect(await profiles({ env: { ACME_PROFILE: 'env' }, flags: { profile: ['flag'] } })).toEqual([
    'flag',
    'flag',
    'flag',
  ]);
});

test("paths are relative to the file, defaults to base_dir, and an empty key undoes the file's value", async () => {
  const yaml =
    'wellknown: www\nbase_dir: ../data\nkey_mode: 0640\nreload: echo ${LATER}\ncertificates:\n  b.test:\n    reload:\n';
  const { home, settingsOf } = await load(
    { 'etc/acme.yaml': yaml, 'data/domains.txt': 'a.test\nb.test' },
    { file: 'etc/acme.yaml' },
  );
  expect(settingsOf('a.test')).toMatchObject({
    wellknown: home.path('etc/www'),
    certsDir: home.path('data/certs'),
    keyMode: 0o640,
    reload: 'echo ${LATER}',
  });
  expect(settingsOf('b.test')?.reload).toBeUndefined();
});

test('${NAME} reads the environment, and its value stays text', async () => {
  const yaml = 'listen: ":80"\nprofile: ${A}\npreferred_chain: ${UNSET:-Root} $${A}\n';
  const { config } = await load({ 'config.yaml': yaml }, { env: { A: 'x\nca: ${B}' } });
  expect(config?.settings).toMatchObject({ ca: 'letsencrypt', profile: 'x\nca: ${B}', preferredChain: 'Root ${A}' });
});

test.each(Object.entries(TABLE).filter(([, { secret }]) => secret))(
  '%s can come from a file',
  async (name, { key }) => {
    const [group, inner] = key.split('.');
    const yaml = stringify({
      listen: ':80',
      ...(inner ? { [group]: { [`${inner}_file`]: 'secret' } } : { [`${key}_file`]: 'secret' }),
    });
    const secret = { store: 'postgres://secret.test/1', storeKey: STORE_KEY }[name] ?? 'https://secret.test/1';
    const { config } = await load({ 'config.yaml': yaml, secret: `\ufeff${secret}\r\n` });
    expect(config?.settings).toMatchObject({ [name]: secret });
    expect(config?.secrets).toContain(secret);
  },
);

test.each([
  ['chalenge: dns-01', 'config.yaml:2: unknown key "chalenge". Did you mean "challenge"?'],
  ['dns:\n  provder: duckdns', 'config.yaml:3: unknown key "dns.provder". Did you mean "dns.provider"?'],
  ['token: x', 'Did you mean "duckdns.token"?'],
  ['contact_email: a@b.test', 'Did you mean "contact"?'],
  ['constructor: x', 'unknown key "constructor"'],
  ['key_algo: dsa', 'config.yaml:2: key_algo: expected one of prime256v1, secp384r1, secp521r1, rsa, not "dsa"'],
  ['concurrency: 0', 'config.yaml:2: concurrency: expected a whole number from 1 to 256'],
  ['renew_days: [1]', 'expected one value, not a list'],
  ['dns: duckdns', 'config.yaml:2: dns: expected keys with values'],
  ['ca: letsencrpyt', 'config.yaml:2: ca: "letsencrpyt" is not a known CA'],
  ['fallback_ca: zerosll', 'config.yaml:2: fallback_ca: "zerosll" is not a known CA'],
  ['store: postgres://db.test/acme', 'config.yaml:2: store: this needs store_key'],
  ['store: postgres://db.test/acme\nstore_key: 5a5a', 'config.yaml:3: store_key: expected 64 hex digits'],
  ['dns:\n  timeout: 1\n  timeout: 2', 'config.yaml:4: this key is set twice'],
  ['ca: buypass', 'Buypass stopped issuing'],
  ['challenge: dns-01', 'config.yaml:2: challenge: nothing is set up to answer dns-01'],
  ['challenge: dns', '"dns" is not a challenge type'],
  ['hook: ./missing.sh', 'config.yaml:2: hook: the hook missing.sh does not exist'],
  ['formats: [pkcs12]', 'pkcs12 needs a password'],
  ['duckdns:\n  token: ${NOT_SET}', 'config.yaml:3: duckdns.token: the environment variable NOT_SET is not set'],
  ['duckdns:\n  token: <your token>', 'this is a placeholder'],
  ['duckdns:\n  token_file: no.token', 'config.yaml:3: duckdns.token_file: no.token does not exist'],
  ['email: a@b.test', 'Did you mean "contact"?'],
  ['webroot: /var/www', 'Did you mean "wellknown"?'],
  ['reload: …', 'config.yaml:2: reload: this is a placeholder'],
  ['reload:systemctl reload nginx', 'a space after each colon'],
  ['listen: ":81"', 'config.yaml:2: this key is set twice'],
  [
    'certificates:\n  w:\n    domains: [*.a.test]',
    'config.yaml:4: a value that starts with * is a YAML alias. Put a wildcard in quotes',
  ],
  ['certificates:\n  ../up: {}', 'config.yaml:3: "../up" cannot be an alias'],
  [
    'certificates:\n  a.test:\n    base_dir: x',
    'config.yaml:4: certificates.a.test.base_dir: this belongs at the top level',
  ],
])('%j is refused with its line and cause', async (text, message) => {
  expect((await load({ 'config.yaml': `listen: ":80"\n${text}\n` })).errors).toEqual([
    expect.stringContaining(message),
  ]);
});

test.each([
  'duckdns:\n  token: "hunter2-hunter2',
  'duckdns: { token:hunter2-hunter2 }',
  'duckdns:\n  token: "hunter2\\qhunter2"',
  'duckdns:\n  token: |hunter2-hunter2',
  'duckdns:\n  token: *hunter2-hunter2',
  'notify_url: hunter2-hunter2',
  'duckdns:\n  token_file: hunter2-hunter2',
  'notify_url_file: https://a.test/hunter2',
])('the error for %j leaves the secret out', async (text) => {
  const { errors } = await load({ 'config.yaml': `listen: ":80"\n${text}\n` });
  expect(errors).toHaveLength(1);
  expect(errors[0]).not.toContain('hunter2');
});

test("a certificate's own fallback_ca fails it alone", async () => {
  const yaml = 'listen: ":80"\ncertificates:\n  b: { domains: b.test, fallback_ca: buypass }';
  expect(await load({ 'config.yaml': yaml })).toMatchObject({
    errors: [],
    listed: ['a.test > a.test'],
    rejected: [expect.stringContaining('config.yaml:3: certificates.b.fallback_ca: Buypass stopped')],
  });
});

test.each([
  ['store', 'postgres://acme:hunter%402@db.test:5432/certificates', ['hunter%402', 'hunter@2']],
  ['store', 'postgres://acme:hun#ter/2@db.test/acme', ['hun#ter/2']],
  ['store', 'postgres:///acme?host=/run/postgresql&password=hunter2', ['hunter2']],
  ['proxy', 'me:hunter2@proxy.test:8080', ['hunter2']],
  ['proxy_user', 'me:hunter2', ['hunter2']],
  ['notify_url', 'https://push.test:8443/message?token=hunter2&title=renewal', ['hunter2']],
  ['heartbeat_url', 'https://ping.test/ping/hunter2-hunter2-hunter2', ['hunter2-hunter2-hunter2']],
])('in %s: %s, the password is a secret by itself', async (key, value, parts) => {
  const { config } = await load({ 'config.yaml': stringify({ listen: ':80', [key]: value }) });
  expect(config?.secrets).toEqual([value, ...parts]);
});

test('a misspelt variable gets a warning, and those of other programs none', async () => {
  const env = { ACME_RELAOD: 'x', ACME_NOTIFYURL: 'x', acme_ca: 'x', ACME_HOME: 'x', ACME_CI: 'x', ACME_CONFIG: 'x' };
  expect((await load({}, { env })).config?.warnings).toEqual([
    'ACME_RELAOD is not a setting, and is ignored. Did you mean ACME_RELOAD?',
    expect.stringContaining('Did you mean ACME_NOTIFY_URL?'),
    expect.stringContaining('Did you mean ACME_CA?'),
  ]);
});

test('a variable that overrides a setting given in code wins, with a warning', async () => {
  const object = { ca: 'pebble', listen: ':80', certificates: { a: { domains: 'a.test', key_algo: 'rsa' } } };
  const env = { ACME_CA: 'https://ca.test/dir', ACME_KEY_ALGO: 'secp384r1', ACME_LISTEN: ':80', ACME_PROFILE: 'p' };
  const { ca, warnings } = await loadConfiguration({ need: 'renewal', object, env, cwd: '/nowhere', program: '' });
  expect([ca.directoryUrl, ...warnings]).toEqual([
    'https://ca.test/dir',
    'the environment variable ACME_CA overrides the ca that was given in code',
    'the environment variable ACME_KEY_ALGO overrides the key_algo that was given in code',
  ]);
});

test("a map's own keys beat merged ones, and an earlier source a later", async () => {
  const anchors = 'x-a: &a { profile: a, renew_days: 1 }\nx-b: &b { profile: b, renew_days: 2, key_algo: rsa }';
  const yaml = `listen: ":80"\n${anchors}\ncertificates:\n  a.test: { renew_days: 3, <<: [*a, *b] }`;
  const { settingsOf } = await load({ 'config.yaml': yaml });
  expect(settingsOf('a.test')).toMatchObject({ profile: 'a', renewDays: 3, keyAlgo: 'rsa' });
});

test.each([
  ['[{ file: cert.pem, to: "out/{alias}.pem" }]', []],
  [
    '[{ file: cert.pem, to: out/tls.pem }]',
    ['config.yaml:2: install: out/tls.pem is a copy of the certificate "a.test"'],
  ],
  ['[{ file: cert.pem, to: "{alias}" }, { file: chain.pem, to: "{alias}" }]', Array(2).fill('two copies go to')],
  ['[{ file: cert.pem, to: "certs/{alias}/chain.pem" }]', Array(2).fill('is inside certs_dir')],
  ['[{ file: cert.pem, to: domains.txt }]', Array(2).fill('holds your settings')],
  ['[{ file: cert.pem, to: config.yaml }]', Array(2).fill('holds your settings')],
])('each copy of install: %s needs a file of its own', async (copies, faults) => {
  const files = { 'config.yaml': `listen: ":80"\ninstall: ${copies}`, 'domains.txt': 'a.test\nb.test' };
  expect(await load(files)).toMatchObject({
    errors: [],
    rejected: faults.map((text) => expect.stringContaining(text)),
  });
});

test('a copy of combined.pem implies that format', async () => {
  const { settingsOf } = await load({ 'config.yaml': 'listen: ":80"\ninstall: { file: combined.pem, to: a.pem }' });
  expect(settingsOf('a.test')?.formats).toEqual(['combined']);
});

test('anchors serve a thousand certificates, but cannot multiply', async () => {
  const many = Array.from({ length: 1000 }, (_, index) => `  c${index}: { <<: *rsa, domains: c${index}.test }`).join(
    '\n',
  );
  const { errors, settingsOf } = await load({
    'config.yaml': `listen: ":80"\nx-rsa: &rsa { key_algo: rsa }\ncertificates:\n${many}\n`,
  });
  expect(errors).toEqual([]);
  expect(settingsOf('c999')?.keyAlgo).toBe('rsa');

  const laughs = Array.from(
    { length: 12 },
    (_, level) => `x-${level + 1}: &l${level + 1} [${Array(9).fill(`*l${level}`)}]`,
  ).join('\n');
  expect((await load({ 'config.yaml': `x-0: &l0 [ha]\n${laughs}\n` })).errors).toEqual([
    expect.stringContaining('aliases'),
  ]);
  expect((await load({ 'config.yaml': '['.repeat(100_000) })).errors).toEqual([
    expect.stringMatching(/^config\.yaml:1: /),
  ]);
});

test('whatever the values, reading settings reports and never throws', () => {
  const key = fc.constantFrom(
    ...Object.values(TABLE).flatMap(({ key }) => key.split('.')),
    'certificates',
    'accounts',
    '__proto__',
    '',
  );
  const property = fc.property(fc.anything({ key, maxDepth: 3 }), (root) => {
    const findings = new Findings();
    readTree({ root, whereIs: () => 'here' }, '/nowhere', {}, findings);
    for (const error of [...findings.errors, ...findings.orderErrors]) {
      expect(error.message).toMatch(/^here: /);
      expect(error.cause).toMatchObject({ code: 'invalid-input' });
    }
  });
  fc.assert(property, { seed: 8555, numRuns: 1000 });
});

test.each(['$HOME/tls.key', 'out/{domain}.key'])('install does not take %s for the name of a file', async (to) => {
  const { errors } = await load({ 'config.yaml': `listen: ":80"\ninstall: [{ file: privkey.pem, to: "${to}" }]` });
  expect(errors).toEqual([expect.stringContaining('is not filled in')]);
});

test.each([
  ['install', ['privkey.pem', 'cert.pem'].map((file) => ({ file, to: `/tls/${file}`, host: 'nas', mode: '0640' }))],
  ['acmeShDeploy', ['a', 'b'].map((script) => ({ script, env_file: `/${script}.env` }))],
] as const)('one variable holds a whole list of %s, as "acme env" prints it', (name, entries) => {
  const { type } = TABLE[name];
  const values = type.parse([JSON.stringify(entries)], '/');
  expect(values).toHaveLength(2);
  expect(JSON.parse(type.format(values))).toEqual(entries);
});
