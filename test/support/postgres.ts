// A real PostgreSQL, from Debian's package, on loopback.
import { chownSync, existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import pg from 'pg';
import { type Child, cleanUpLater, freePort, installed, outputOf, start, until } from './programs.ts';
import { type Files, workspace } from './workspace.ts';

export const STORE_KEY = 'ab'.repeat(32);
export const PASSWORD = 'hunter2-hunter2';

const VERSIONS = '/usr/lib/postgresql';
const newest = (existsSync(VERSIONS) ? readdirSync(VERSIONS) : []).sort((a, b) => Number(b) - Number(a))[0];
const program = (name: string) => (newest ? join(VERSIONS, newest, 'bin', name) : name);

export const hasPostgres = () => installed(program('postgres'), 'setpriv');

export type Postgres = Awaited<ReturnType<typeof startPostgres>>;

/** `tls` is the server's key and certificate. */
export async function startPostgres(tls?: { key: string; certificate: string }) {
  const files: Files = { password: PASSWORD, ...(tls && { 'server.key': tls.key, 'server.crt': tls.certificate }) };
  const [home, port] = [workspace(files), await freePort()];
  // It refuses to run as root.
  const isRoot = process.getuid?.() === 0;
  const asUser = isRoot ? ['--reuid=65534', '--regid=65534', '--clear-groups'] : [];
  if (tls) await outputOf('chmod', ['600', home.path('server.key')]);
  if (isRoot) for (const name of ['.', ...home.list()]) chownSync(home.path(name), 65534, 65534);
  const [data, options] = [home.path('data'), { cwd: home.folder }];
  const init = [
    '-D',
    data,
    '-U',
    'acme',
    '-A',
    'password',
    '--pwfile=password',
    '--no-sync',
    '--locale=C',
    '-E',
    'UTF8',
  ];
  await outputOf('setpriv', [...asUser, program('initdb'), ...init], options);

  const settings = {
    listen_addresses: '127.0.0.1',
    port,
    unix_socket_directories: '',
    fsync: 'off',
    shared_buffers: '16MB',
    log_statement: 'all',
    ...(tls && { ssl: 'on', ssl_key_file: home.path('server.key'), ssl_cert_file: home.path('server.crt') }),
  };
  const flags = Object.entries(settings).map(([name, value]) => `--${name}=${value}`);
  const urlOf = (database: string) => `postgres://acme:${PASSWORD}@127.0.0.1:${port}/${database}`;
  async function query(url: string, text: string, values: unknown[] = []) {
    const client = new pg.Client(url).on('error', () => {});
    try {
      await client.connect();
      return (await client.query(text, values)).rows;
    } finally {
      await client.end();
    }
  }

  let server: Child | undefined;
  let databases = 0;
  /** By SIGINT: after SIGTERM it would wait for its clients. */
  const stop = async () => void (await server?.stop('SIGINT'));
  /** Called inside a test, the server ends with that test. */
  async function resume() {
    server = start('setpriv', [...asUser, program('postgres'), '-D', data, ...flags], options);
    cleanUpLater(stop);
    await until(() => query(urlOf('postgres'), 'SELECT 1'));
  }
  await resume();

  return {
    port,
    /** For what is done to the server as a whole. */
    query: (text: string) => query(urlOf('postgres'), text),
    stop,
    resume,
    /** How many statements with parameters the server has been sent. */
    async statements() {
      // Its log reaches us a moment later, and in order.
      const mark = `SELECT ${Math.random()}`;
      await query(urlOf('postgres'), mark);
      await server?.waitFor(mark);
      return server?.output().match(/LOG: {2}execute/g)?.length ?? 0;
    },
    /** An empty database, with the settings that lead to it. */
    async create() {
      const name = `test${++databases}`;
      await query(urlOf('postgres'), `CREATE DATABASE ${name}`);
      const url = urlOf(name);
      return {
        name,
        url,
        settings: { store: url, storeKey: STORE_KEY },
        config: { store: url, store_key: STORE_KEY },
        /** As if every holder of a lease had been silent for so many seconds more. */
        async passLeaseTime(seconds: number) {
          const earlier = ['leased_at', 'renewed_at'].map((time) => `${time} = ${time} - interval '${seconds} s'`);
          for (const table of ['acme_certificates', 'acme_accounts'])
            await query(url, `UPDATE ${table} SET ${earlier}`);
        },
        query: (text: string, values?: unknown[]) => query(url, text, values),
      };
    },
  };
}

/** Debian's PgBouncer in front of a server, with its default pool of 20. */
export async function startPooler(postgres: Postgres, mode: 'session' | 'transaction') {
  const port = await freePort();
  const home = workspace({
    users: `"acme" "${PASSWORD}"\n`,
    'pgbouncer.ini': `[databases]\n* = host=127.0.0.1 port=${postgres.port}\n[pgbouncer]\nlisten_addr = 127.0.0.1
listen_port = ${port}\nunix_socket_dir =\npool_mode = ${mode}\nauth_type = scram-sha-256\nauth_file = users\nadmin_users = acme\n`,
  });
  const asUser = process.getuid?.() === 0 ? ['--reuid=65534', '--regid=65534', '--clear-groups'] : [];
  if (asUser.length > 0) for (const name of ['.', ...home.list()]) chownSync(home.path(name), 65534, 65534);
  await start('setpriv', [...asUser, 'pgbouncer', 'pgbouncer.ini'], { cwd: home.folder }).waitFor('process up');
  const admin = new pg.Client(`postgres://acme:${PASSWORD}@127.0.0.1:${port}/pgbouncer`).on('error', () => {});
  await admin.connect();
  cleanUpLater(() => admin.end());
  return {
    /** The same database, through the pooler. */
    through: (url: string) => url.replace(`:${postgres.port}/`, `:${port}/`),
    /** A command of its console, such as SHOW CLIENTS. */
    command: async (text: string) => (await admin.query(text)).rows,
  };
}
