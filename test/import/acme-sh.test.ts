// The trees here are imitations: acme.sh is not among the programs that the tests may assume.
import { chmodSync, renameSync, statSync } from 'node:fs';
import { beforeAll, expect, test } from 'vitest';
import { findTrees } from '../../src/import/find.ts';
import { rootNameOf } from '../../src/pki/certificate.ts';
import type { TestCa } from '../../src/testing/index.ts';
import { validFor, type Workspace, workspace } from '../support/index.ts';
import { acmeShTree, assignments, base64, newKey, readBack, snapshot } from '../support/old-trees.ts';
import { CLEAN, startSite, startTestCa } from '../support/site.ts';

let ca: TestCa;
beforeAll(async () => {
  ca = await startTestCa({});
});

async function imported(tree: Workspace) {
  const home = workspace();
  return { home, ...(await home.acme(['import', 'acme.sh', tree.folder])) };
}

test('the account, the key, the copies and the commands go on as they were', async () => {
  const site = await startSite();
  await site.home.acme(['register']);
  const folder = `accounts/${site.home.list('accounts')[0]}`;
  const { url } = JSON.parse(site.home.read(`${folder}/account_id.json`));
  const tree = acmeShTree(site.ca, { key: site.home.read(`${folder}/account_key.pem`), url });
  const service = workspace({ log: '' });
  const logging = (text: string) => base64(`echo "${text}" >> ${service.path('log')}`);
  const old = tree.add('a.test_ecc', {
    Le_LocalAddress: '127.0.0.1,',
    Le_HTTPPort: String(site.httpPort),
    Le_RealKeyPath: service.path('tls.key'),
    Le_RealFullChainPath: service.path('tls.crt'),
    Le_PreHook: logging('pre $Le_Domain $Le_Alt'),
    Le_ReloadCmd: logging('reload $PWD $CERT_KEY_PATH $(cmp $Le_RealFullChainPath fullchain.cer)'),
    Le_PostHook: logging('post $CERT_PATH'),
    Le_RenewHook: logging('renew $CA_CERT_PATH $CERT_FULLCHAIN_PATH'),
  });
  service.write({ 'tls.key': old.privkey, 'tls.crt': old.fullchain });
  chmodSync(service.path('tls.crt'), 0o640);
  chmodSync(service.path('tls.key'), 0o644);
  const before = snapshot(tree);

  const { home, ...result } = await imported(tree);
  expect(result).toMatchObject(CLEAN);
  expect(result.stdout).toMatch(/To do:\n.*tls\.key is open to all users.*\n\n/);
  expect(result.stdout).toContain(`${tree.path('acme.sh')} --home ${tree.folder} --uninstall-cronjob`);
  expect(await home.acme(['renew'])).toMatchObject({ ...CLEAN, stdout: expect.stringContaining('not due') });
  expect([snapshot(tree), service.read('log')]).toEqual([before, '']);

  expect(await home.acme(['renew', '--force'])).toMatchObject(CLEAN);
  expect(await home.judge('a.test', site.home.path('root.pem'))).toEqual(validFor('a.test'));
  const fullchain = home.read('certs/a.test/fullchain.pem');
  expect(fullchain).not.toBe(old.fullchain);
  expect([service.read('tls.crt'), tree.read('a.test_ecc/fullchain.cer')]).toEqual([fullchain, fullchain]);
  expect([service.read('tls.key'), tree.read('a.test_ecc/a.test.key')]).toEqual([old.privkey, old.privkey]);
  expect(['tls.crt', 'tls.key'].map((name) => statSync(service.path(name)).mode & 0o777)).toEqual([0o640, 0o644]);
  expect(service.read('log').replaceAll(tree.path('a.test_ecc'), '@').split('\n')).toEqual([
    'pre a.test no',
    'reload @ @/a.test.key ',
    'post @/a.test.cer',
    'renew @/ca.cer @/fullchain.cer',
    '',
  ]);
});

