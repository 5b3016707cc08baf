import { describe, expect, test } from 'vitest';
import { resolveCa } from '../../src/acme/presets.ts';
import { loadConfiguration } from '../../src/config/load.ts';
import { readCurlOptions } from '../../src/config/shell/curl-options.ts';
import { proxyFor } from '../../src/net/proxy.ts';
import { type Files, failureOf, PATH, workspace } from '../support/index.ts';

const CA = 'https://ca.test/dir';

async function load(config: string, files: Files = {}, env: NodeJS.ProcessEnv = {}) {
  const home = workspace({ config: `CA=${CA}\n${config}\n`, 'domains.txt': 'a.test\n', ...files });
  const search = { file: home.path('config'), cwd: home.mkdir('cwd'), program: home.path('bin/acme') };
  return { home, ...(await loadConfiguration({ need: 'certificates', ...search, env: { PATH, ...env } })) };
}

describe('a shell config', () => {
  test("has dehydrated's defaults", async () => {
    const { settings, home, warnings, certificates } = await load('');
    expect(settings).toMatchObject({
      ...{ keyAlgo: 'secp384r1', keySize: 4096, accountKeyAlgo: 'rsa', accountKeySize: 4096, renewDays: 32 },
      ...{ wellknown: '/var/www/dehydrated', certsDir: home.path('certs'), umask: 0o077, dnsTimeout: 0 },
    });
    expect([warnings, certificates[0].explicitKeyType]).toEqual([[], undefined]);
  });

  test('is a program, whose exports reach the hooks', async () => {
    const { settings, env, home } = await load(
      `BASEDIR="$BASEDIR/data"; umask 027; export TOKEN="$(cat "$(dirname "$CONFIG")/secret")"; HIDDEN=1
if [[ $CHALLENGETYPE == http-01 ]]; then RENEW_DAYS=$((RENEW_DAYS + 3)); fi
[ -f /no/such/file ] && . /no/such/file`,
      { secret: "it's\n$two lines\n", 'data/domains.txt': 'b.test' },
    );
    expect(settings).toMatchObject({ certsDir: home.path('data/certs'), umask: 0o027, renewDays: 35 });
    expect([env.TOKEN, env.HIDDEN]).toEqual(["it's\n$two lines", undefined]);
  });

  test.each([
    'set +e; false; RENEW_DAYS=7',
    'RENEW_DAYS=$(false; echo 7)',
    'export X="$(exit 3)"; RENEW_DAYS=7',
    'set -u; false || RENEW_DAYS=7',
    'readonly RENEW_DAYS=7\r\nKEY_ALGO=rsa\r',
  ])('survives what dehydrated survives: %j', async (config) => {
    expect((await load(config)).settings.renewDays).toBe(7);
  });

  test.each([
    ['false\nRENEW_DAYS=7', /config:2: this failed with status 1/],
    ['f() {\n false\n :\n}\nf', /config:3: this failed/],
    ['\nTOKEN = hunter22', /config:3: command not found/],
    ['KEY_ALGO="rsa', /config:\d+: unexpected EOF/],
    ['exit 0', /ended early/],
    ['\nKEY_ALGO=dsa', /config:3: KEY_ALGO: expected one of/],
    ['CONFIG_D=/no/such/folder', /CONFIG_D/],
  ])('names what is wrong with %j', async (config, message) => {
    expect((await failureOf(load(config))).message).toMatch(message);
  });

  test('takes relative paths from the working directory, which it may change', async () => {
    const here = await load('CERTDIR=out');
    expect(here.settings.certsDir).toBe(here.home.path('cwd/out'));
    const moved = await load('cd "$BASEDIR"; CERTDIR=out');
    expect(moved.settings.certsDir).toBe(moved.home.path('out'));
  });

  test('inherits only the variables that dehydrated does', async () => {
    const { settings } = await load('', {}, { EAB_KID: 'kid', HOOK: '/bin/false', KEY_ALGO: 'rsa' });
    expect(settings).toMatchObject({ eabKid: 'kid', hook: [], keyAlgo: 'secp384r1' });
  });

  test('takes any other setting as ACME_<KEY>', async () => {
    const { settings } = await load('ACME_RELOAD="systemctl reload nginx"; ACME_SUBJECT_ORGANIZATION=Us');
    expect(settings).toMatchObject({ reload: 'systemctl reload nginx', organization: 'Us' });
  });

  test('may point a preset at a mirror', async () => {
    const { ca } = await load('CA=letsencrypt-test; CA_LETSENCRYPT_TEST=https://mirror.test/dir');
    expect(ca.directoryUrl).toBe('https://mirror.test/dir');
  });

  test('gets one warning for each thing that cannot be honoured', async () => {
    const { warnings } = await load(
      'OPENSSL_CNF=/x\nAPI=1\nCHAINCACHE=/y\nCURL_OPTS="-s --interface eth1"\nHOOK_CHAIN=true',
    );
    const named = warnings.map((text) => /config:\d+: (\w+)/.exec(text)?.[1]);
    expect(named.sort()).toEqual(['API', 'CHAINCACHE', 'CURL_OPTS', 'HOOK_CHAIN', 'OPENSSL_CNF']);
  });
});

