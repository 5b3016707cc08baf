// Reads the `store` URL as psql does: https://www.postgresql.org/docs/current/libpq-connect.html
// It is no URL to a browser's parser, which takes only one host, ends at "#", and reads "+" as a space.
import { attempt, invalidInput } from '../../base/errors.ts';
import { didYouMean } from '../../base/spelling.ts';

const TLS_VERSIONS = ['TLSv1', 'TLSv1.1', 'TLSv1.2', 'TLSv1.3'] as const;
const ANY = /^/;
const NUMBER = /^\d+$/;

/** The parameters that we honour, and their values. Any other is refused, since it may be one that protects the keys. */
const PARAMETERS = {
  host: ANY,
  hostaddr: /^[\da-f.:,]+$/i,
  port: /^[\d,]+$/,
  user: ANY,
  password: ANY,
  dbname: ANY,
  options: ANY,
  application_name: ANY,
  fallback_application_name: ANY,
  client_encoding: /^(utf-?8|auto)$/i,
  connect_timeout: NUMBER,
  keepalives: ['0', '1'],
  keepalives_idle: NUMBER,
  target_session_attrs: ['any', 'read-write', 'primary'],
  channel_binding: ['disable', 'prefer', 'require'],
  gssencmode: ['disable', 'prefer'],
  sslmode: ['disable', 'allow', 'prefer', 'require', 'verify-ca', 'verify-full'],
  sslnegotiation: ['postgres', 'direct'],
  sslrootcert: ANY,
  sslcrl: ANY,
  sslcert: ANY,
  sslkey: ANY,
  sslpassword: ANY,
  sslsni: ['1'],
  ssl_min_protocol_version: TLS_VERSIONS,
  ssl_max_protocol_version: TLS_VERSIONS,
  // These come from URLs that were written for Node's driver.
  ssl: ['true', '1', 'false', '0'],
  uselibpqcompat: ['true'],
  statement_timeout: NUMBER,
  lock_timeout: NUMBER,
} as const;

type Name = keyof typeof PARAMETERS;
export type Parameters = { [N in Name]?: (typeof PARAMETERS)[N] extends readonly (infer Value)[] ? Value : string };

const NAMES = Object.keys(PARAMETERS);
const QUERY_START = new RegExp(`\\?(?=(?:${NAMES.join('|')})=)`);
/** The variables that fill in for a parameter, where they are not named PG and the parameter without its underscores. */
const VARIABLES: Record<string, string> = {
  dbname: 'PGDATABASE',
  application_name: 'PGAPPNAME',
  client_encoding: '',
  connect_timeout: 'PGCONNECT_TIMEOUT',
};

/** Hosts and ports are lists, with commas. No error quotes a value, since a stray sign may have cut it from a password. */
export function parseStoreUrl(url: string, env: NodeJS.ProcessEnv): Parameters {
  const rest = url.replace(/^\w+:\/\//, '');
  // The password ends at the last "@" before the parameters. Ending it at the first would look up its rest as a host.
  const at = (rest.split(QUERY_START)[0] ?? '').lastIndexOf('@');
  const credentials = rest.slice(0, Math.max(at, 0));
  const [user, password] = credentials.split(/:(.*)/s);
  const [, authority = '', dbname, query = ''] = /^([^/?]*)(?:\/([^?]*))?(?:\?(.*))?$/s.exec(rest.slice(at + 1)) ?? [];
  const servers = authority.split(',').map((server) => /^(?:\[([^\]]+)\]|([\w.%-]*))(?::(\d*))?$/.exec(server));
  if (/\/|\?\w*=/.test(credentials) || servers.includes(null)) {
    throw invalidInput(
      'store is not a valid URL',
      'Write postgres://USER:PASSWORD@HOST:PORT/DATABASE, and percent-encode any of / ? @ % within those.',
    );
  }
  const host = servers.map((server) => server?.[1] ?? server?.[2]).join();
  const port = servers.map((server) => server?.[3]).join();

  const fromEnv = NAMES.map((name) => [name, env[VARIABLES[name] ?? `PG${name.replaceAll('_', '').toUpperCase()}`]]);
  const fromUrl = Object.entries({ user, password, host, port, dbname }).map(([name, text]) => [
    name,
    text && decode(text),
  ]);
  const parameters = Object.fromEntries([...fromEnv, ...fromUrl, ...parseQuery(query)].filter(([, value]) => value));
  checkValues(parameters);
  return parameters;
}

function parseQuery(query: string): [name: string, value: string][] {
  const pairs = query.split('&').filter(Boolean);
  return pairs.map((pair, index) => {
    const [name = '', value] = pair.split(/=(.*)/s).map(decode);
    if (NAMES.includes(name) && value !== undefined) return [name, value];
    const suggestion = didYouMean(name.toLowerCase(), NAMES);
    const mayBeSecret = pairs.slice(0, index).some((earlier) => /^(ssl)?password=/.test(earlier));
    if (mayBeSecret && !suggestion && !/^(ssl|gss|krb|keepalives|require|service|passfile|tcp_|load_)\w*$/.test(name)) {
      throw invalidInput(
        'store: a parameter after its password is not supported',
        'Write an "&" in a password as %26.',
      );
    }
    const fault = NAMES.includes(name) ? 'has no value' : 'is not supported';
    throw invalidInput(`store: the parameter "${name}" ${fault}`, suggestion.trim() || 'Take it out of the URL.');
  });
}

function checkValues(given: Record<string, string | undefined>): asserts given is Parameters {
  for (const [name, allowed] of Object.entries(PARAMETERS)) {
    const value = given[name];
    const isPattern = allowed instanceof RegExp;
    if (value === undefined || (isPattern ? allowed.test(value) : allowed.some((known) => known === value))) continue;
    throw invalidInput(
      `store: its ${name} is unknown or not supported`,
      isPattern ? undefined : `Use ${allowed.join(', ')}.`,
    );
  }
}

/** A "%" that begins no escape stands for itself. */
function decode(text: string): string {
  return text.replace(/(%[\da-f]{2})+/gi, (escapes) => attempt(() => decodeURIComponent(escapes)) ?? escapes);
}
