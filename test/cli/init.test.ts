import { copyFileSync, renameSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { parse } from 'yaml';
import {
  installed,
  LAUNCHER,
  PROJECT,
  run,
  startDuckDns,
  validFor,
  type Workspace,
  workspace,
} from '../support/index.ts';
import { readBack } from '../support/old-trees.ts';
import { recipe } from '../support/recipes.ts';
import { CLEAN, startSite, startTestCa } from '../support/site.ts';
import { openTerminal } from '../support/terminal.ts';

const TOKEN = '7f3c2a10-5b1e-4c7d-9a42-0e6d8b1f3a55';
const settingsIn = (home: Workspace) => parse(home.read('config.yaml'));

describe('by flags', () => {
  test('the steps that it prints get a DuckDNS certificate with its wildcard', async () => {
    const { dns } = await startSite();
    const duck = await startDuckDns(dns);
    const ca = await startTestCa({ dnsServer: dns.hostPort });
    const home = workspace({ 'root.pem': ca.rootCertificate });
    const init = await home.acme(['init', '--duckdns', 'home', '--reload', 'touch reloaded'], {
      env: { DUCKDNS_TOKEN: duck.token },
    });
    expect(init).toMatchObject(CLEAN);
    expect(statSync(home.path('duckdns.token')).mode & 0o777).toBe(0o600);
    expect(init.stdout + home.read('config.yaml')).not.toContain(duck.token);

    const env = {
      ACME_CA: ca.directoryUrl,
      ACME_DUCKDNS_URL: duck.url,
      ACME_DNS_RESOLVERS: dns.hostPort,
      ACME_DNS_NAMESERVERS: dns.hostPort,
    };
    const steps = [...init.stdout.matchAll(/^ {2}acme ([^#\n]+)/gm)].map(([, words]) => words.trim().split(' '));
    expect(steps.map(([command]) => command)).toEqual(['register', 'check', 'renew', 'init']);
    for (const step of steps) expect(await home.acme(step, { env })).toMatchObject(CLEAN);
    expect(await home.judge('home.duckdns.org', home.path('root.pem'))).toEqual(
      validFor('home.duckdns.org', '*.home.duckdns.org'),
    );
    expect(home.exists('reloaded')).toBe(true);
    expect(duck.ipChanges).toEqual([]);
  });

  test('without a token, it says where to put one', async () => {
    const home = workspace();
    const { stdout } = await home.acme(['init', '--duckdns', 'Home.duckdns.org']);
    expect(stdout).toContain(`into ${home.path('duckdns.token')}`);
    expect(statSync(home.path('duckdns.token')).mode & 0o777).toBe(0o600);
    expect(home.read('domains.txt')).toContain('\nhome.duckdns.org *.home.duckdns.org\n');
  });

  test.each([
    [[], { listen: ':80' }],
    [['--wellknown', '/srv/www', '--at', '03:30'], { wellknown: '/srv/www', daemon: { at: '03:30' } }],
    [['--challenge', 'tls-alpn-01'], { challenge: 'tls-alpn-01', listen: ':443' }],
    [['--contact', 'me@a.test', '--listen', ':8080'], { contact: ['me@a.test'], listen: ':8080' }],
  ])('%j becomes %j', async (flags, settings) => {
    const home = workspace();
    expect(await home.acme(['init', '--domain', 'a.test', ...flags])).toMatchObject(CLEAN);
    expect(settingsIn(home)).toEqual(settings);
  });

  test('what it writes reads back as the flags meant it', async () => {
    const [home, folder] = [workspace(), `www/\${name}`];
    await home.acme(['init', '--domain', 'a.test', '--wellknown', folder, '--domains-txt', 'lists/names.txt']);
    expect((await readBack(home))['a.test'].wellknown).toBe(home.path(folder));
  });

  test.each([
    [['--reload', 'systemctl reload nginx'], 0o044],
    [['--reload', 'curl -H "Authorization: Bearer token" http://localhost/reload'], 0],
    [['--ca', 'https://me:password@ca.test/directory'], 0],
  ])('with %j, others get %d of the config', async (flags, bits) => {
    const home = workspace();
    await home.run('sh', ['-c', 'umask 0; "$@"', 'sh', process.execPath, LAUNCHER, 'init', '-d', 'a.test', ...flags]);
    expect(statSync(home.path('config.yaml')).mode & 0o077).toBe(bits);
  });

  test('dns-01 without a provider says what is left to set', async () => {
    const home = workspace();
    const { stdout } = await home.acme(['init', '--domain', 'a.test *.a.test', '--challenge', 'dns-01']);
    expect(stdout).toContain('Set dns.provider');
    expect(settingsIn(home)).toEqual({ challenge: 'dns-01' });
  });

  test.each([
    [[], 'no terminal'],
    [['--duckdns', 'a.b.duckdns.org'], 'not your DuckDNS subdomain'],
    [['--domain', 'a.test; a.test b.test'], 'two certificates have the alias'],
    [['--duckdns', 'home', '--challenge', 'http-01'], 'set up with dns-01'],
    [['--domain', 'a.test *.a.test'], 'a wildcard needs dns-01'],
    [['--domain', 'a.test', '--challenge', 'http'], 'not a challenge type'],
    [['--domain', 'a.test', '--hook', './absent.sh'], 'does not exist'],
    [['--domain', 'a.test', '--ca', 'letsencrpyt'], 'letsencrpyt'],
    [['--domain', 'https://a.test/'], '--domain'],
    [['--domain', 'a.test', '--alias', 'a#b'], 'cannot have a #'],
    [['--domain', 'a.test', '--config', 'domains.txt'], 'cannot be both'],
    [['--cron', '--config', 'absent.yaml'], 'absent.yaml'],
  ])('%j is refused, and writes nothing', async (flags, complaint) => {
    const home = workspace();
    expect(await home.acme(['init', ...flags])).toMatchObject({ code: 2, stderr: expect.stringContaining(complaint) });
    expect(home.list()).toEqual([]);
  });

  test('";" begins another certificate, and a missing reload is pointed out', async () => {
    const home = workspace();
    const { stdout } = await home.acme(['init', '--domain', 'a.test www.a.test; b.test > b']);
    expect(home.read('domains.txt')).toContain('\na.test www.a.test\nb.test > b\n');
    expect(stdout).toContain('No reload is set');
  });

  test.each([
    [['--duckdns', 'home'], 'abc', 'DUCKDNS_TOKEN is not a DuckDNS token'],
    [['--duckdns', TOKEN], '', 'looks like your DuckDNS token'],
    [['--domain', `${TOKEN}.duckdns.org`], '', 'looks like your DuckDNS token'],
  ])('%j with the token %j is refused', async (flags, token, complaint) => {
    const home = workspace();
    const { code, stderr } = await home.acme(['init', ...flags], { env: { DUCKDNS_TOKEN: token } });
    expect([code, stderr, home.list()]).toEqual([2, expect.stringContaining(complaint), []]);
    expect(stderr).not.toContain(TOKEN);
  });

  test("acme.sh's files bring an offer to import them", async () => {
    const home = workspace({ '.acme.sh/ca/ca.test/account.key': '' });
    expect((await home.acme(['init'])).stdout).toContain(`acme import acme.sh ${home.path('.acme.sh')}`);
  });

  test.each(['config.yaml', 'domains.txt'])('an existing %s stops it', async (name) => {
    const home = workspace({ [name]: 'mine' });
    expect(await home.acme(['init', '--duckdns', 'home'])).toMatchObject({ code: 2 });
    expect([home.list(), home.read(name)]).toEqual([[name], 'mine']);
  });

  test('an existing token is kept', async () => {
    const home = workspace({ 'duckdns.token': 'mine' });
    const { stdout } = await home.acme(['init', '--duckdns', 'home'], { env: { DUCKDNS_TOKEN: TOKEN } });
    expect(stdout).toContain('Kept');
    expect(home.read('duckdns.token')).toBe('mine');
  });
});

describe.skipIf(!installed('tmux'))('on a terminal', () => {
  const init = (home: Workspace, ...flags: string[]) =>
    openTerminal(home, [process.execPath, LAUNCHER, 'init', ...flags]);

  test('three answers set up DuckDNS, and the token is not shown', async () => {
    const home = workspace();
    const terminal = await init(home);
    await terminal.answer('Your DuckDNS subdomain', 'home');
    await terminal.answer('Your token', TOKEN);
    await terminal.answer('The command', 'systemctl reload nginx');
    expect(await terminal.waitFor('[exit 0]')).not.toContain(TOKEN);
    expect(home.read('duckdns.token')).toBe(`${TOKEN}\n`);
    expect(settingsIn(home)).toMatchObject({ dns: { provider: 'duckdns' }, reload: 'systemctl reload nginx' });
  });

  test('a wrong answer is explained and asked for again', async () => {
    const home = workspace({ 'www/index.html': '' });
    const terminal = await init(home, '--config', 'etc/config.yaml', '--reload', 'true');
    await terminal.answer('Your DuckDNS subdomain', 'a.test *.a.test');
    await terminal.answer('--challenge dns-01.\nYour DuckDNS subdomain', 'a.test www.a.test');
    await terminal.answer('root folder', 'ww');
    await terminal.answer('often /var/www/html.\nYour web', 'www/');
    await terminal.waitFor('[exit 0]');
    expect(parse(home.read('etc/config.yaml'))).toEqual({
      wellknown: home.path('www/.well-known/acme-challenge'),
      reload: 'true',
    });
  });

  test('with names from a flag, it still asks for the token and the reload', async () => {
    const home = workspace();
    const terminal = await init(home, '--duckdns', 'home');
    await terminal.answer('Your token', 'abc');
    await terminal.answer('444444444444.\nYour token', TOKEN);
    await terminal.answer('The command', 'true');
    await terminal.waitFor('[exit 0]');
    expect([home.read('duckdns.token'), settingsIn(home).reload]).toEqual([`${TOKEN}\n`, 'true']);
  });

  test.each(['C-c', 'C-d'])('%s leaves nothing behind', async (key) => {
    const home = workspace();
    const terminal = await init(home, '--duckdns', 'home');
    await terminal.waitFor('Your token');
    await terminal.press(key);
    expect(await terminal.waitFor('[exit 1]')).toContain('nothing was written');
    expect(home.list()).toEqual([]);
  });
});

describe.each(['plain', "Pi's 100% $HOME folder"])('schedules, for a command and a config in "%s"', (folder) => {
  async function scheduled(flag: string) {
    const site = await startSite();
    const { home } = site;
    home.write({ [`${folder}/config.yaml`]: home.read('config.yaml'), [`${folder}/domains.txt`]: 'a.test' });
    site.plant('a.test', -91, -1);
    renameSync(home.path('certs'), home.path(folder, 'certs'));
    copyFileSync(join(PROJECT, 'dist/acme.cjs'), home.path(folder, 'acme'));
    const result = await home.run(process.execPath, ['acme', 'init', flag], { cwd: home.path(folder) });
    expect(result).toMatchObject(CLEAN);
    return { ...site, text: result.stdout };
  }

  test('the cron line renews silently, from any folder and with no PATH', async () => {
    const { text, judge } = await scheduled('--cron');
    const [, minute, first, second, command] = /^(\d+) (\d+),(\d+) \* \* \* (.*)\n$/.exec(text) ?? [];
    expect([Number(minute) < 60, Number(second) - Number(first)]).toEqual([true, 12]);
    // Cron ends the command at a bare %, and takes the backslash off any other.
    const asCronRunsIt = command.split(/(?<!\\)%/)[0].replaceAll('\\%', '%');
    const result = await run('/bin/sh', ['-c', asCronRunsIt], { cwd: '/', env: { PATH: '' } });
    expect(result).toMatchObject({ ...CLEAN, stdout: '' });
    expect(await judge(`../${folder}/certs/a.test`)).toEqual(validFor('a.test'));
  });

  test.skipIf(!installed('systemd-analyze'))('systemd accepts the units, and the socket of the recipe', async () => {
    const { text, home } = await scheduled('--systemd');
    const [, service, timer] = text.split(/^# \/etc\/systemd\/system\/.*$/m);
    home.write({
      'acme.service': service.replace('[Unit]', '[Unit]\nRequires=acme.socket\nAfter=acme.socket'),
      'acme.timer': timer,
      'acme.socket': recipe('acme.socket'),
    });
    const units = ['./acme.service', './acme.timer', './acme.socket'];
    expect(await home.run('systemd-analyze', ['verify', ...units])).toMatchObject({ ...CLEAN, stdout: '' });
  });
});

test.each([
  [0.5, /^\d+ [01](,\d+){11} \* \* \* [^\n]+\n$/, /^OnCalendar=\S+ [01](,\d+){11}:\d\d$/m],
  [1 / 24, /^\d(,\d+){5} \* \* \* \* [^\n]+\n$/, /^OnCalendar=\S+ \*:\d(,\d+){5}$/m],
])('a certificate that lives for %d days is scheduled often enough', async (days, line, calendar) => {
  const { home, plant } = await startSite();
  plant('a.test', 0, days + 0.001);
  expect((await home.acme(['init', '--cron'])).stdout).toMatch(line);
  expect((await home.acme(['init', '--systemd'])).stdout).toMatch(calendar);
});
