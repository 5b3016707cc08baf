// Imitated trees, for what certbot would not write or is too slow to. test/interop/certbot.test.ts has real ones.
import { generateKeyPairSync } from 'node:crypto';
import { readFileSync, rmSync, statSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { LETS_ENCRYPT } from '../../src/acme/presets.ts';
import type { TestCa } from '../../src/testing/index.ts';
import { PROJECT, type Workspace, workspace } from '../support/index.ts';
import { certbotTree, newKey, readBack, snapshot } from '../support/old-trees.ts';
import { CLEAN, startTestCa } from '../support/site.ts';

let ca: TestCa;
beforeAll(async () => {
  ca = await startTestCa({});
});

async function imported(tree: Workspace, home = workspace()) {
  return { home, ...(await home.acme(['import', 'certbot', tree.folder])) };
}

test('settings carry over, and cli.ini wins as it does in certbot', async () => {
  const tree = certbotTree(ca);
  const rsa = generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey.export({ type: 'pkcs1', format: 'pem' });
  const second = tree.account('second');
  tree.add(
    'a.test',
    'authenticator = standalone\nhttp01_port = 8080\nhttp01_address = ::1\nreuse_key = True',
    ['a.test'],
    {
      key: rsa.toString(),
    },
  );
  const params = 'account = second\nauthenticator = standalone\nrequired_profile = tlsserver\npreferred_chain = Old';
  tree.add('B.test-0001', `${params}\nautorenew = False\npre_hook = None`, ['b.test'], { key: newKey('secp384r1') });
  tree.write({
    'cli.ini': 'preferred-chain = ISRG Root X1\nserver = https://other.test/dir\n',
    'renewal/a.test.conf': `renew_before_expiry = 2 weeks\n${tree.read('renewal/a.test.conf')}`,
  });

  const { home, ...result } = await imported(tree);
  expect(result).toMatchObject(CLEAN);
  expect(result.stdout).toContain('systemctl disable --now certbot.timer');
  const shared = { ca: ca.directoryUrl, preferredChain: 'ISRG Root X1' };
  const settings = await readBack(home);
  expect(settings).toMatchObject({
    'a.test': {
      ...shared,
      keyAlgo: 'rsa',
      keySize: 2048,
      keyRenew: false,
      renewDays: 14,
      listen: { host: '::1', port: 8080 },
    },
    'b.test-0001': {
      ...shared,
      names: ['b.test'],
      keyAlgo: 'secp384r1',
      keyRenew: true,
      profile: 'tlsserver',
      enabled: false,
    },
  });
  expect(settings['b.test-0001'].beforeOrder).toBeUndefined();
  // The renewal file names /etc/letsencrypt, as that of a container's volume does.
  expect(settings['a.test'].install.map(({ to }) => to)).toContain(tree.path('live/a.test/privkey.pem'));

  const keyOf = (alias: string) => {
    const folder = `accounts/${settings[alias].account ?? ''}/${Buffer.from(`${ca.directoryUrl}\n`).toString('base64url')}`;
    return home.run('openssl', ['ec', '-in', `${folder}/account_key.pem`]).then(({ stdout }) => stdout);
  };
  expect(await keyOf('b.test-0001')).toBe(second);
  expect(await keyOf('a.test')).not.toBe(second);
});

test('DNS credentials go into private files, and nowhere else', async () => {
  const tree = certbotTree(ca);
  const plugin = (name: string, alias: string, credentials: string, more = '') => {
    tree.write({ [`${alias}.ini`]: credentials });
    const key = `${name.replaceAll('-', '_')}_credentials`;
    tree.add(alias, `authenticator = ${name}\n${key} = ${tree.path(`${alias}.ini`)}\n${more}`, [`*.${alias}`]);
  };
  plugin('dns-cloudflare', 'a.test', 'dns_cloudflare_api_token = s3cret-1', 'dns_cloudflare_propagation_seconds = 600');
  plugin('dns-cloudflare', 'b.test', 'dns_cloudflare_api_token = "s3cret-2"');
  plugin('dns-cloudflare', 'c.test', 'dns_cloudflare_api_token = s3cret-1');
  plugin('dns-cloudflare', 'key.test', 'dns_cloudflare_api_key = s3cret-3');
  plugin('certbot-dns-desec:dns-desec', 'd.test', 'certbot_dns_desec:dns_desec_token = s3cret-4');
  plugin('dns-hetzner-cloud', 'h.test', 'dns_hetzner_cloud_api_token = s3cret-5');
  const tsig = ['server = ::1', 'name = k.', 'secret = s3cretAA', 'algorithm = HMAC-SHA512'];
  plugin('dns-rfc2136', 'r.test', tsig.map((line) => `dns_rfc2136_${line}\n`).join(''));
  tree.add('home.duckdns.org', 'authenticator = dns-duckdns\ndns_duckdns_token = s3cret-6');
  tree.add('aws.test', 'authenticator = dns-route53');
  const aws =
    '[other]\naws_access_key_id = NO\n[default]\naws_access_key_id = AKID\naws_secret_access_key = s3cret/7\n';

  const { home, ...result } = await imported(tree, workspace({ '.aws/credentials': aws }));
  expect(result).toMatchObject(CLEAN);
  expect(result.stdout).toContain("key.test: Cloudflare's global API key does not carry over");
  expect(await readBack(home)).toMatchObject({
    'a.test': { names: ['*.a.test'], challenge: 'dns-01', cloudflareToken: 's3cret-1', dnsSettle: 600_000 },
    'b.test': { dnsProvider: 'cloudflare', cloudflareToken: 's3cret-2' },
    'c.test': { cloudflareToken: 's3cret-1' },
    'd.test': { dnsProvider: 'desec', desecToken: 's3cret-4' },
    'h.test': { dnsProvider: 'hetzner', hetznerToken: 's3cret-5' },
    'r.test': {
      rfc2136Server: { host: '::1', port: 53 },
      dnsSettle: 60_000,
      rfc2136KeySecret: 's3cretAA',
      rfc2136KeyAlgorithm: 'hmac-sha512',
    },
    'home.duckdns.org': { dnsProvider: 'duckdns', duckdnsToken: 's3cret-6' },
    'aws.test': { dnsProvider: 'route53', route53AccessKeyId: 'AKID', route53SecretAccessKey: 's3cret/7' },
  });
  expect(home.list('secrets').map((name) => statSync(home.path('secrets', name)).mode & 0o777)).toEqual(
    Array(7).fill(0o600),
  );
  expect(result.stdout + home.read('config.yaml')).not.toContain('s3cret');
});

test('a plug-in that does not carry over is listed, and each run reports it until it is replaced', async () => {
  const tree = certbotTree(ca);
  tree.add('a.test', 'authenticator = haproxy\ninstaller = nginx');
  tree.add('b.test');
  const { home, ...result } = await imported(tree);
  expect(result).toMatchObject(CLEAN);
  expect(result.stdout).toContain("a.test: certbot's haproxy plug-in does not carry over. Set wellknown");
  expect(home.read('config.yaml')).toContain("# To do: certbot's haproxy plug-in");

  const renewal = await home.acme(['renew']);
  expect(renewal).toMatchObject({ code: 1, stderr: expect.stringMatching(/a\.test.*nothing is set up to answer/) });
  expect(renewal.stdout).toContain('b.test: not due');
  home.write({ 'config.yaml': `wellknown: /var/www/x\n${home.read('config.yaml')}` });
  expect(await readBack(home)).toMatchObject({ 'a.test': { reload: expect.stringMatching(/\nnginx -s reload$/) } });
});

test('a certificate without a challenge is reported, whatever commands it has', async () => {
  const tree = certbotTree(ca);
  tree.add('a.test', 'authenticator = haproxy\nrenew_hook = echo deployed\npost_hook = true');
  const { home, stdout } = await imported(tree);
  expect(await home.acme(['renew'])).toMatchObject({ code: 1, stderr: expect.stringContaining('nothing is set up') });
  expect(home.read('config.yaml')).toContain('echo deployed');
  expect(stdout).toContain('a.test: its deploy commands are in reload');
});

test('a preferred profile is kept only where the CA is known to offer it, and a wait of a minute is kept', async () => {
  const tree = certbotTree(ca);
  const dns = 'authenticator = dns-duckdns\ndns_duckdns_token = t\ndns_duckdns_propagation_seconds = 60';
  tree.add('a.test', `${dns}\npreferred_profile = tlsserver`);
  tree.add('b.test', 'authenticator = standalone\npreferred_profile = tlsserver');
  tree.write({ 'renewal/b.test.conf': tree.read('renewal/b.test.conf').replace(ca.directoryUrl, LETS_ENCRYPT) });
  const { home, stdout } = await imported(tree);
  const { 'a.test': a, 'b.test': b } = await readBack(home);
  expect([a.profile, b.profile, a.dnsSettle]).toEqual([undefined, 'tlsserver', 60_000]);
  expect(stdout).toContain('a.test: the preferred profile tlsserver does not carry over');
});

test('each damaged certificate gets a message, and the rest is imported', async () => {
  const tree = certbotTree(ca);
  const names = ['chain', 'cut', 'empty', 'good', 'key', 'link', 'orphan', 'pipe'];
  for (const name of names) tree.add(`${name}.test`);
  tree.add('port.test', 'authenticator = standalone\nhttp01_port = 99999');
  tree.add('stray.test', 'account = ../../x\nauthenticator = standalone');
  tree.write({
    'archive/chain.test/fullchain1.pem': tree.read('archive/chain.test/fullchain1.pem').slice(0, -40),
    'renewal/cut.test.conf': 'version = 2.1.0\n[renewalpa',
    'renewal/empty.test.conf': '',
    'archive/key.test/privkey1.pem': newKey(),
  });
  for (const file of ['archive/link.test/cert1.pem', 'renewal/orphan.test.conf', 'renewal/pipe.test.conf']) {
    rmSync(tree.path(file));
  }
  await tree.run('mkfifo', ['renewal/pipe.test.conf']);

  const { home, code, stdout, stderr } = await imported(tree);
  expect(code).toBe(1);
  expect(stderr.replaceAll(`${tree.folder}/`, '').trim().split('\n').sort()).toEqual(
    [
      'chain.test: not imported: live/chain.test/fullchain.pem is not a whole chain',
      'cut.test: not imported: renewal/cut.test.conf:2: expected',
      'empty.test: not imported: renewal/empty.test.conf has no [renewalparams]',
      'key.test: not imported: live/key.test/privkey.pem is not the key of live/key.test/cert.pem',
      'link.test: not imported: live/link.test/cert.pem is missing',
      'orphan.test: not imported: renewal/orphan.test.conf is missing',
      'pipe.test: not imported: renewal/pipe.test.conf cannot be read: it is not a file',
      'port.test: not imported: listen: expected',
    ].map((message) => expect.stringContaining(message)),
  );
  expect(stdout).toMatch(/stray\.test: its account was not imported.*acme register/);
  expect(Object.keys(await readBack(home))).toEqual(['good.test', 'stray.test']);
});

test('hostile text stays text', async () => {
  const tree = certbotTree(ca);
  const hostile = `"q" 'q' $(touch pwned) \${HOME} $\${X:-y}\n\tkey: #\u2028\u009b`;
  const name = `..$(touch pwned) '\${HOME}\n> x`;
  const hook = `printf %s "$RENEWED_LINEAGE" > seen; : "\${UNSET}"\n\t# it's`;
  const params = `authenticator = webroot\nrenew_hook = '''${hook}'''\n[[webroot_map]]\na.test = '''/w/${hostile}'''`;
  tree.add(`x${name}`, params, ['a.test']);

  const { home, ...result } = await imported(tree);
  expect(result).toMatchObject(CLEAN);
  expect(result.stdout).not.toMatch(/[\t\u009b]/);
  const [[alias, settings]] = Object.entries(await readBack(home));
  expect([alias, ...home.list('certs')]).toEqual(['x..-touch-pwned-home-x', 'x..-touch-pwned-home-x']);
  expect(settings.wellknown).toBe(`/w/${hostile}/.well-known/acme-challenge`);
  expect(settings.install[0].to).toBe(tree.path(`live/x${name}/privkey.pem`));
  expect(settings.reload?.endsWith(hook)).toBe(true);
  await home.run('sh', ['-c', settings.reload ?? '']);
  expect([home.read('seen'), home.exists('pwned')]).toEqual([tree.path(`live/x${name}`), false]);
});

test.each(['config.yaml', 'domains.txt', 'certs/a.test/privkey.pem', 'account'])(
  '%s is not overwritten',
  async (file) => {
    const tree = certbotTree(ca);
    tree.add('a.test');
    const account = `accounts/${Buffer.from(`${ca.directoryUrl}\n`).toString('base64url')}/account_key.pem`;
    const path = file === 'account' ? account : file;
    const home = workspace({ [path]: newKey() });
    const files = () => snapshot(home).filter(({ content }) => content);
    const before = files();
    expect(await imported(tree, home)).toMatchObject({
      code: 2,
      stderr: expect.stringContaining(`${home.path(path)} exists already, and nothing was written`),
    });
    expect(files()).toEqual(before);
  },
);

test('an import that ended before its config was written can be repeated', async () => {
  const tree = certbotTree(ca);
  tree.add('a.test');
  const { home } = await imported(tree);
  const config = home.read('config.yaml');
  rmSync(home.path('config.yaml'));
  expect(await imported(tree, home)).toMatchObject(CLEAN);
  expect(home.read('config.yaml')).toBe(config);
});

test('nothing is written into the old tree, even through a link', async () => {
  const [tree, home] = [certbotTree(ca), workspace()];
  tree.add('a.test');
  symlinkSync(tree.folder, home.path('link'));
  const before = snapshot(tree);
  const result = await home.acme(['import', 'certbot', tree.folder, '-f', 'link/new/config.yaml']);
  expect(result).toMatchObject({ code: 2, stderr: expect.stringContaining(`is inside ${tree.folder}`) });
  expect(snapshot(tree)).toEqual(before);
});

test.each([
  [['certbot', 'nowhere'], 'nowhere does not exist'],
  [['certbot', '.'], 'certbot has no certificates in'],
  [['acme.sh'], '.acme.sh does not exist'],
  [['certbot', '.', '--ca', 'zerossl'], 'import takes no flag for ca'],
])('import %j is refused', async (args, message) => {
  const home = workspace();
  expect(await home.acme(['import', ...args])).toMatchObject({ code: 2, stderr: expect.stringContaining(message) });
  expect(home.exists('config.yaml')).toBe(false);
});

test.skipIf(process.getuid?.() !== 0)(
  'a user who is not root imports what is theirs, and is told of the rest',
  async () => {
    const [tree, home] = [certbotTree(ca), workspace()];
    for (const name of ['mine.test', 'roots.test']) tree.add(name);
    home.write({ 'acme.cjs': readFileSync(join(PROJECT, 'dist/acme.cjs')) });
    await home.run('chown', ['-R', 'nobody', home.folder, tree.folder]);
    await home.run('install', ['-d', '-o', 'root', '-m', '700', tree.path('archive/roots.test')]);

    const asNobody = ['--reuid=nobody', '--regid=nogroup', '--clear-groups', process.execPath, 'acme.cjs'];
    expect(await home.run('setpriv', [...asNobody, 'import', 'certbot', tree.folder])).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/^error: roots\.test: not imported: .* may not be read\. .*sudo\.\n$/),
    });
    expect(home.list('certs')).toEqual(['mine.test']);
  },
);
