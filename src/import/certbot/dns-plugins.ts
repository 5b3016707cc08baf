import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { invalidInput, messageOf } from '../../base/errors.ts';
import { formatAddress } from '../../net/address.ts';
import { DNS_HINT, dnsProvider, dnsTimeout } from '../challenges.ts';
import type { Translation, ConfigValues } from '../model.ts';
import { readConfigObj } from './configobj.ts';
import { Options } from './options.ts';

/** A plug-in's options by their short names: `api_token` for `dns_cloudflare_api_token`. */
interface Credentials {
  get(name: string): string | undefined;
  need(name: string): string;
}

const PLUGINS = new Map<string, (credentials: Credentials, env: NodeJS.ProcessEnv) => ConfigValues>([
  ['dns-cloudflare', cloudflare],
  ['dns-desec', ({ get, need }) => dnsProvider('desec', { url: get('endpoint') }, { token: need('token') })],
  ['dns-duckdns', ({ need }) => dnsProvider('duckdns', {}, { token: need('token') })],
  ['dns-hetzner-cloud', ({ need }) => dnsProvider('hetzner', {}, { token: need('api_token') })],
  ['dns-rfc2136', rfc2136],
  ['dns-route53', (_, env) => route53(env)],
]);

const ROUTE53_POLICY = "allow its AWS key route53:ListResourceRecordSets, which certbot's sample policy leaves out.";

export function translateDnsPlugin(plugin: string, options: Options, env: NodeJS.ProcessEnv): Partial<Translation> {
  const translate = PLUGINS.get(plugin);
  if (!translate) throw invalidInput(`certbot's ${plugin} plug-in does not carry over`, DNS_HINT);
  const keyOf = (name: string): string => `${plugin.replaceAll('-', '_')}_${name}`;
  const file = options.text(keyOf('credentials'));
  const inFile = file ? readCredentials(file, '') : undefined;
  const get = (name: string): string | undefined => options.text(keyOf(name)) ?? inFile?.text(keyOf(name));
  const need = (name: string): string => {
    const value = get(name);
    if (value === undefined) throw invalidInput(`${file ?? 'its renewal file'} has no ${keyOf(name)}`, DNS_HINT);
    return value;
  };
  return {
    settings: { ...translate({ get, need }, env), ...dnsTimeout(get('propagation_seconds')) },
    todos: plugin === 'dns-route53' ? [ROUTE53_POLICY] : [],
  };
}

function readCredentials(file: string, section: string): Options {
  try {
    return new Options(readConfigObj(file).get(section));
  } catch (error) {
    throw invalidInput(`its DNS credentials do not carry over: ${messageOf(error)}`, DNS_HINT);
  }
}

function cloudflare({ get, need }: Credentials): ConfigValues {
  if (!get('api_token') && get('api_key')) {
    throw invalidInput(
      "Cloudflare's global API key does not carry over",
      'Make an API token that may edit the zone\'s DNS, and set "dns.provider: cloudflare" and cloudflare.token_file.',
    );
  }
  return dnsProvider('cloudflare', {}, { token: need('api_token') });
}

function rfc2136({ get, need }: Credentials): ConfigValues {
  const algorithm = get('algorithm')?.toLowerCase() ?? 'hmac-md5';
  if (algorithm === 'hmac-md5') {
    throw invalidInput(
      'a TSIG key for HMAC-MD5 does not carry over',
      'Make one with tsig-keygen, and set "dns.provider: rfc2136" and its settings.',
    );
  }
  const server = formatAddress({ host: need('server'), port: Number(get('port') ?? 53) });
  const plain = { server, key_name: need('name'), key_algorithm: algorithm };
  return dnsProvider('rfc2136', plain, { key_secret: need('secret') });
}

/** The plug-in leaves credentials to the AWS library, which looks in the environment and then in these files. */
function route53(env: NodeJS.ProcessEnv): ConfigValues {
  const folder = join(env.HOME || '/root', '.aws');
  const profile = env.AWS_PROFILE || 'default';
  const places: [string, string][] = [
    [env.AWS_SHARED_CREDENTIALS_FILE || join(folder, 'credentials'), profile],
    [env.AWS_CONFIG_FILE || join(folder, 'config'), profile === 'default' ? profile : `profile ${profile}`],
  ];
  let [id, secret] = [env.AWS_ACCESS_KEY_ID, env.AWS_SECRET_ACCESS_KEY];
  for (const [file, section] of places) {
    if ((id && secret) || !existsSync(file)) continue;
    const found = readCredentials(file, section);
    [id, secret] = [found.text('aws_access_key_id'), found.text('aws_secret_access_key')];
  }
  if (id && secret) return dnsProvider('route53', { access_key_id: id }, { secret_access_key: secret });
  throw invalidInput(
    `no AWS access key was found in the environment or in ${folder}`,
    'Make one, and set "dns.provider: route53" and its settings.',
  );
}
