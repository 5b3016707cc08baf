// Each mistake is made for real, with nginx, BIND and unbound on their own ports. Pebble judges what really fails.
import { once } from 'node:events';
import { chmodSync } from 'node:fs';
import { beforeAll, describe, expect, test } from 'vitest';
import { CertificateManager } from '../../src/index.ts';
import {
  installed,
  makeTls,
  outputOf,
  type Pebble,
  start,
  startPebble,
  startService,
  until,
  type Workspace,
  workspace,
} from '../support/index.ts';
import { inOwnNetwork } from '../support/namespace.ts';

/** Each is the site's nginx config, and what both `check` and a failed run must say. */
const SITES: Record<string, [config: string, message: RegExp]> = {
  port: [
    'return 301 http://$host:8123$request_uri;',
    /redirects the challenge to http:\/\/port\.test:8123.*only to ports 80 and 443/,
  ],
  closed: [
    'return 301 https://nothing.test$request_uri;',
    /redirects the challenge to https:\/\/nothing\.test.*port is closed/,
  ],
  slash: ['rewrite ^/(.*) https://$host$1 permanent;', /slash\.test\.well-known.*no slash after the host/],
  loop: ['return 302 http://$host$request_uri;', /in a loop/],
  login: [
    'location = /login { return 200 "Sign in"; } location / { return 302 /login; }',
    /\/login, which drops the file's path/,
  ],
  plain: ['return 301 https://http-only.test$request_uri;', /where plain HTTP answers.*listen 443 ssl/],
  nocert: ['return 301 https://$host$request_uri;', /TLS handshake fails/],
  swapped: ['return 301 http://www.test:443$request_uri;', /expects HTTPS/],
  root: ['root /nowhere;', /HTTP 404.*Have the web server serve \S+www/],
  dots: ['location ~ /\\. { deny all; }', /HTTP 403.*paths with a dot.*location \^~.*acme configure nginx/],
  password: ['auth_basic x; auth_basic_user_file /dev/null;', /HTTP 401.*password/],
  app: ['return 200 "<html>app</html>";', /other content.*location \^~/],
  backend: ['location / { proxy_pass http://127.0.0.1:9; }', /HTTP 502.*location \^~/],
  router: ['return 200 "<title>FRITZ!Box</title>";', /router's own page.*Forward port 80/],
  robots: [`return 200 '<script src="/aes.js"></script>';`, /filter against robots/],
  hangup: ['return 444;', /hangs up/],
};

const RECORDS: Record<string, [records: string[], message: RegExp]> = {
  elsewhere: [
    ['A 127.0.0.2'],
    /this machine serves the proof, but the name points at 127\.0\.0\.2.*Correct its A record/,
  ],
  dead: [['A 127.0.0.3'], /could not be fetched: 127\.0\.0\.3.*correct the name's A record/],
  mailonly: [['MX 0 www'], /does not resolve\. Give it an A or AAAA record/],
  lame: [['NS nothing'], /name servers do not work.*registrar/],
};

const CAA: Record<string, [record: string, message: RegExp]> = {
  method: [
    '0 issue "pebble.test; validationmethods=dns-01"',
    /allows only dns-01, and we use http-01.*CAA 0 issue "pebble\.test; validationmethods=dns-01,http-01"/,
  ],
  account: ['0 issue "pebble.test; accounturi=https://ca.test/1"', /allows only the account https:\/\/ca\.test\/1/],
  critical: ['128 isue "pebble.test"', /unknown tag "isue" as critical.*CAA 128 isue/],
  malformed: ['0 issue "pebble.test; http-01"', /is malformed.*CAA 0 issue "pebble\.test"$/m],
};

const [VALIDATING, NOT_VALIDATING] = ['127.0.0.1:5301', '127.0.0.1:5302'];

await inOwnNetwork(import.meta.url, () => {
  describe.skipIf(!installed('nginx', 'named', 'unbound', 'pebble', 'dnssec-signzone'))('diagnosis', () => {
    let world: Workspace;
    let pebble: Pebble;
    let named: ReturnType<typeof start>;

    const zone = (records: string) => `$TTL 1\n@ SOA ns.test. admin 1 60 60 600 1\n@ NS ns.test.\n${records}\n`;
    const tool = (command: string, ...args: string[]) => outputOf(command, args, { cwd: world.folder });
    const newKey = async (name: string) =>
      (await tool('dnssec-keygen', '-a', 'ECDSAP256SHA256', '-f', 'KSK', name)).trim();

    /** Returns the zone's DS record. */
    async function sign(name: string, records: string, ...flags: string[]) {
      const key = await newKey(name);
      world.write({ [`${name}.plain`]: zone(`${records}\n$INCLUDE ${key}.key`) });
      await tool(
        'dnssec-signzone',
        '-P',
        '-z',
        '-n1',
        ...flags,
        '-o',
        name,
        '-f',
        `${name}.zone`,
        `${name}.plain`,
        key,
      );
      return tool('dnssec-dsfromkey', `${key}.key`);
    }

    async function startDns() {
      const here = '@ A 127.0.0.1';
      const ds = [
        await sign('signed.test', here),
        await sign('expired.test', here, '-s', '20200101000000', '-e', '20200201000000'),
        // The domain has moved to a host that does not sign, and the registrar still has the old DS record.
        await tool('dnssec-dsfromkey', `${await newKey('moved.test')}.key`),
      ];
      world.write({ 'moved.test.zone': zone(here), 'txt.test.zone': zone(`${here}\n_acme-challenge TXT old`) });
      const children = ['signed', 'expired', 'moved', 'txt'];
      const records = [
        ...['ns', 'www', 'dual', ...Object.keys({ ...SITES, ...CAA })].map((name) => `${name} A 127.0.0.1`),
        'dual AAAA ::1\nnothing A 127.0.0.3\nhttp-only A 127.0.0.2',
        ...Object.entries(RECORDS).flatMap(([name, [all]]) => all.map((record) => `${name} ${record}`)),
        ...Object.entries(CAA).map(([name, [record]]) => `${name} CAA ${record}`),
        ...children.map((name) => `${name} NS ns`),
      ];
      const anchor = await sign('test', [...records, ...ds].join('\n'));
      const zones = ['test', ...children.map((name) => `${name}.test`)].map(
        (name) =>
          `zone "${name}" { type primary; file "${name}.zone"; ${name === 'txt.test' ? 'allow-update { any; };' : ''} };`,
      );
      world.write({
        'named.conf': `options { directory "${world.folder}"; pid-file none; session-keyfile none; recursion no; notify no;
          listen-on { 127.0.0.1; }; dnssec-validation no; }; controls { }; ${zones.join('\n')}`,
      });
      named = start('named', ['-g', '-4', '-n', '1', '-c', world.path('named.conf')]);
      await named.waitFor(/ running$/m);
      for (const address of [VALIDATING, NOT_VALIDATING]) {
        world.write({
          [address]: `server:
            interface: ${address.replace(':', '@')}
            directory: "${world.folder}"
            chroot: ""
            username: ""
            pidfile: ""
            use-syslog: no
            do-ip6: no
            do-not-query-localhost: no
            cache-max-ttl: 1
            local-zone: "test." nodefault
            ${address === VALIDATING ? `trust-anchor: "${anchor.trim()}"` : 'module-config: "iterator"'}
          ${['.', 'test'].map((name) => `stub-zone:\nname: "${name}"\nstub-addr: 127.0.0.1`).join('\n')}`,
        });
        await start('unbound', ['-d', '-c', world.path(address)]).waitFor('start of service');
      }
    }

    async function startNginx() {
      const { certFile, keyFile } = await makeTls();
      const served = `location /.well-known/acme-challenge/ { alias ${world.mkdir('www')}/; }`;
      for (const folder of [world.folder, world.path('www')]) chmodSync(folder, 0o755);
      const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((name) => `${name}_temp_path tmp;`);
      const sites = Object.entries(SITES).map(
        ([name, [config]]) => `server { listen 127.0.0.1:80; server_name ${name}.test; ${config} }`,
      );
      world.write({
        'nginx.conf': `daemon off; pid nginx.pid; events {} http { access_log off; ${temporary.join(' ')}
          server { listen 127.0.0.1:80 default_server; ${served} }
          server { listen 127.0.0.1:443 ssl default_server; ssl_reject_handshake on; }
          server { listen 127.0.0.1:443 ssl; server_name www.test; ssl_certificate ${certFile}; ssl_certificate_key ${keyFile}; }
          server { listen 127.0.0.2:80; listen 127.0.0.2:443; listen [::1]:80; listen 127.0.0.1:8123; return 404; }
          ${sites.join('\n')} }`,
      });
      start('nginx', ['-p', world.folder, '-c', 'nginx.conf', '-e', 'stderr']);
      await until(() => fetch('http://127.0.0.1/'));
    }

    beforeAll(async () => {
      world = workspace();
      await Promise.all([startDns(), startNginx()]);
      pebble = await startPebble({ resolver: VALIDATING, httpPort: 80, tlsPort: 443, authzReuse: 0, nonceReject: 0 });
    });

    function user(names: string[], settings: object = {}, resolver = VALIDATING) {
      const domains = names.map((name) => `${name}.test`).join('\n');
      const usual = {
        accept_terms: true,
        wellknown: world.path('www'),
        dns: { resolvers: [resolver] },
        concurrency: 1,
      };
      return workspace({ 'domains.txt': domains }).config(pebble.settings, usual, settings);
    }

    const errorAbout = (name: string, output: string) =>
      output.split('\n').find((line) => line.startsWith(`error: ${name}.test: `));

    describe('http-01', () => {
      const mistakes = Object.entries({
        ...SITES,
        ...RECORDS,
        expired: ['', /DNSSEC is broken: the signatures of expired\.test expired on 2020-02-01/],
        moved: ['', /DNSSEC is broken: the DS record of moved\.test names a key.*registrar/],
      }).map(([name, [, message]]) => ({ name, message }));
      let [check, renew, alert] = ['', '', ''];

      beforeAll(async () => {
        const phone = await startService(() => ({}));
        const home = user(['www', ...mistakes.map(({ name }) => name)], { notify_url: phone.url });
        check = (await home.acme(['check'])).stderr;
        renew = (await home.acme(['renew'])).stderr;
        alert = JSON.parse(phone.requests[0].body).text;
      }, 300_000);

      test.each(mistakes)('$name: check, the run and the alert name the same cause', ({ name, message }) => {
        expect(errorAbout(name, check)).toMatch(message);
        expect(errorAbout(name, renew)).toMatch(/the CA could not validate.*Cause: /);
        expect(errorAbout(name, renew)).toMatch(message);
        expect(alert.split('\n').find((line) => line.startsWith(`${name}.test: `))).toMatch(message);
      });

      test('a sound site passes both, and no diagnosis costs an order', () => {
        expect(check + renew).not.toMatch(/^\w+: www\.test/m);
        expect(renew).not.toContain('acme check');
        const orders = pebble.output().match(/Added order/g)?.length;
        expect(orders).toBeLessThanOrEqual(mistakes.length + 1);
      });
    });

    test("an AAAA record that leads to another host's 404", async () => {
      const home = user(['dual']);
      const message = /AAAA record leads to ::1, which answers HTTP 404.*remove the AAAA/;
      expect(errorAbout('dual', (await home.acme(['check'])).stderr)).toMatch(message);
      const failure = errorAbout('dual', (await home.acme(['renew'])).stderr);
      expect(failure).toContain('the CA could not validate');
      expect(failure).toMatch(message);
    });

    test("wellknown is the site's root folder", async () => {
      const home = user(['www'], { wellknown: 'html' }).write({ 'html/index.html': 'the site' });
      const message = /wellknown is a site's root folder.*Set wellknown to \S+html\/\.well-known\/acme-challenge\./;
      expect(errorAbout('www', (await home.acme(['check'])).stderr)).toMatch(message);
      expect(errorAbout('www', (await home.acme(['renew'])).stderr)).toMatch(message);
    });

    // This Pebble reads no CAA records, so only `check` can be judged on these.
    test('CAA records that narrow the CA', async () => {
      const { stderr } = await user(Object.keys(CAA)).acme(['check']);
      for (const [name, [, message]] of Object.entries(CAA)) expect(errorAbout(name, stderr)).toMatch(message);
    });

    test('a signed zone passes until it is edited without being signed again', async () => {
      const home = user(['signed']);
      expect(await home.acme(['check'])).toMatchObject({ code: 0, stderr: '' });
      expect(await home.acme(['renew'])).toMatchObject({ code: 0, stderr: '' });
      world.write({ 'signed.test.zone': world.read('signed.test.zone').replace('127.0.0.1', '127.0.0.2') });
      named.kill('SIGHUP');
      await until(async () => (await tool('dig', '@127.0.0.1', '-p', '5301', 'signed.test')).includes('SERVFAIL'));
      const broken = /DNSSEC is broken: the A answer for signed\.test has no valid signature/;
      expect((await home.acme(['check'])).stderr).toMatch(broken);
      expect((await home.acme(['renew', '--force', '--force-validation'])).stderr).toMatch(broken);
    });

    test('the daemon and the manager diagnose too', async () => {
      const [, message] = SITES.port;
      await user(['port']).start(['daemon']).waitFor(message);
      const manager = await CertificateManager.fromFile(user(['port']).path('config.yaml'), { env: {} });
      const failure = once(manager, 'failure');
      await manager.start().catch(() => {});
      expect((await failure)[0].error.hint).toMatch(message);
      await manager.stop();
    });

    test('broken DNSSEC is found behind a resolver that does not validate', async () => {
      const { stderr } = await user(['expired', 'moved'], {}, NOT_VALIDATING).acme(['check']);
      expect(errorAbout('expired', stderr)).toContain('DNSSEC is broken');
      expect(errorAbout('moved', stderr)).toContain('DNSSEC is broken');
    });

    test.each([
      [
        'the zone twice',
        '_acme-challenge.$2.txt.test',
        '$4',
        /set at _acme-challenge\.txt\.test\.txt\.test, which has the zone twice/,
      ],
      ['the token for the value', '_acme-challenge.$2', '$3', /holds the token, and not the value/],
    ])('a DNS hook that publishes %s', async (_, name, value, message) => {
      const home = user(['txt'], {
        challenge: 'dns-01',
        hook: './hook.sh',
        dns: { resolvers: [VALIDATING], timeout: 0.2 },
      });
      home.write({
        'hook.sh': `#!/bin/sh
          case $1 in deploy_challenge) verb=add ;; clean_challenge) verb=delete ;; *) exit 0 ;; esac
          printf 'server 127.0.0.1\\nupdate %s %s 1 TXT "%s"\\nsend\\n' $verb "${name}" "${value}" | nsupdate`,
      });
      expect(errorAbout('txt', (await home.acme(['check'])).stderr)).toMatch(message);
      expect(errorAbout('txt', (await home.acme(['renew'])).stderr)).toMatch(message);
    });

    test.each([
      ['http-01', '127.0.0.1:8080', /we listen on 127\.0\.0\.1:8080, but the CA comes to port 80/],
      ['tls-alpn-01', '127.0.0.4:443', /another server answers on port 443/],
    ])('our own listener for %s is not where the CA goes', async (challenge, listen, message) => {
      const home = user(['www'], { challenge, listen });
      expect(errorAbout('www', (await home.acme(['check'])).stderr)).toMatch(message);
      expect(errorAbout('www', (await home.acme(['renew'])).stderr)).toMatch(message);
    });
  });
});
