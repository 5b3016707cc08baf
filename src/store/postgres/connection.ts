// From the `store` URL to the options of `pg`. TLS follows libpq, so that the URL means here what it means to psql:
// https://www.postgresql.org/docs/current/libpq-ssl.html
import { existsSync, readFileSync } from 'node:fs';
import type { ConnectionOptions } from 'node:tls';
import pg from 'pg';
import { invalidInput, messageOf } from '../../base/errors.ts';
import { SECOND } from '../../base/time.ts';
import { type Parameters, parseStoreUrl } from './url.ts';

const QUERY_TIMEOUT = 20 * SECOND;
/** Where psql connects if the URL names no host. */
const SOCKET_FOLDER = '/var/run/postgresql';

export interface Server {
  /** With TLS or without, to be tried in this order. */
  ways: pg.PoolConfig[];
  /** A standby is then passed over. */
  mustBePrimary: boolean;
}

/** The servers of a URL, in the order in which to try them. */
export function serversOf(url: string, env: NodeJS.ProcessEnv = process.env): Server[] {
  const given = parseStoreUrl(url, env);
  const { mode, tls } = tlsFor(given, env);
  const [addresses, ports] = [given.hostaddr?.split(','), given.port?.split(',') ?? []];
  const hosts = given.host?.split(',') ??
    addresses ?? [...(existsSync(SOCKET_FOLDER) ? [SOCKET_FOLDER] : []), 'localhost'];
  if ((ports.length > 1 && ports.length !== hosts.length) || (addresses && addresses.length !== hosts.length)) {
    throw invalidInput('store: its lists of host, hostaddr and port differ in length');
  }
  const common: pg.PoolConfig = {
    user: given.user,
    password: given.password,
    database: given.dbname,
    options: given.options,
    application_name: given.application_name ?? given.fallback_application_name ?? 'acme',
    connectionTimeoutMillis: (Number(given.connect_timeout) || 10) * SECOND,
    query_timeout: QUERY_TIMEOUT,
    statement_timeout: Number(given.statement_timeout) || undefined,
    lock_timeout: Number(given.lock_timeout) || undefined,
    keepAlive: given.keepalives !== '0',
    keepAliveInitialDelayMillis: Number(given.keepalives_idle ?? 0) * SECOND,
    sslnegotiation: given.sslnegotiation,
    enableChannelBinding: (given.channel_binding ?? 'disable') !== 'disable',
    Client: given.channel_binding === 'require' ? ChannelBoundClient : undefined,
  };
  return hosts.map((name, index) => {
    const host = addresses?.[index] || name || 'localhost';
    const plain = { ...common, host, port: Number(ports[index] ?? ports[0]) || 5432, ssl: false };
    // With hostaddr, the certificate must still be for the name.
    const secure = { ...plain, ssl: { ...tls, ...(addresses && given.host && { servername: name }) } };
    const ways: Record<string, pg.PoolConfig[]> = { disable: [plain], allow: [plain, secure], prefer: [secure, plain] };
    const mustBePrimary = hosts.length > 1 || (given.target_session_attrs ?? 'any') !== 'any';
    return { ways: ways[host.startsWith('/') ? 'disable' : mode] ?? [secure], mustBePrimary };
  });
}

function tlsFor(given: Parameters, { HOME }: NodeJS.ProcessEnv): { mode: string; tls: ConnectionOptions } {
  const isAskedFor = given.sslrootcert === 'system' || given.ssl === 'true' || given.ssl === '1';
  const mode = given.sslmode ?? (isAskedFor ? 'verify-full' : given.sslrootcert ? 'verify-ca' : 'prefer');
  const usualRoot = `${HOME}/.postgresql/root.crt`;
  const root = given.sslrootcert ?? (mode.startsWith('verify') && existsSync(usualRoot) ? usualRoot : undefined);
  const ca = root === 'system' ? undefined : readFile('sslrootcert', root);
  if (mode === 'verify-ca' && !ca) {
    // Any site's certificate from any public CA would pass.
    throw invalidInput('store: sslmode=verify-ca needs sslrootcert', 'Name the file of your CA, or use verify-full.');
  }
  const checksName = mode === 'verify-full' || root === 'system';
  const tls: ConnectionOptions = {
    ca,
    crl: readFile('sslcrl', given.sslcrl),
    cert: readFile('sslcert', given.sslcert),
    key: readFile('sslkey', given.sslkey),
    passphrase: given.sslpassword,
    minVersion: given.ssl_min_protocol_version,
    maxVersion: given.ssl_max_protocol_version,
    rejectUnauthorized: checksName || ca !== undefined,
    ...(!checksName && { checkServerIdentity: () => undefined }),
  };
  return { mode, tls };
}

function readFile(parameter: string, file: string | undefined): string | undefined {
  try {
    return file === undefined ? undefined : readFileSync(file, 'utf8');
  } catch (error) {
    throw invalidInput(`store: cannot read its ${parameter}: ${messageOf(error)}`);
  }
}

/**
 * `pg` binds the channel only if the server offers that, and a server in the middle would not. These listeners come
 * before its own, so they hang up before it can send the password or a query.
 */
class ChannelBoundClient extends pg.Client {
  constructor(config?: pg.ClientConfig) {
    super(config);
    const { connection } = this;
    let isBound = false;
    const refuse = (): void => {
      const hint =
        'It needs TLS and scram-sha-256, and a pooler may not offer it. With sslmode=verify-full you can do without.';
      connection.stream.destroy(
        invalidInput('store has channel_binding=require, but the server does not bind the channel', hint),
      );
    };
    connection.on('authenticationCleartextPassword', refuse).on('authenticationMD5Password', refuse);
    connection.on(
      'authenticationSASL',
      ({ mechanisms }: { mechanisms: string[] }) => mechanisms.includes('SCRAM-SHA-256-PLUS') || refuse(),
    );
    connection.on('authenticationSASLFinal', () => {
      isBound = true;
    });
    connection.on('authenticationOk', () => isBound || refuse());
  }
}