test('a pre hook that certificates share runs once, unless it asks whose it is', async () => {
  const tree = acmeShTree(ca).write({ 'pre.sh': '#!/bin/sh\necho $Le_Domain' });
  // Opening it to see whether it is a script would wait for ever.
  await tree.run('mkfifo', ['control']);
  const [stop, own] = [base64(`echo stop >${tree.path('control')}`), base64(`sh ${tree.path('pre.sh')}`)];
  for (const [name, Le_PreHook] of Object.entries({ a: stop, b: stop, c: own, d: own })) {
    tree.add(`${name}.test_ecc`, { Le_PreHook });
  }
  tree.add('e.test_ecc', { Le_Webroot: tree.mkdir('www') });
  const { home, stdout } = await imported(tree);
  const commands = Object.values(await readBack(home)).map(({ beforeOrder }) => beforeOrder);
  expect([commands[0] === commands[1], commands[2] === commands[3]]).toEqual([true, false]);
  expect(stdout).toContain('run around all orders');
});

test('modes and settings carry over, or are listed', async () => {
  const tree = acmeShTree(ca);
  const nextKey = newKey();
  tree.add('a.test_ecc', {
    Le_Alt: 'b.test,c.test',
    Le_Webroot: '/srv/a,/srv/b',
    Le_Preferred_Chain: base64('ISRG Root X1'),
  });
  tree.add('alpn.test_ecc', { Le_Webroot: 'alpn', Le_TLSPort: '8443', Le_Valid_To: '+10d', Le_ForceNewDomainKey: '1' });
  tree.add('bash.test_ecc', { Le_ReloadCmd: base64('[[ -s ca.cer ]] && echo yes') });
  tree.add('mixed.test_ecc', { Le_Alt: 'x.test', Le_Webroot: '/srv/a,dns_cf' });
  tree.add('nginx.test_ecc', { Le_Webroot: 'nginx:', Le_PFXPassword: base64('s3cret') });
  tree.write({
    'acme.sh': '#!/usr/bin/bash\n',
    'alpn.test_ecc/alpn.test.key.next': nextKey,
    'account.conf': "NOTIFY_HOOK='slack'\n",
  });

  const { home, ...result } = await imported(tree);
  expect(result).toMatchObject(CLEAN);
  const settings = await readBack(home);
  const other = '/srv/b/.well-known/acme-challenge';
  expect(settings).toMatchObject({
    'a.test': {
      names: ['a.test', 'b.test', 'c.test'],
      wellknown: '/srv/a/.well-known/acme-challenge',
      wellknownByName: { 'b.test': other, 'c.test': other },
      preferredChain: 'ISRG Root X1',
      contact: ['me@example.org'],
      keyRenew: false,
    },
    'alpn.test': {
      challenge: 'tls-alpn-01',
      listen: { port: 8443 },
      notAfter: 864e6,
      keyRenew: true,
      keyRollover: true,
    },
  });
  expect(home.read('certs/alpn.test/privkey.roll.pem')).toBe(nextKey);
  expect(await home.run('sh', ['-c', settings['bash.test'].reload ?? ''])).toMatchObject({ stdout: 'yes\n' });
  for (const note of [
    'a.test: the web root /srv/b does not exist',
    'mixed.test: its names use several modes (webroot, dns_cf)',
    'acme configure nginx nginx.test',
    'nginx.test: its .pfx file is no longer renewed',
    'notifications (slack) do not carry over',
  ]) {
    expect(result.stdout).toContain(note);
  }
});

