import { readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { parse } from 'yaml';
import { installed, PROJECT } from '../support/index.ts';
import { openTerminal } from '../support/terminal.ts';
import { canHaveMachine, type Machine, SERVERS, startMachine } from './machine.ts';

const TOKEN = '7f3c2a10-5b1e-4c7d-9a42-0e6d8b1f3a55';

const SITES = {
  nginx: `server { listen 80; server_name www.a.test pi.local; return 301 http://a.test/; }
server { listen 80; server_name a.test; location / { proxy_pass http://127.0.0.1:8000; } }
server { listen 80; server_name b.test; root /var/www/html; }\n`,
  apache: `<VirtualHost *:80>\nServerName a.test\nServerAlias www.a.test pi.local\nDocumentRoot /var/www/html\n</VirtualHost>
<VirtualHost *:80>\nServerName b.test\nDocumentRoot /var/www/html\n</VirtualHost>\n`,
};

/** DuckDNS's update URL, in front of Pebble's name server. */
const DUCKDNS = `require('http').createServer(async (request, response) => {
  const query = new URL(request.url, 'http://x').searchParams;
  const body = JSON.stringify({ host: '_acme-challenge.' + query.get('domains') + '.duckdns.org.', value: query.get('txt') });
  const isOwner = query.get('token') === '${TOKEN}';
  if (isOwner) await fetch('http://127.0.0.1:8055/' + (query.get('clear') ? 'clear' : 'set') + '-txt', { method: 'POST', body });
  response.end(isOwner ? 'OK' : 'KO');
}).listen(8053, '127.0.0.1');`;

const AT_OUR_DUCKDNS = 'ACME_DUCKDNS_URL=http://127.0.0.1:8053/update ACME_DNS_NAMESERVERS=127.0.0.1';

/** The lines of the first shell block under a heading of the manual. */
function commandsIn(page: string, heading: string): string[] {
  const [, section] = readFileSync(join(PROJECT, page), 'utf8').split(`## ${heading}\n`);
  return section.split('```sh\n')[1].split('\n```')[0].split('\n');
}

describe.skipIf(!canHaveMachine('nginx', 'apache2', 'pebble', 'pebble-challtestsrv', 'setpriv'))(
  'acme init --now',
  () => {
    let machine: Machine;
    let pebble: Awaited<ReturnType<Machine['startPebble']>>;
    const cronLines = (uid = 0) => machine.read(`var/tmp/crontab.${uid}`).trim().split('\n');
    const dns = (action: string, body: object) =>
      machine.must(`curl -sf -d '${JSON.stringify(body)}' 127.0.0.1:8055/${action}`);

    beforeAll(async () => {
      machine = await startMachine();
      pebble = await machine.startPebble();
      machine.write({ 'var/tmp/duckdns.cjs': DUCKDNS, 'bin/sudo': '#!/bin/sh\nexec "$@"\n' });
      await machine.must(
        `'${process.execPath}' duckdns.cjs >/dev/null 2>&1 & until curl -s 127.0.0.1:8053; do sleep 0.1; done`,
      );
    });

    test.each(['nginx', 'apache'] as const)(
      'one command takes %s to HTTPS, and its cron line renews',
      async (server) => {
        await machine.reset(server, SITES[server]);
        machine.write({ 'var/tmp/crontab.0': '@daily backup' });
        const command = `acme init --${server} --accept-terms --now`;
        expect(await machine.sh(command)).toMatchObject({ code: 0, stderr: expect.not.stringContaining('error') });
        for (const host of ['a.test', 'b.test'])
          expect(await machine.visit(`https://${host}/`, pebble.root)).toBe('200 the site');
        expect(machine.read('etc/acme/domains.txt')).toContain('\na.test www.a.test\nb.test\n');
        expect(parse(machine.read('etc/acme/config.yaml'))).toMatchObject({
          wellknown: '/var/www/acme-challenge',
          certificates: { 'a.test': { served_at: [443] } },
        });

        const [files, orders] = [await machine.snapshot(server), await pebble.orders()];
        expect(await machine.sh(command)).toMatchObject({ code: 0 });
        expect(await pebble.orders()).toBe(orders);
        const [backup, line, ...more] = cronLines();
        expect(backup).toBe('@daily backup');
        expect(more).toEqual([]);
        expect(await machine.sh('acme check')).toMatchObject({ code: 0, stdout: expect.not.stringContaining('to do') });

        const renewal = await machine.sh(`PATH=/usr/bin:/bin; ${line.split(' ').slice(5).join(' ')} --force`);
        expect(renewal).toMatchObject({ code: 0, stdout: '', stderr: expect.not.stringMatching(/error|warning/) });
        expect(await pebble.orders()).toBe(orders + 2);
        expect(await machine.presents('/etc/acme/certs/a.test/fullchain.pem')).toBe(true);
        expect(await machine.snapshot(server)).toBe(files);
      },
    );

    test('it says where it stopped, and goes on from there', async () => {
      await machine.reset('nginx');
      const before = await machine.snapshot('nginx');
      const stopsAt = async (flags: string, text: string) =>
        expect(await machine.sh(`acme init --nginx --now ${flags}`)).toMatchObject({
          code: 1,
          stderr: expect.stringContaining(text),
        });
      await stopsAt('', 'no site of nginx has a public name');
      await stopsAt('--domain a.test --yes', 'To agree, add --accept-terms');
      expect(await machine.snapshot('nginx')).toBe(before);
      expect(await machine.sh('acme init --nginx --now --domain b.test')).toMatchObject({
        code: 2,
        stderr: expect.stringMatching(/does not list b\.test.*To start afresh/),
      });

      await dns('add-a', { host: 'a.test.', addresses: ['127.0.0.9'] });
      const elsewhere = 'server { listen 127.0.0.9:80; return 404; }';
      await machine.must(`echo '${elsewhere}' > /etc/nginx/conf.d/other.conf`);
      const orders = await pebble.orders();
      await stopsAt('--accept-terms', 'stopped at: checking the set-up');
      expect(await pebble.orders()).toBe(orders);
      await stopsAt('--force', 'stopped at: getting the certificate');
      expect(machine.home.exists('var/tmp/crontab.0')).toBe(false);

      await dns('clear-a', { host: 'a.test.' });
      expect(await machine.sh('acme init --nginx --now --domain a.test')).toMatchObject({ code: 0 });
      expect(await machine.visit('https://a.test/', pebble.root)).toBe('200 the site');
    });

    test.each([
      ['a site is not enabled', '', 'linked into sites-enabled'],
      ['a wildcard has no DNS challenge', "--domain '*.a.test'", 'a wildcard needs dns-01'],
      ['a wildcard comes first', "--domain '*.a.test' --challenge dns-01", 'or give --alias'],
    ])('it gives the fix when %s', async (_, flags, fix) => {
      await machine.reset('nginx');
      expect((await machine.sh(`acme init --nginx --accept-terms --now ${flags}`)).stderr).toContain(fix);
    });

    test.each([
      ['nginx', 'server { listen 443 ssl; ssl_certificate /etc/no.pem; ssl_certificate_key /etc/no.pem; }'],
      ['apache', '<VirtualHost *:443>\nSSLCertificateFile /etc/no.pem\n</VirtualHost>'],
    ] as const)('it says to take out lines of %s that name a missing certificate', async (server, pasted) => {
      await machine.reset(server, SITES[server], server === 'apache' ? 'a2enmod -q ssl' : ':');
      machine.write({ [SERVERS[server].site]: `${SITES[server]}${pasted}\n` });
      const { stderr } = await machine.sh(`acme init --${server} --domain b.test --accept-terms --now`);
      expect(stderr).toContain('Take the HTTPS lines out');
    });

    test('a site on another port is told that the CA comes only to port 80', async () => {
      await machine.reset('nginx', 'server { listen 8080; server_name b.test; }');
      const { stderr } = await machine.sh('acme init --nginx --domain b.test --accept-terms --now');
      expect(stderr).toContain('have it listen on port 80');
    });

    test('a server that is bound to one address is not taken for stopped', async () => {
      // The route stands for a router that does not forward the port.
      const network = 'ip address add 192.0.2.1/32 dev lo; ip route add local 192.0.2.2 dev lo';
      await machine.reset('nginx', 'server { listen 192.0.2.1:80; server_name bound.test; }', network);
      await dns('add-a', { host: 'bound.test.', addresses: ['192.0.2.2'] });
      const { stderr } = await machine.sh('acme init --nginx --domain bound.test --accept-terms --now');
      expect(stderr).toContain('Open port 80 in the firewall, and have the router forward it here');
    });

    test.each(['nginx', 'apache'] as const)(
      'while %s has port 80, it names the flag and writes nothing',
      async (server) => {
        await machine.reset(server, SITES[server]);
        expect(await machine.sh('acme init --domain b.test --accept-terms --now')).toMatchObject({
          code: 1,
          stderr: expect.stringContaining(`Add --${server} `),
        });
        expect(machine.home.exists('etc/acme')).toBe(false);
      },
    );

    test("a DuckDNS name goes to Debian's default site, once the token is there", async () => {
      await machine.reset('nginx');
      const command = `${AT_OUR_DUCKDNS} acme init --nginx --accept-terms --now --duckdns home`;
      expect(await machine.sh(command)).toMatchObject({ code: 1, stdout: expect.stringContaining('Put your token') });
      const result = await machine.sh(`DUCKDNS_TOKEN=${TOKEN} ${command}`);
      expect(result).toMatchObject({ code: 0 });
      expect(result.stdout + result.stderr).not.toContain(TOKEN);
      expect(await machine.visit('https://home.duckdns.org/', pebble.root)).toBe('200 the site');
      expect(machine.read(SERVERS.nginx.site)).not.toContain('challenge');
    });

    test("the manual's commands set up, back up, and restore on a new machine what then renews", async () => {
      const setUp = commandsIn('docs/operating.md', 'Set up');
      expect(setUp[0]).toContain(commandsIn('README.md', 'Set it up').at(-1));
      const follow = (lines: string[]) => machine.must(`set -e; export ${AT_OUR_DUCKDNS}\n${lines.join('\n')}`);
      await machine.reset('nginx');
      await follow([`export DUCKDNS_TOKEN=${TOKEN}`, ...setUp.filter((line) => line.includes('--duckdns'))]);
      await follow([...commandsIn('docs/files.md', 'Back up'), 'mv acme-backup.tar.gz /var/cache']);
      expect(statSync(machine.home.path('var/cache/acme-backup.tar.gz')).mode & 0o777).toBe(0o600);

      await machine.reset('nginx');
      const orders = await pebble.orders();
      await follow(['mv /var/cache/acme-backup.tar.gz .', ...commandsIn('docs/files.md', 'Restore')]);
      expect(await pebble.orders()).toBe(orders);
      expect(await machine.visit('https://home.duckdns.org/', pebble.root)).toBe('200 the site');
      await follow([`${cronLines()[0].split(' ').slice(5).join(' ')} --force`]);
      expect(await pebble.orders()).toBe(orders + 1);
      expect(await machine.presents('/etc/acme/certs/home.duckdns.org/fullchain.pem', 'home.duckdns.org')).toBe(true);
    });

    test('a user who is not root is told to use sudo for a server, and can do without one', async () => {
      await machine.reset('nginx', SITES.nginx);
      const asNobody = (flags: string) =>
        machine.sh(`setpriv --reuid=65534 --regid=65534 --clear-groups acme init --accept-terms --now ${flags}`);
      expect(await asNobody('--nginx')).toMatchObject({ code: 1, stderr: expect.stringContaining('sudo') });
      await machine.must('install -d -o 65534 /var/www/html/.well-known/acme-challenge');
      expect(await asNobody('--domain b.test --wellknown /var/www/html/.well-known/acme-challenge')).toMatchObject({
        code: 0,
      });
      expect(cronLines(65534)).toEqual([expect.stringContaining('renew --config /var/tmp/config.yaml --quiet')]);
    });

    test("with no web server it answers on port 80 itself, and starts the package's timer", async () => {
      await machine.reset(undefined);
      const unit =
        'ExecStart={ path=/usr/bin/acme ; argv[]=/usr/bin/acme renew --config /etc/acme/config.yaml ; ignore_errors=no }';
      machine.write({
        'bin/systemctl': `#!/bin/sh\nif [ "$1" = show ]; then echo '${unit}'; else echo "$@" >> /var/tmp/calls; fi\n`,
      });
      const result = await machine.sh('mkdir -p /run/systemd/system; acme init --domain a.test --accept-terms --now');
      expect(result).toMatchObject({
        code: 0,
        stderr: expect.stringMatching(/^warning: scheduled runs will not see ACME_CA, ACME_CA_BUNDLE;.*\n$/),
        stdout: expect.stringContaining('/etc/acme/certs/a.test/privkey.pem'),
      });
      expect(machine.read('var/tmp/calls')).toBe('enable --now acme.timer\n');
      expect(machine.home.exists('var/tmp/crontab.0')).toBe(false);
    });

    test("--systemd does not take the name of the package's unit", async () => {
      await machine.reset(undefined);
      machine.write({ 'etc/acme/config.yaml': '', 'var/tmp/shop/config.yaml': '', 'var/tmp/units/acme.service': '' });
      const units = (file: string) =>
        machine.must(`unshare -m sh -c 'mount --bind units /lib/systemd/system; acme init --systemd -f ${file}'`);
      expect(await units('/etc/acme/config.yaml')).not.toContain('[Service]');
      expect((await units('shop/config.yaml')).match(/^# \/etc\/systemd.*/gm)).toEqual([
        '# /etc/systemd/system/acme-shop-config.service',
        '# /etc/systemd/system/acme-shop-config.timer',
      ]);
    });

    test.skipIf(!installed('certbot'))(
      "a site of certbot's nginx plug-in is imported, and renews with no reissue",
      async () => {
        await machine.reset(
          'nginx',
          'server {\n  listen 80;\n  server_name a.test www.a.test;\n  root /var/www/html;\n}\n',
        );
        const account = `--server ${machine.env.ACME_CA} --agree-tos --register-unsafely-without-email`;
        await machine.must(
          `REQUESTS_CA_BUNDLE=/etc/pebble-tls.pem certbot -n --nginx --redirect -d a.test -d www.a.test ${account}`,
        );
        expect(machine.read(SERVERS.nginx.site)).toContain('return 404; # managed by Certbot');
        const orders = await pebble.orders();

        const imported = await machine.sh('acme import certbot -f /etc/acme/config.yaml');
        const [advised] = /acme [^\n"]*configure nginx[^\n"#]*/.exec(imported.stdout + imported.stderr) ?? [];
        expect(await machine.sh(`${advised} --yes`)).toMatchObject({ code: 0 });
        expect(await machine.sh('acme renew')).toMatchObject({ code: 0 });
        expect(await pebble.orders()).toBe(orders);

        const files = await machine.snapshot('nginx');
        expect(await machine.sh('acme renew --force')).toMatchObject({ code: 0 });
        expect(await pebble.orders()).toBe(orders + 1);
        await expect
          .poll(() => machine.presents('/etc/acme/certs/a.test/fullchain.pem'), { timeout: 30_000 })
          .toBe(true);
        expect(await machine.visit('http://www.a.test/')).toBe('301 https://www.a.test/');
        expect(await machine.snapshot('nginx')).toBe(files);
      },
    );

    test.skipIf(!installed('tmux'))(
      'at a terminal it finds the server, and asks for the names, the terms and the edit',
      async () => {
        await machine.reset('nginx', SITES.nginx);
        const terminal = await openTerminal(machine.home, machine.command('acme init --now'), machine.env);
        await terminal.answer('nginx runs here. Set up HTTPS in it? [Y/n]', '');
        await terminal.answer('Press Enter for these', 'b.test');
        await terminal.answer('Do you agree to them? [y/N]', 'y');
        await terminal.answer('Redirect HTTP to HTTPS for b.test?', 'y');
        await terminal.answer('Make these changes', 'y');
        await terminal.waitFor('[exit 0]');
        expect(await machine.visit('http://b.test/')).toBe('301 https://b.test/');
        expect(await machine.visit('https://b.test/', pebble.root)).toBe('200 the site');
      },
    );
  },
);
