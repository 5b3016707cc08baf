import {
  lchownSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { NAME, newKey, site, startCa } from '../support/fault-site.ts';
import { NOBODY } from '../support/nobody.ts';
import { canRunSshd, sshHosts } from '../support/sshd.ts';

const pair = (host: string, key = {}) => [
  { file: 'privkey.pem', to: 'tls/key.pem', host, ...key },
  { file: 'fullchain.pem', to: '~/tls/cert.pem', host },
];
const modeOf = (file: string) => statSync(file).mode & 0o777;

async function setUp(install, options = {}) {
  const hosts = await sshHosts();
  const nas = await hosts.add('nas', options);
  await nas.start();
  const user = await site({ install });
  const renew = (...args: string[]) => user.begin(args, hosts.env).exited;
  const at = (path: string) => join(nas.folder, path);
  const live = (file: string) => readFileSync(user.path('certs', NAME, file));
  return { hosts, user, renew, at, live };
}

describe.skipIf(!canRunSshd())('copies over ssh', () => {
  test.each([
    ['dash', false],
    ['BusyBox', true],
  ])('arrive whole under %s, with their modes, whatever their paths', async (_, isBusyBox) => {
    const odd = "-a b/$(touch owned)'`*%s\\é\n{alias}.p12";
    const install = [...pair('nas', { group: 'nogroup' }), { file: 'keystore.p12', to: odd, host: 'nas' }];
    const { hosts, user, renew, at, live } = await setUp(install, { isBusyBox });
    user.set({ pkcs12_password: 'changeit' });
    expect(await renew()).toMatchObject({ code: 0, stderr: '' });
    const keystore = at(odd.replace('{alias}', NAME));
    expect(readFileSync(at('tls/key.pem'))).toEqual(live('privkey.pem'));
    expect(readFileSync(at('tls/cert.pem'))).toEqual(live('fullchain.pem'));
    expect(readFileSync(keystore)).toEqual(live('keystore.p12'));
    expect(statSync(at('tls/key.pem'))).toMatchObject({ mode: 0o100640, gid: NOBODY });
    expect(modeOf(at('tls/cert.pem'))).toBe(0o644);
    expect(modeOf(keystore)).toBe(0o600);
    expect(readdirSync(at('.')).sort()).toEqual(['-a b', 'tls']);
    expect(readdirSync(at('tls')).sort()).toEqual(['cert.pem', 'key.pem']);
    expect(hosts.calls().join()).toMatch(/^(-T( -o \w+=\w+)+ -- nas sh,?)+$/);
    expect(hosts.calls().join()).not.toMatch(/HostKey/i);

    const { length } = hosts.calls();
    await renew();
    expect(hosts.calls(), 'an idle run makes no connection').toHaveLength(length);

    user.set({ install: [...pair('nas'), install[2]] });
    expect((await renew('--force')).stderr).toContain('others could read nas:./tls/key.pem');
    expect(readFileSync(keystore)).toEqual(live('keystore.p12'));
    expect(modeOf(at('tls/key.pem')), 'the group has been dropped').toBe(0o600);
    expect(user.list(`certs/${NAME}`).join(), 'our own keys need no saving').not.toContain('replaced');
  });

  test('save a foreign key first, and leave a link a link', async () => {
    const { user, renew, at, live } = await setUp(pair('nas'));
    const foreign = newKey();
    mkdirSync(at('tls'));
    writeFileSync(at('real.key'), foreign, { mode: 0o600 });
    symlinkSync('../real.key', at('tls/key.pem'));
    expect((await renew()).code).toBe(0);
    const [saved] = user.list(`certs/${NAME}`).filter((name) => name.includes('replaced'));
    expect(user.read(`certs/${NAME}/${saved}`)).toBe(foreign);
    expect(lstatSync(at('tls/key.pem')).isSymbolicLink()).toBe(true);
    expect(readFileSync(at('real.key'))).toEqual(live('privkey.pem'));
  });

  test("do not follow another user's link", async () => {
    const { renew, at } = await setUp(pair('nas'), { isBusyBox: true });
    mkdirSync(at('tls'));
    writeFileSync(at('unrelated'), 'old');
    symlinkSync('../unrelated', at('tls/key.pem'));
    lchownSync(at('tls/key.pem'), NOBODY, NOBODY);
    expect((await renew()).stderr).toContain("./tls/key.pem is another user's symbolic link");
    expect(readFileSync(at('unrelated'), 'utf8')).toBe('old');
  });

  test('of a trial at another CA do not replace those in service', async () => {
    const { renew, at, live } = await setUp(pair('nas'));
    await renew();
    const trial = await renew('--ca', (await startCa()).directoryUrl, '--out', 'trial');
    expect(trial.stderr).toContain('nas:./tls/cert.pem is in service');
    expect(readFileSync(at('tls/key.pem'))).toEqual(live('privkey.pem'));
  });

  test('replace no file unless all can be written, and leave nothing behind', async () => {
    const [key, cert] = pair('nas');
    const { renew, at } = await setUp([key, { ...cert, group: 'no-such-group' }]);
    mkdirSync(at('tls'));
    writeFileSync(at('tls/key.pem'), 'old');
    expect((await renew()).stderr).toMatch(/cannot install on nas: .*to the group no-such-group/);
    expect(readFileSync(at('tls/key.pem'), 'utf8')).toBe('old');
    expect(readdirSync(at('tls'))).toEqual(['key.pem']);
  });

  test.each([
    ['an unknown host key', { isKnown: false }, 'accept its host key'],
    ['a login that runs only its own command', { command: 'cat >/dev/null' }, 'did not run sh'],
  ])('fail on %s, in a run and in check', async (_, options, advice) => {
    const { hosts, user, renew, at } = await setUp(pair('nas'), options);
    expect(await renew()).toMatchObject({ code: 1, stderr: expect.stringContaining(advice) });
    expect((await user.acme(['check'], { env: hosts.env })).stderr).toContain(advice);
    expect(readdirSync(at('.'))).toEqual([]);
  });

  test('check tries the login and the folder, and writes nothing', async () => {
    const { hosts, user, at } = await setUp(pair('nas'));
    expect((await user.acme(['check'], { env: hosts.env })).stdout).toContain('nas lets us in');
    expect(readdirSync(at('.'))).toEqual([]);
    mkdirSync(at('tls/key.pem'), { recursive: true });
    expect((await user.acme(['check'], { env: hosts.env })).stderr).toContain('./tls/key.pem is not a file');
  });
});

test('remove names the copies that stay on a host', async () => {
  const { stdout } = await (await site({ install: pair('nas') })).acme(['remove', NAME]);
  expect(stdout).toContain('left the copy nas:./tls/key.pem');
});

test.each(['-oProxyCommand=id', 'nas;id', 'a b', '$(id)', ''])('the host "%s" is refused', async (host) => {
  const { code, stderr } = await (await site({ install: pair(host) })).renew();
  expect(code).toBe(2);
  expect(stderr).toContain('is not a host');
});