test('a DNS script gives way to our provider, or goes on with just its own credentials', async () => {
  const tree = acmeShTree(ca);
  tree.write({
    'dnsapi/dns_example.sh': `touch ${tree.path('sourced')}\n: $EX_Key $EX_Zone $Le_Domain\n`,
    'tsig.key': 'key "acme" {\n\talgorithm hmac-sha512;\n\tsecret "s3cretAA";\n};\n',
    'account.conf': assignments({
      SAVED_CF_Token: 's3cret-1',
      SAVED_EX_Key: base64("s3cret'$(2)"),
      SAVED_DuckDNS_Token: 's3cret-3',
      SAVED_NSUPDATE_KEY: tree.path('tsig.key'),
      SAVED_NSUPDATE_SERVER: 'ns.test',
    }),
  });
  const acmeDns = { ACMEDNS_BASE_URL: 'https://auth.test', ACMEDNS_USERNAME: 'u', ACMEDNS_SUBDOMAIN: 's' };
  tree.add('*.a.test_ecc', { Le_Webroot: 'dns_cf' });
  tree.add('b.test_ecc', { Le_Webroot: 'dns_cf', CF_Token: 's3cret-4' });
  tree.add('c.test_ecc', { Le_Webroot: 'dns_example', EX_Zone: '7' });
  tree.add('d.test_ecc', { Le_Webroot: 'dns_nsupdate' });
  tree.add('e.test_ecc', { Le_Webroot: 'dns_acmedns', ...acmeDns, ACMEDNS_PASSWORD: 's3cret-5' });
  tree.add('f.test_ecc', { Le_Webroot: 'dns_gone' });
  tree.add('home.duckdns.org_ecc', { Le_Webroot: 'dns_duckdns' });

  const { home, ...result } = await imported(tree);
  expect(result).toMatchObject(CLEAN);
  const envFile = home.path('secrets/dns_example.env');
  expect(await readBack(home)).toMatchObject({
    'star.a.test': { names: ['*.a.test'], challenge: 'dns-01', dnsProvider: 'cloudflare', cloudflareToken: 's3cret-1' },
    'b.test': { cloudflareToken: 's3cret-4' },
    'c.test': { dnsProvider: 'acme.sh', acmeShHome: tree.folder, acmeShApi: 'dns_example', acmeShEnvFile: envFile },
    'd.test': {
      dnsProvider: 'rfc2136',
      rfc2136Server: { host: 'ns.test' },
      rfc2136KeyName: 'acme',
      rfc2136KeySecret: 's3cretAA',
    },
    'e.test': { dnsProvider: 'acme-dns', acmeDnsUrl: 'https://auth.test', acmeDnsPassword: 's3cret-5' },
    'home.duckdns.org': { dnsProvider: 'duckdns', duckdnsToken: 's3cret-3' },
  });
  expect(home.read('secrets/dns_example.env')).toBe(`EX_Key='s3cret'\\''$(2)'\nEX_Zone='7'\nLe_Domain='c.test'\n`);
  expect(statSync(envFile).mode & 0o777).toBe(0o600);
  expect(result.stdout).toContain("f.test: acme.sh's dnsapi/dns_gone.sh was not found");
  expect(result.stdout + home.read('config.yaml')).not.toContain('s3cret');
  expect([tree.exists('sourced'), tree.exists('acme.sh.calls')]).toEqual([false, false]);
});

test("a wait, a script of the user's own and part of a root's name carry over", async () => {
  const tree = acmeShTree(ca);
  tree.write({ 'dns_mine.sh': '' });
  const root = rootNameOf(tree.add('a.test_ecc', { Le_Webroot: 'dns_mine', Le_DNSSleep: '60' }).fullchain) ?? '';
  tree.add('b.test_ecc', { Le_Webroot: 'dns_mine', Le_DNSSleep: '10' });
  tree.add('c.test_ecc', { Le_Preferred_Chain: base64(root.slice(1, -1).toUpperCase()) });
  tree.add('d.test_ecc', { Le_Preferred_Chain: base64('isrg') });
  const { home, stdout } = await imported(tree);
  const settings = await readBack(home);
  expect(settings).toMatchObject({
    'a.test': { acmeShApi: 'dns_mine', dnsSettle: 60_000 },
    'c.test': { preferredChain: root },
  });
  expect(settings['b.test'].dnsSettle).toBeUndefined();
  expect(stdout).toContain('d.test: its chain does not lead to "isrg"');
});

