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
  dnsTimeout,
  HTTP_HINT,
  listener,
  type TranslatedChallenge,
  webRoots,
} from '../challenges.ts';
import { type ConfigValues, GeneratedFile, type Translation } from '../model.ts';
import { inSubshell, pathAndUmask } from '../shell-commands.ts';
import { Options, readConfigObj, type Section, withoutPackage } from './config-files.ts';

export function translateAuthenticator(
  options: Options,
  rootsByName: Section | undefined,
  names: readonly string[],
  env: NodeJS.ProcessEnv,
): TranslatedChallenge {
  const plugin = withoutPackage(options.text('authenticator') ?? '');
  const prefersDns = /^dns/.test(options.text('pref_challs') ?? '');
  const isDns = names.some(isWildcard) || (plugin === 'manual' ? prefersDns : plugin.includes('dns'));
  const hint = isDns ? DNS_HINT : HTTP_HINT;
  return challengeOrTodo(isDns ? 'dns-01' : 'http-01', () => {
    if (plugin === '') throw invalidInput('no authenticator is recorded', hint);
    if (plugin === 'manual') return { hooks: [manualHook(options, names, hint)] };
    if (isDns) return translateDnsPlugin(plugin, options, env);
    if (plugin === 'standalone') {
      return { settings: listener(options.text('http01_address'), options.text('http01_port') ?? 80) };
    }
    if (plugin === 'webroot') {
      return webRoots(names, (name) => rootsByName?.get(name)?.join(', ') ?? options.list('webroot_path').at(-1));
    }
    throw invalidInput(`certbot's ${plugin} plug-in does not carry over`, hint);
  });
}

/** A hook of ours that calls certbot's two, and hands the output of the first to the second. */
function manualHook(options: Options, names: readonly string[], hint: string): GeneratedFile {
  const [auth, cleanup = 'true'] = [options.text('manual_auth_hook'), options.text('manual_cleanup_hook')];
  if (!auth) throw invalidInput('its challenges were answered by hand', hint);
  const text = `#!/bin/sh
# Calls certbot's --manual-auth-hook and --manual-cleanup-hook with the variables that they expect.
${pathAndUmask()}
export CERTBOT_DOMAIN="$2" CERTBOT_TOKEN="$3" CERTBOT_VALIDATION="$4" CERTBOT_REMAINING_CHALLENGES=0
export CERTBOT_ALL_DOMAINS=${names.map((name) => name.replace('*.', '')).join(',')}
output="$0.$3.output"
case "$1" in
deploy_challenge)
  ${inSubshell(auth)} > "$output"
  ;;
clean_challenge)
  export CERTBOT_AUTH_OUTPUT="$(cat "$output")"
  rm -f "$output"
  ${inSubshell(cleanup)}
  ;;
esac
`;
  return new GeneratedFile('hooks/certbot-manual.sh', text, 0o700);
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

const ROUTE53_POLICY = "allow its AWS key route53:ListResourceRecordSets, which certbot's sample policy leaves out.";

function translateDnsPlugin(plugin: string, options: Options, env: NodeJS.ProcessEnv): Partial<Translation> {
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