describe('the files after it', () => {
  test("come in order: CONFIG_D, the account's, the certificate's", async () => {
    const { settings, certificates } = await load('CONFIG_D="$BASEDIR/d"; PREFERRED_CHAIN=main', {
      'd/b.sh': 'PREFERRED_CHAIN+=" b"',
      'd/a.sh': 'PREFERRED_CHAIN+=" a"',
      'd/a.sh~': 'PREFERRED_CHAIN=backup',
      [`accounts/${Buffer.from(`${CA}\n`).toString('base64url')}/config`]:
        '[ -d "$ACCOUNTDIR/$CAHASH" ]; PREFERRED_CHAIN+=" account"',
      'certs/a.test/config': 'PREFERRED_CHAIN+=" own"',
      'domains.txt': 'a.test\nb.test',
    });
    expect(
      [settings, ...certificates.map((spec) => spec.settings)].map(({ preferredChain }) => preferredChain),
    ).toEqual(['main a b account', 'main a b account own', 'main a b account']);
  });

  test('run with the options that the config left on', async () => {
    const config = 'CONFIG_D="$BASEDIR/d"\nshopt -s extglob\nis() { case $1 in @(a|b)) echo $1;; esac; }\nset -a';
    const { env } = await load(config, { 'd/a.sh': 'TOKEN=$(is b)' });
    expect([env.TOKEN, env.IFS, Object.keys(env).filter((name) => name.startsWith('__'))]).toEqual([
      'b',
      undefined,
      [],
    ]);
  });

  test('can take a setting back', async () => {
    const { settings } = await load('CONFIG_D="$BASEDIR/d"; CURL_OPTS="-k -4"; IP_VERSION=6; HOOK=/x; EAB_KID=k', {
      'd/a.sh': 'CURL_OPTS="-m 5"; HOOK=; unset EAB_KID',
    });
    expect(settings).toMatchObject({ insecure: false, ipVersion: 6, httpTimeout: 5000, hook: [], eabKid: undefined });
  });

  test("DOMAINS_D replaces the certificate's own folder, and a fault there fails only that certificate", async () => {
    const { certificates, rejected, warnings } = await load('DOMAINS_D="$BASEDIR/d"', {
      'domains.txt': 'a.test\nb.test',
      'certs/a.test/config': 'RENEW_DAYS=1',
      'd/a.test': 'KEY_ALGO=rsa; LOCKFILE=/x',
      'd/b.test': 'KEY_ALGO=rsa; KEYSIZE=big',
    });
    expect(certificates.map(({ settings }) => [settings.keyAlgo, settings.renewDays])).toEqual([['rsa', 32]]);
    expect(rejected.map(({ alias }) => alias)).toEqual(['b.test']);
    expect(warnings).toEqual([expect.stringContaining('LOCKFILE is ignored')]);
  });

  test("a certificate's file sees its alias and folder", async () => {
    const { certificates, home } = await load('', {
      'certs/a.test/config': 'WELLKNOWN="$WELLKNOWN/$alias"; HOOK="$certdir/h"',
    });
    expect(certificates[0].settings).toMatchObject({
      wellknown: '/var/www/dehydrated/a.test',
      hook: [{ path: home.path('certs/a.test/h') }],
    });
  });

  test("a certificate's file sees its names", async () => {
    const files = { 'domains.txt': 'a.test b.test > web', 'certs/web/config': 'WELLKNOWN="/srv/$domain/$morenames"' };
    expect((await load('', files)).certificates[0].settings.wellknown).toBe('/srv/a.test/b.test');
  });
});

