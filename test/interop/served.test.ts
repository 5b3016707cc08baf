// A renewal, proved by handshake against Debian's running servers.

import { createServer } from 'node:net';
import { describe, expect, test } from 'vitest';
import { DAY } from '../../src/base/time.ts';
import { NAME, type Site, site } from '../support/fault-site.ts';
import { cleanUpLater, freePort, installed, outputOf, run, start, until } from '../support/index.ts';
import { inOwnNetwork } from '../support/namespace.ts';
import { canRunPostfix, startPostfix } from '../support/postfix.ts';
import { hasPostgres, startPostgres } from '../support/postgres.ts';
import { listen, startService } from '../support/servers.ts';

interface Server {
  port: number;
  startTls?: string;
  settings: { reload: string; install?: object[] };
}

const live = (user: Site, name: string) => user.path('certs', NAME, name);

/** By openssl, so that our own handshake is not its own judge. */
async function serialAt({ port, startTls }: Pick<Server, 'port' | 'startTls'>) {
  const args = [
    's_client',
    '-connect',
    `127.0.0.1:${port}`,
    '-servername',
    NAME,
    ...(startTls ? ['-starttls', startTls] : []),
  ];
  const { stdout: input } = await run('openssl', args);
  return (await outputOf('openssl', ['x509', '-noout', '-serial'], { input })).replace('serial=', '').trim();
}

async function startNginx(user: Site, port: number, folder = `certs/${NAME}`) {
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((name) => `${name}_temp_path tmp;`);
  const configure = (more = '') =>
    user.write({
      'nginx.conf': `daemon off; pid nginx.pid; events {} http { access_log off; ${temporary.join(' ')} server {
        listen ${port} ssl; ${more} ssl_certificate ${folder}/fullchain.pem; ssl_certificate_key ${folder}/privkey.pem; } }`,
    });
  const args = ['-p', configure().folder, '-c', 'nginx.conf', '-e', 'stderr'];
  start('nginx', args);
  await until(() => serialAt({ port }));
  return { port, configure, settings: { reload: `nginx ${args.join(' ')} -s reload 2>&1` } };
}

const SERVERS: [string, () => boolean, (user: Site, port: number) => Promise<Server>][] = [
  ['nginx', () => installed('nginx'), startNginx],
  [
    'Apache',
    () => installed('apache2'),
    async (user, port) => {
      const modules = ['mpm_event', 'authz_core', 'ssl'].map(
        (name) => `LoadModule ${name}_module /usr/lib/apache2/modules/mod_${name}.so`,
      );
      const lines = [
        ...modules,
        `ServerName ${NAME}`,
        `Listen ${port}`,
        'PidFile apache.pid',
        'ErrorLog apache.log',
        'User nobody',
        'Group nogroup',
        'SSLEngine on',
      ];
      const files = [
        `SSLCertificateFile ${live(user, 'fullchain.pem')}`,
        `SSLCertificateKeyFile ${live(user, 'privkey.pem')}`,
      ];
      const args = [
        '-d',
        user.write({ 'apache.conf': [...lines, ...files, ''].join('\n') }).folder,
        '-f',
        'apache.conf',
      ];
      await outputOf('apache2', [...args, '-k', 'start']);
      cleanUpLater(() => run('apache2', [...args, '-k', 'stop']));
      return { port, settings: { reload: `apache2 ${args.join(' ')} -k graceful` } };
    },
  ],
  [
    'HAProxy',
    () => installed('haproxy'),
    async (user, port) => {
      await user.set({ formats: ['combined'] }).renewed();
      const frontend = `frontend web\n mode http\n timeout client 5s\n bind :${port} ssl crt ${live(user, 'combined.pem')}\n`;
      const { pid } = start('haproxy', ['-W', '-f', user.write({ 'haproxy.cfg': frontend }).path('haproxy.cfg')]);
      return { port, settings: { reload: `kill -USR2 ${pid}` } };
    },
  ],
  [
    'Postfix',
    canRunPostfix,
    async (user) => {
      const postfix = await startPostfix({ certFile: live(user, 'fullchain.pem'), keyFile: live(user, 'privkey.pem') });
      return { port: postfix.ports.starttls, startTls: 'smtp', settings: { reload: postfix.reloadCommand } };
    },
  ],
  [
    'PostgreSQL',
    hasPostgres,
    async (user) => {
      const [key, certificate] = ['privkey', 'fullchain'].map((name) => user.read(`certs/${NAME}/${name}.pem`));
      const postgres = await startPostgres({ key, certificate });
      const { query } = await postgres.create();
      const show = async (name: string) => (await query(`SHOW ${name}`))[0][name];
      const install = [
        { file: 'privkey.pem', to: await show('ssl_key_file') },
        { file: 'fullchain.pem', to: await show('ssl_cert_file') },
      ];
      const reload = `kill -HUP $(head -1 ${await show('data_directory')}/postmaster.pid)`;
      return { port: postgres.port, startTls: 'postgres', settings: { install, reload } };
    },
  ],
];

