// The rule: a hook, command or script gets all that the old client gave it, or the import lists a to-do.
import { renameSync, rmSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { LETS_ENCRYPT } from '../../src/acme/presets.ts';
import { ACME_SH } from '../support/acme-sh.ts';
import { startCa } from '../support/fault-site.ts';
import { startDns, type Workspace, workspace } from '../support/index.ts';
import { acmeShTree, assignments, base64, certbotTree, readBack } from '../support/old-trees.ts';
import { CLEAN } from '../support/site.ts';

const CRON = { PATH: '/usr/bin:/bin' };

/** The trees' accounts are made up, so the import's are dropped for one that the CA knows. */
async function imported(client: string, tree: Workspace | string, more = '') {
  const home = workspace();
  const result = await home.acme(['import', client, typeof tree === 'string' ? tree : tree.folder]);
  expect(result).toMatchObject(CLEAN);
  const renew = (...args: string[]) => {
    rmSync(home.path('accounts'), { recursive: true, force: true });
    return home.acme(['renew', '--accept-terms', ...args], { env: CRON });
  };
  home.write({ 'config.yaml': more + home.read('config.yaml') });
  return { home, renew, stdout: result.stdout };
}

describe('certbot', () => {
  test('a post hook is told what was renewed and what failed, also when it has to be run again', async () => {
    const [tree, out] = [certbotTree(await startCa()), workspace({ log: '', broken: '' })];
    const post = `post_hook = """echo "$RENEWED_DOMAINS/$FAILED_DOMAINS" >>${out.path('log')}; [ ! -e ${out.path('broken')} ]"""`;
    const webroot = (root: string) => `authenticator = webroot\nwebroot_path = ${root},\n${post}`;
    tree.add('a.test', webroot(out.folder), ['a.test', 'www.a.test'], { age: 80 });
    tree.add('b.test', webroot('/nowhere'), ['b.test'], { age: 80 });
    tree.add('c.test', `authenticator = webroot\nwebroot_path = ${out.folder},`);
    const { renew } = await imported('certbot', tree);
    await renew();
    expect(out.read('log')).toBe('a.test www.a.test/b.test\n');

    rmSync(out.path('broken'));
    await renew();
    expect(out.read('log').split('\n')[1]).toMatch(/^a\.test www\.a\.test /);
  });

  test('manual DNS hooks get no token, a count of what remains, and no failure from their status', async () => {
    const [tree, out] = [certbotTree(await startCa()), workspace({ log: '' })];
    const log = (text: string) => `echo "${text}" >>${out.path('log')}`;
    const auth = `${log('${CERTBOT_TOKEN-none} $CERTBOT_REMAINING_CHALLENGES $CERTBOT_IDENTIFIER $CERTBOT_ALL_DOMAINS')}; echo " id-$CERTBOT_DOMAIN "; [ $CERTBOT_REMAINING_CHALLENGES = 0 ] && true`;
    const hooks = `manual_auth_hook = """${auth}"""\nmanual_cleanup_hook = """${log('[$CERTBOT_AUTH_OUTPUT] $CERTBOT_REMAINING_CHALLENGES')}"""`;
    tree.add('a.test', `authenticator = manual\npref_challs = dns-01,\n${hooks}`, ['a.test', 'b.test']);
    const dns = await startDns();
    const { renew } = await imported('certbot', tree, `dns: { timeout: 0, resolvers: ["${dns.hostPort}"] }\n`);
    expect(await renew('--force')).toMatchObject({ code: 0, stderr: expect.stringContaining('ended with status 1') });
    expect(out.read('log').split('\n')).toEqual([
      'none 1 a.test a.test,b.test',
      'none 0 b.test a.test,b.test',
      '[id-a.test] 1',
      '[id-b.test] 0',
      '',
    ]);
  });

  test("a container's tree has its credentials and hooks found, and other paths listed", async () => {
    const [tree, volume] = [certbotTree(await startCa()), workspace()];
    const cloudflare = (file: string) => `authenticator = dns-cloudflare\ndns_cloudflare_credentials = ${file}`;
    tree.add('a.test', `${cloudflare('/etc/letsencrypt/keys/1')}\nrenew_hook = /etc/letsencrypt/deploy.sh now`);
    tree.add('b.test', `${cloudflare('/config/dns-conf/cf.ini')}\npost_hook = /app/reload`);
    tree.write({ 'keys/1': 'dns_cloudflare_api_token = one', 'deploy.sh': '#!/bin/sh\ncat /etc/letsencrypt/live/x' });
    volume.write({ 'dns-conf/cf.ini': 'dns_cloudflare_api_token = two' }).mkdir('etc');
    const moved = volume.path('etc/letsencrypt');
    renameSync(tree.folder, moved);

    const { home, stdout } = await imported('certbot', moved);
    expect(await readBack(home)).toMatchObject({
      'a.test': { cloudflareToken: 'one', reload: expect.stringContaining(`\n${moved}/deploy.sh now`) },
      'b.test': { cloudflareToken: 'two' },
    });
    expect(stdout).toContain(`a.test: its deploy hook names files in /etc/letsencrypt, which is ${moved}`);
    expect(stdout).toContain('b.test: its post hook runs /app/reload, which does not exist here');
  });

  test('nginx and Apache lineages are sent to "acme configure" before certbot is stopped', async () => {
    const tree = certbotTree(await startCa());
    tree.add('a.test', 'authenticator = nginx\ninstaller = nginx');
    tree.add('b.test', 'authenticator = apache\ninstaller = apache');
    tree.add('c.test', 'authenticator = standalone\npre_hook = service nginx stop\npost_hook = echo $RENEWED_LINEAGE');
    const { home, stdout } = await imported('certbot', tree);
    expect(stdout).toMatch(/acme configure nginx a\.test .*acme configure apache b\.test .*Then stop certbot/s);
    expect(await readBack(home)).toMatchObject({
      'a.test': { wellknown: '/var/www/acme-challenge', reload: expect.stringMatching(/\nnginx -s reload$/) },
      'b.test': { wellknown: '/var/www/acme-challenge', reload: expect.stringMatching(/\napachectl graceful$/) },
    });
    expect(stdout).toMatch(/c\.test: .*If they stop the web server, the web root of a\.test, b\.test/);
    expect(stdout).toContain('c.test: its post hook reads RENEWED_LINEAGE');
  });

  test("an account of Let's Encrypt's first API is kept, without its dead address", async () => {
    const ca = await startCa();
    const tree = certbotTree(ca);
    const v1 = 'acme-v01.api.letsencrypt.org';
    tree.add('a.test');
    tree.write({
      'renewal/a.test.conf': tree.read('renewal/a.test.conf').replace(ca.directoryUrl, `https://${v1}/directory`),
      [`accounts/${v1}/directory/first/private_key.json`]: tree.read(
        `accounts/${ca.directoryUrl.replace(/^\w+:\/\//, '')}/first/private_key.json`,
      ),
      [`accounts/${v1}/directory/first/regr.json`]: JSON.stringify({ uri: `https://${v1}/acme/reg/1` }),
    });
    const { home } = await imported('certbot', tree);
    const folder = `accounts/${Buffer.from(`${LETS_ENCRYPT}\n`).toString('base64url')}`;
    expect(home.list(folder)).toEqual(['account_key.pem']);
  });
});

describe('acme.sh', () => {
  test('DNS and deploy scripts run under cron with the saved PATH and their own saved settings', async () => {
    const [tree, out] = [acmeShTree(await startCa()), workspace({ log: '' })];
    out.write({ 'bin/tool': `#!/bin/sh\necho "$@" >>${out.path('log')}\n` });
    tree.write({
      'acme.sh': ACME_SH,
      'account.conf': `${assignments({ USER_PATH: out.path('bin'), SAVED_X_Key: 'k' })}export REGION=eu\n`,
      'dnsapi/dns_x.sh': 'dns_x_add() { tool add $X_Key; }\ndns_x_rm() { :; }\n',
      'deploy/nas.sh': 'nas_deploy() { _getdeployconf NAS_Host; tool deploy $1 $NAS_Host $Le_Deploy_nas_user; }\n',
    });
    const saved = { SAVED_NAS_Host: base64('nas.lan'), Le_Deploy_nas_user: 'me', Le_DeployHook: 'nas,gone,' };
    tree.add('a.test_ecc', {
      Le_Webroot: 'dns_x',
      Le_ReloadCmd: base64('tool reload $REGION $X_Zone'),
      X_Zone: '7',
      ...saved,
    });

    const { home, renew, stdout } = await imported('acme.sh', tree);
    expect(stdout).toContain('a.test: its deploy hook gone will not run');
    expect(stdout).toMatch(/a\.test: its deploy scripts \(nas\).*Set served_at/);
    expect(await readBack(home)).toMatchObject({ 'a.test': { dnsTimeout: 1_200_000 } });
    const dns = await startDns();
    const waitless = `timeout: 0\n  settle: 0\n  resolvers: ["${dns.hostPort}"]`;
    home.write({ 'config.yaml': home.read('config.yaml').replace('timeout: 1200', waitless) });
    expect(await renew('--force')).toMatchObject(CLEAN);
    expect(out.read('log')).toBe('add k\ndeploy a.test nas.lan me\nreload eu 7\n');
  });

  test('what a command had only inside acme.sh is listed, and no credential goes into the config', async () => {
    const tree = acmeShTree(await startCa());
    tree.write({ 'account.conf': "SAVED_X_Token='s3cret'\nexport API_TOKEN='s3cret'\n" });
    const command = '_info "$Le_NextRenewTime $SAVED_X_Token"; _mine=1; echo $_mine $HOME $Le_Keylength';
    tree.add('a.test_ecc', { Le_RenewHook: base64(command), Le_Keylength: 'ec-256', Le_NextRenewTime: '1' });
    const { home, stdout } = await imported('acme.sh', tree);
    expect(stdout).toContain('its renew hook had Le_NextRenewTime, SAVED_X_Token, API_TOKEN, _info from acme.sh');
    expect(home.read('config.yaml')).toContain('export Le_Keylength=ec-256');
    expect(home.read('config.yaml')).not.toContain('s3cret');
  });

  test('a shared pre hook keeps its variables, however deep the script lies that reads them', async () => {
    const tree = acmeShTree(await startCa());
    tree.write({ 'bin/outer': `#!/bin/sh\n. ${tree.path('inner.sh')}`, 'inner.sh': 'echo $Le_Domain $ACME_DIRECTORY' });
    tree.write({ 'account.conf': assignments({ USER_PATH: tree.path('bin') }) });
    for (const name of ['a', 'b']) tree.add(`${name}.test_ecc`, { Le_PreHook: base64('outer') });
    const { home } = await imported('acme.sh', tree);
    const { beforeOrder = '', ca } = (await readBack(home))['b.test'];
    expect((await home.run('sh', ['-c', beforeOrder])).stdout).toBe(`b.test ${ca}\n`);
  });

  test("several name servers, a container's paths and a dead CA address carry over", async () => {
    const tree = acmeShTree(await startCa());
    tree.write({
      'dnsapi/dns_nsupdate.sh': ': $NSUPDATE_SERVER $NSUPDATE_KEY',
      'tsig.key': 'key "acme" { algorithm hmac-sha512; secret "s3cretAA"; };',
      'account.conf': assignments({ CERT_HOME: '/acme.sh', SAVED_NSUPDATE_KEY: '/acme.sh/tsig.key' }),
    });
    tree.add('a.test_ecc', { Le_Webroot: 'dns_nsupdate', NSUPDATE_SERVER: 'ns1.test,ns2.test' });
    tree.add('b.test_ecc', { Le_Webroot: 'dns_nsupdate', Le_API: 'https://acme-v01.api.letsencrypt.org/directory' });
    const { home } = await imported('acme.sh', tree);
    expect(await readBack(home)).toMatchObject({
      'a.test': { acmeShApi: 'dns_nsupdate' },
      'b.test': { ca: 'letsencrypt', rfc2136KeySecret: 's3cretAA', dnsSettle: 20_000 },
    });
    expect(home.read('secrets/dns_nsupdate.env')).toBe(
      assignments({ NSUPDATE_KEY: tree.path('tsig.key'), NSUPDATE_SERVER: 'ns1.test,ns2.test' }),
    );
  });
});
