// How certbot passes a certificate's challenges: its "authenticator", such as webroot or a DNS plug-in.

import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { invalidInput, messageOf } from '../../base/errors.ts';
import { formatAddress } from '../../net/address.ts';
import { isWildcard } from '../../pki/names.ts';
import {
  challengeOrTodo,
  DNS_HINT,
  dnsProvider,
  HTTP_HINT,
  listener,
  type TranslatedChallenge,
  throughWebServer,
  webRoots,
  withLeastWait,
} from '../challenges.ts';
import type { ConfigValues, Translation } from '../model.ts';
import { findOldFile, relocate } from '../old-files.ts';
import { Options, readConfigObj, type Section, withoutPackage } from './config-files.ts';
import { type Lineage, translateManualHooks } from './hooks.ts';

export function translateAuthenticator(
  lineage: Lineage,
  rootsByName: Section | undefined,
  env: NodeJS.ProcessEnv,
): TranslatedChallenge {
  const { options, place, names } = lineage;
  const plugin = withoutPackage(options.text('authenticator') ?? '');
  const prefersDns = /^dns/.test(options.text('pref_challs') ?? '');
  const isDns = names.some(isWildcard) || (plugin === 'manual' ? prefersDns : plugin.includes('dns'));
  const hint = isDns ? DNS_HINT : HTTP_HINT;
  return challengeOrTodo(isDns ? 'dns-01' : 'http-01', () => {
    if (plugin === '') throw invalidInput('no authenticator is recorded', hint);
    if (plugin === 'manual') {
      if (!options.text('manual_auth_hook')) throw invalidInput('its challenges were answered by hand', hint);
      return translateManualHooks(lineage);
    }
    if (isDns) return translateDnsPlugin(plugin, lineage, env);
    if (plugin === 'nginx' || plugin === 'apache') return throughWebServer(plugin);
    if (plugin === 'standalone') {
      return { settings: listener(options.text('http01_address'), options.text('http01_port') ?? 80) };
    }
    if (plugin === 'webroot') {
      return webRoots(names, (name) =>
        relocate(place, rootsByName?.get(name)?.join(', ') ?? options.list('webroot_path').at(-1) ?? ''),
      );
    }
    throw invalidInput(`certbot's ${plugin} plug-in does not carry over`, hint);
  });
}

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

/** The seconds that a plug-in sleeps unless it is told otherwise, where that is longer than our own wait. */
const DEFAULT_WAITS: Record<string, number> = { 'dns-rfc2136': 60 };

const ROUTE53_POLICY = "allow its AWS key route53:ListResourceRecordSets, which certbot's sample policy leaves out.";

function translateDnsPlugin(plugin: string, { options, place }: Lineage, env: NodeJS.ProcessEnv): Partial<Translation> {
  const translate = PLUGINS.get(plugin);
  if (!translate) throw invalidInput(`certbot's ${plugin} plug-in does not carry over`, DNS_HINT);
  const keyOf = (name: string): string => `${plugin.replaceAll('-', '_')}_${name}`;
  const named = options.text(keyOf('credentials'));
  const file = named && findOldFile(place, named);
  const inFile = file ? readCredentials(file, '') : undefined;
  const get = (name: string): string | undefined => options.text(keyOf(name)) ?? inFile?.text(keyOf(name));
  const need = (name: string): string => {
    const value = get(name);
    if (value === undefined) throw invalidInput(`${file ?? 'its renewal file'} has no ${keyOf(name)}`, DNS_HINT);
    return value;
  };
  return {
    settings: withLeastWait(translate({ get, need }, env), get('propagation_seconds') ?? DEFAULT_WAITS[plugin]),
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