await inOwnNetwork(import.meta.url, () => {
  for (const [name, isInstalled, startServer] of SERVERS) {
    test.skipIf(!isInstalled())(`a run ends when ${name} serves the new certificate`, async () => {
      const user = await site();
      await user.renewed();
      const server = await startServer(user, await freePort());
      const first = await until(() => serialAt(server));
      user.set({ ...server.settings, served_at: `${server.startTls ?? 'tls'}://localhost:${server.port}` });
      expect(await user.renewed('--force')).toContain('serves the live certificate');
      expect(await user.serial(NAME)).not.toBe(first);
      // An old worker may take one more connection.
      await expect.poll(() => serialAt(server), { timeout: 60_000 }).toBe(await user.serial(NAME));
    });
  }

  describe.skipIf(!installed('nginx'))(
    'with no served_at, the owner hears weeks ahead that nginx has the old certificate',
    () => {
      test.each<[string, (user: Site) => Promise<unknown>]>([
        [
          'its master cannot bind a port that was added',
          async (user) => {
            const { configure, settings } = await startNginx(user, 443);
            configure(`listen 127.0.0.1:${(await listen(createServer())).port};`).set(settings);
          },
        ],
        [
          'it reads a copy that was made by hand',
          async (user) => {
            await user.run('sh', ['-c', `mkdir copy && cp certs/${NAME}/privkey.pem certs/${NAME}/fullchain.pem copy`]);
            user.set((await startNginx(user, 443, 'copy')).settings);
          },
        ],
        ['no reload is set', (user) => startNginx(user, 443)],
      ])('%s', async (_, breakIt) => {
        const inbox = await startService(() => ({}));
        const user = await site({ notify_url: inbox.url }, { lifetime: 90 * DAY });
        await user.renewed();
        await breakIt(user);
        await user.pass(63 * DAY).renewed();
        expect(inbox.requests).toEqual([]);
        await user.pass(2 * DAY).renewed();
        expect((await user.pass(12 * DAY).renew()).code).toBe(1);
        const alerts = inbox.requests.map(({ body }) => JSON.parse(body));
        expect(alerts.map(({ event }) => event)).toEqual(['warning', 'failure']);
        for (const { text } of alerts)
          expect(text).toContain('port 443 of this machine still serves an earlier certificate');
      });
    },
  );

  test.skipIf(!installed('nginx'))(
    "a reload that is filed under a certificate's name, and not its alias, is run",
    async () => {
      const user = (await site()).write({ 'domains.txt': `${NAME} > web\n` });
      await user.renewed();
      const nginx = await startNginx(user, 443, 'certs/web');
      await user.set({ certificates: { [NAME]: nginx.settings } }).renewed('--force');
      await expect.poll(() => serialAt(nginx), { timeout: 60_000 }).toBe(await user.serial('web'));
    },
  );
});