test('a certificate without a challenge is reported, whatever commands it has', async () => {
  const tree = acmeShTree(ca);
  tree.add('a.test_ecc', { Le_Webroot: 'dns', Le_ReloadCmd: base64('echo reloaded'), Le_PostHook: base64('true') });
  const { home } = await imported(tree);
  expect(await home.acme(['renew'])).toMatchObject({ code: 1, stderr: expect.stringContaining('nothing is set up') });
  expect(home.read('config.yaml')).toContain('echo reloaded');
});

test('a path that two certificates were installed to goes to the one that is there', async () => {
  const [tree, service] = [acmeShTree(ca), workspace()];
  const paths = { Le_RealKeyPath: service.path('key'), Le_RealCACertPath: service.path('ca') };
  const inUse = tree.add('a.test', paths, { age: 20 });
  tree.add('a.test_ecc', paths);
  const both = service.path('both');
  tree.add('b.test_ecc', { Le_RealCertPath: both, Le_RealCACertPath: both, Le_RealKeyPath: 'tls.key' });
  service.write({ key: inUse.privkey, ca: `\n${inUse.chain}` });

  const { home, stdout } = await imported(tree);
  const outside = Object.entries(await readBack(home)).map(([alias, { install }]) => [
    alias,
    install.filter(({ to }) => !to.startsWith(tree.folder)).map(({ file }) => file),
  ]);
  expect(Object.fromEntries(outside)).toEqual({
    'a.test': ['privkey.pem', 'chain.pem'],
    'a.test_ecc': [],
    'b.test': ['fullchain.pem'],
  });
  expect(stdout).toContain(`a.test_ecc: ${service.path('key')} gets the privkey.pem of a.test`);
  expect(stdout).toContain(`b.test: ${both} does not exist, so the next run writes it`);
  expect(stdout).toContain('b.test: the copy of privkey.pem at tls.key has no absolute path');
});

test('a partial tree with its certificates in CERT_HOME is imported as far as it goes, and none of it is run', async () => {
  const [tree, certs] = [acmeShTree(ca), acmeShTree(ca)];
  const pwned = tree.path('pwned');
  tree.write({ 'account.conf': `CERT_HOME='${certs.folder}'\ntouch ${pwned}\nSAVED_Token='cut\n` });
  for (const name of ['cut', 'keyless', 'removed']) certs.add(`${name}.test`);
  certs.add('good.test', { Le_Webroot: `/w/it's $(touch ${pwned})` });
  certs.write({
    'cut.test/cut.test.conf': "Le_Domain='cut.te",
    'failed.test/failed.test.conf': "Le_Domain='failed.test'\n",
  });
  renameSync(certs.path('keyless.test/keyless.test.key'), certs.path('elsewhere'));
  renameSync(certs.path('removed.test/removed.test.conf'), certs.path('removed.test/removed.test.conf.removed'));

  const { home, code, stdout, stderr } = await imported(tree);
  expect(code).toBe(1);
  expect(stdout).toMatch(/account\.conf:2 is not NAME=.*\n.*account\.conf:3: a quote is not closed/);
  expect(stderr.trim().split('\n')).toEqual([
    expect.stringMatching(/cut\.test: not imported: .*conf:1: a quote is not closed/),
    expect.stringMatching(/failed\.test: not imported: acme\.sh never got a certificate/),
    expect.stringMatching(/keyless\.test: not imported: .*keyless\.test\.key is missing/),
  ]);
  expect(await readBack(home)).toEqual({
    'good.test': expect.objectContaining({ wellknown: `/w/it's $(touch ${pwned})/.well-known/acme-challenge` }),
  });
  expect(tree.exists('pwned')).toBe(false);
});

test('a tree is found once it has been used', () => {
  const home = workspace({ '.acme.sh/account.conf': '' });
  const found = (env: NodeJS.ProcessEnv) => findTrees(env).filter(({ client }) => client === 'acme.sh');
  expect(found({ HOME: home.folder })).toEqual([]);
  const { folder } = acmeShTree(ca);
  expect(found({ HOME: home.folder, LE_WORKING_DIR: folder })).toEqual([{ client: 'acme.sh', folder }]);
});