describe("curl's conventions", () => {
  test.each([
    ['-sSk4 -xproxy:1 --cacert /a', { insecure: 'true', ipVersion: '4', proxy: 'proxy:1', caBundle: '/a' }, []],
    ['--resolve a:1:b -m 9 --tlsv1.2', { httpTimeout: '9' }, ['--resolve']],
    ['-m 0 --connect-timeout 2.5', { connectTimeout: '2.5' }, []],
    ['--socks5 s:9 --noproxy *', { proxy: 'socks5://s:9', noProxy: '*' }, []],
  ])('CURL_OPTS=%j', (text, settings, unknown) => {
    const read = readCurlOptions(text);
    expect([Object.fromEntries(read.settings), read.unknown]).toEqual([settings, unknown]);
  });

  test.each([
    ['proxy.test', 'http://proxy.test:1080/'],
    ['me:pw@proxy.test:80', 'http://me:pw@proxy.test/'],
    ['https://proxy.test', 'https://proxy.test/'],
    ['socks5h://proxy.test', 'socks5://proxy.test:1080'],
  ])('the proxy %s', (proxy, href) => {
    expect(proxyFor(new URL(CA), { proxy }, {})?.href).toBe(href);
  });
});

describe('CA names', () => {
  test.each([
    ['letsencrypt', 'acme://letsencrypt.org', 'https://acme-v02.api.letsencrypt.org/directory'],
    ['letsencrypt-test', 'acme://letsencrypt.org/staging', 'https://acme-staging-v02.api.letsencrypt.org/directory'],
    ['zerossl', 'acme://zerossl.com', 'https://acme.zerossl.com/v2/DV90'],
    ['google', 'acme://pki.goog', 'https://dv.acme-v02.api.pki.goog/directory'],
    ['google-test', 'acme://pki.goog/staging', 'https://dv.acme-v02.test-api.pki.goog/directory'],
    ['sslcom', 'acme://ssl.com', 'https://acme.ssl.com/sslcom-dv-ecc'],
    ['sslcom-rsa', 'acme://ssl.com/rsa', 'https://acme.ssl.com/sslcom-dv-rsa'],
    ['actalis', 'acme://actalis.com/', 'https://acme-api.actalis.com/acme/directory'],
    ['pebble', 'acme://pebble', 'https://localhost:14000/dir'],
  ])('%s, its URI and its URL are one CA', (name, uri, url) => {
    expect(resolveCa(name).directoryUrl).toBe(url);
    expect([resolveCa(uri), resolveCa(url)]).toEqual([resolveCa(name), resolveCa(name)]);
  });

  test.each([
    ['acme://pebble:1', 'https://localhost:1/dir'],
    ['acme://pebble/ca.test', 'https://ca.test:14000/dir'],
    ['acme://pebble/ca.test:1', 'https://ca.test:1/dir'],
  ])('%s', (uri, url) => {
    expect(resolveCa(uri).directoryUrl).toBe(url);
  });

  test.each([
    ['buypass', /stopped issuing/],
    ['buypass-test', /stopped issuing/],
    ['letsencrpyt', /not a known CA/],
    ['acme://ca.test', /no CA provider/],
  ])('%s is refused', (name, message) => {
    expect(() => resolveCa(name)).toThrow(message);
  });
});
