import { beforeAll, describe, expect, test } from 'vitest';
import { installed } from '../support/index.ts';
import { openTerminal } from '../support/terminal.ts';
import { canHaveMachine, type Machine, SERVERS, type Server, startMachine } from './machine.ts';

const OURS = '/etc/acme/certs/a.test/fullchain.pem';
const AS_NOBODY = 'setpriv --reuid=65534 --regid=65534 --clear-groups';

const siteFor = (server: Server, names: string, more = '') =>
  server === 'nginx'
    ? `server {\n  listen 80;\n  server_name ${names};\n  root /var/www/html;\n${more}}\n`
    : `<VirtualHost *:80>\n  ServerAlias ${names}\n  DocumentRoot /var/www/html\n${more}</VirtualHost>\n`;

describe.skipIf(!canHaveMachine('nginx', 'apache2', 'setpriv'))('acme configure', () => {
  let machine: Machine;
  let sign: Awaited<ReturnType<Machine['startSigner']>>;

  beforeAll(async () => {
    machine = await startMachine();
    sign = await machine.startSigner();
  });

  async function setUp(
    server: Server,
    site: string | Buffer = siteFor(server, 'a.test'),
    { settings = '', prepare = ':' } = {},
  ) {
    await machine.reset(server, site, prepare);
    sign('etc/acme/certs/a.test', ['a.test']);
    machine.write({
      'etc/acme/domains.txt': 'a.test\n',
      'etc/acme/config.yaml': `wellknown: /var/www/acme-challenge\nreload: "true"\n${settings}`,
    });
    return machine.snapshot(server);
  }

  describe.each(['nginx', 'apache'] as const)('%s', (server) => {
    const { site, program } = SERVERS[server];
    const configure = (flags = '--yes') => machine.sh(`acme configure ${server} ${flags}`);
    const isOnlyHttp = async () => {
      await expect.poll(() => machine.visit('https://a.test/'), { timeout: 30_000 }).toBe('000');
      await expect.poll(() => machine.visit('http://a.test/'), { timeout: 30_000 }).toBe('200 the site');
    };
    /** Runs shell code, once, when the server's program is called to test or to reload while the site has our lines. */
    const sabotage = (stage: 'test' | 'reload', code: string) =>
      machine.write({
        [`bin/${program}`]: `#!/bin/sh
real() { /usr/sbin/${program} "$@"; }
case "$*" in ${stage === 'test' ? '-t' : "'-s reload' | '-k graceful'"})
  if grep -q 'BEGIN acme' ${site} && mkdir /var/tmp/once 2>/dev/null; then ${code}; fi
esac
real "$@"\n`,
      });

    test('it keeps bytes, links, owner and mode; a second run changes nothing; an undo leaves no trace', async () => {
      const text = Buffer.from(
        `# caf\xe9\n${siteFor(server, 'a.test other.test')}`.replaceAll('\n', '\r\n').trimEnd(),
        'latin1',
      );
      const prepare = `chown 1234:4321 ${site}; chmod 640 ${site}; ln ${site} /etc/${server === 'nginx' ? 'nginx' : 'apache2'}/twin`;
      const before = await setUp(server, text, { prepare });
      const listing = (snapshot: string) => snapshot.split('\n').filter((line) => line.startsWith('.'));

      const dry = await configure('--dry-run');
      expect(dry.stdout).toMatch(/^\+.* \/etc\/acme\/certs\/a\.test\/privkey\.pem/m);
      expect(await configure('')).toMatchObject({ code: 2, stderr: expect.stringContaining('Add --yes') });
      expect(await machine.snapshot(server)).toBe(before);

      expect(await configure('--yes --redirect')).toMatchObject({
        code: 0,
        stderr: expect.stringContaining('other.test, which the certificate lacks'),
      });
      const after = await machine.snapshot(server);
      expect(listing(after)).toEqual(listing(before));
      expect(machine.read(site)).not.toMatch(/[^\r]\n/);
      expect(await machine.visit('https://a.test/', '/etc/root.pem')).toBe('200 the site');
      expect(await machine.visit('http://a.test/x')).toBe('301 https://a.test/x');
      expect(await machine.visit('http://other.test/')).toBe('200 the site');

      sabotage('reload', 'touch /var/tmp/reloaded');
      expect(await configure('')).toMatchObject({ code: 0, stdout: expect.stringContaining('nothing to change') });
      expect(await machine.snapshot(server)).toBe(after);
      expect(machine.home.exists('var/tmp/reloaded')).toBe(false);

      // The server now refuses its configuration, and we have none.
      await machine.must('rm -r /etc/acme');
      expect(await configure('--undo --yes')).toMatchObject({ code: 0 });
      expect(await machine.snapshot(server)).toBe(before);
      await isOnlyHttp();
    });

    test.each([
      ['the test', 'test', 'echo bad line >&2; exit 1', 'refuses the change: bad line'],
      ['the reload', 'reload', 'real "$@"; exit 1', 'failed'],
      ['a reload that only says that it worked', 'reload', 'exit 0', 'after the reload'],
      ['an interrupt', 'reload', 'real "$@"; kill $PPID; sleep 0.2; exit 0', 'interrupted'],
    ] as const)('after a failure of %s, all is as it was', async (_, stage, code, complaint) => {
      const before = await setUp(server, undefined, { settings: 'served_within: 1s' });
      sabotage(stage, code);
      const result = await configure();
      expect(result).toMatchObject({ code: 1, stderr: expect.stringContaining(complaint) });
      expect(result.stderr).toContain('The files are back as they were');
      expect(await machine.snapshot(server)).toBe(before);
      await isOnlyHttp();
    });

    test('after a kill, the next run puts the files back before it asks', async () => {
      const before = await setUp(server);
      sabotage('reload', 'real "$@"; kill -9 $PPID; exit 0');
      await configure();
      await expect.poll(() => machine.presents(OURS), { timeout: 30_000 }).toBe(true);
      expect((await configure('')).stderr).toContain('putting them back');
      expect(await machine.snapshot(server)).toBe(before);
      await isOnlyHttp();
      expect(await configure()).toMatchObject({ code: 0, stderr: '' });
    });

    test('a redirect loop that only a visit shows is taken back', async () => {
      const loop = server === 'nginx' ? '  rewrite ^ https://a.test/;\n' : '  RedirectMatch ^ https://a.test/\n';
      const before = await setUp(server, siteFor(server, 'a.test', loop), { settings: 'served_within: 5s' });
      expect(await configure()).toMatchObject({
        code: 1,
        stderr: expect.stringContaining('https://a.test/ redirects to itself'),
      });
      expect(await machine.snapshot(server)).toBe(before);
    });

    test('with port 443 taken, with the server stopped, or as another user, nothing is changed', async () => {
      const before = await setUp(server);
      const other = await machine.sh(`${AS_NOBODY} acme configure ${server} --yes`);
      expect(other).toMatchObject({ code: 1, stderr: expect.stringContaining('Run this with sudo') });
      expect(other.stdout).toContain('BEGIN acme challenge');
      const taken = await machine.sh(
        `busybox httpd -f -p 443 & until curl -s localhost:443; do :; done; acme configure ${server} --yes; kill $!; wait`,
      );
      expect(taken.stderr).toContain('another program has port 443');
      await machine.stopServers();
      expect(await configure()).toMatchObject({ code: 1, stderr: expect.stringContaining('is not running') });
      expect(await machine.snapshot(server)).toBe(before);
    });

    test('with the server stopped and another on its port, it says so', async () => {
      const before = await setUp(server);
      await machine.stopServers();
      const { stderr } = await machine.sh(
        `busybox httpd -f -p 80 & until curl -s localhost; do :; done; acme configure ${server} --yes; kill $!; wait`,
      );
      expect(stderr).toContain('is not running, and another program has port 80');
      expect(await machine.snapshot(server)).toBe(before);
    });

    test('an RSA and an ECDSA certificate share a site, and each can leave it alone', async () => {
      await setUp(server, siteFor(server, 'a.test') + siteFor(server, 'b.test'));
      sign('etc/acme/certs/rsa', ['a.test'], 'rsa');
      sign('etc/acme/certs/b.test', ['b.test']);
      machine.write({ 'etc/acme/domains.txt': 'a.test\na.test > rsa\nb.test\n' });
      for (const alias of ['rsa', 'b.test', 'a.test'])
        expect(await configure(`--yes ${alias}`)).toMatchObject({ code: 0, stderr: '' });
      expect(await machine.presents(OURS, 'a.test', '-sigalgs ECDSA+SHA256')).toBe(true);
      expect(await machine.presents('/etc/acme/certs/rsa/fullchain.pem', 'a.test', '-sigalgs RSA-PSS+SHA256')).toBe(
        true,
      );
      expect((await configure()).stdout).toContain('nothing to change');

      expect(await configure('--undo --yes a.test')).toMatchObject({ code: 0, stderr: '' });
      await expect.poll(() => machine.presents('/etc/acme/certs/rsa/fullchain.pem'), { timeout: 30_000 }).toBe(true);
      expect(await machine.presents('/etc/acme/certs/b.test/fullchain.pem', 'b.test')).toBe(true);
    });

    test("another client's challenges still reach it", async () => {
      await setUp(server);
      machine.write({ 'var/www/html/.well-known/acme-challenge/theirs': 'their proof' });
      expect(await configure()).toMatchObject({ code: 0, stderr: '' });
      expect(await machine.visit('http://a.test/.well-known/acme-challenge/theirs')).toBe('200 their proof');
    });
  });

  test('a site that sends visitors back to HTTP gets no redirect', async () => {
    const back = '  if ($https) { return 301 http://a.test/; }\n';
    const before = await setUp('nginx', siteFor('nginx', 'a.test', back), { settings: 'served_within: 5s' });
    expect((await machine.sh('acme configure nginx --yes --redirect')).stderr).toContain('the redirect would loop');
    expect(await machine.snapshot('nginx')).toBe(before);
  });

  test('a login and a proxy in <Location /> still guard all but the challenge path', async () => {
    const guard =
      '  <Location />\n    ProxyPass http://127.0.0.1:8000/\n    Order allow,deny\n    Require all denied\n  </Location>\n';
    await setUp('apache', siteFor('apache', 'a.test', guard), { prepare: 'a2enmod -q proxy_http' });
    expect(await machine.sh('acme configure apache --yes')).toMatchObject({ code: 0, stderr: '' });
    expect(await machine.visit('https://a.test/')).toBe('403');
    // Our lines step aside for the modules that they loaded.
    await machine.must('a2enmod -q ssl rewrite && apache2ctl -t');
  });

  test('lines that were edited by hand stay, and lines that were added by hand as advised are accepted', async () => {
    const { site } = SERVERS.nginx;
    await setUp('nginx');
    await machine.must(`acme configure nginx --yes && sed -i 's/443 ssl/443 ssl http2/' ${site}`);
    expect(await machine.sh('acme configure nginx --yes')).toMatchObject({
      code: 0,
      stderr: expect.stringContaining('edited by hand'),
    });
    expect(machine.read(site)).toContain('http2');

    const odd = (more = '') => siteFor('nginx', String.raw`~^(a)\.test$`, more);
    await setUp('nginx', odd());
    const declined = await machine.sh('acme configure nginx --yes');
    expect(declined).toMatchObject({ code: 1, stdout: expect.stringContaining(`the top of the block at ${site}:1`) });
    machine.write({ [site]: odd(declined.stdout.match(/^ {4}.*\n/gm)?.join('')) });
    await machine.must('nginx -s reload');
    await expect.poll(() => machine.presents(OURS), { timeout: 30_000 }).toBe(true);
    expect(await machine.sh('acme configure nginx --yes')).toMatchObject({ code: 0, stderr: '' });
  });

  test('under systemd the unit is reloaded', async () => {
    await setUp('nginx');
    machine.write({
      'bin/systemctl': '#!/bin/sh\necho "$@" >> /var/tmp/calls\n[ "$1" != reload ] || nginx -s reload\n',
    });
    expect(await machine.sh('mkdir -p /run/systemd/system; acme configure nginx --yes')).toMatchObject({
      code: 0,
      stderr: '',
    });
    expect(machine.read('var/tmp/calls')).toBe('is-active --quiet nginx\nreload nginx\n');
  });

  test.skipIf(!installed('tmux'))('at a terminal it offers the redirect, and takes no for an answer', async () => {
    const before = await setUp('nginx');
    const terminal = await openTerminal(machine.home, machine.command('acme configure nginx'));
    await terminal.answer('Redirect HTTP to HTTPS for a.test? [Y/n]', '');
    expect(await terminal.waitFor('reload nginx? [y/N]')).toContain('+    return 301 https://');
    await terminal.type('\r');
    await terminal.waitFor('[exit 1]');
    expect(await machine.snapshot('nginx')).toBe(before);
  });
});
