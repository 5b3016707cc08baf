// How acme.sh passes a certificate's challenges: Le_Webroot lists a "mode" for each name, such as a DNS script.
import { attempt, invalidInput } from '../../base/errors.ts';
import { locateDnsScript } from '../../challenges/dns/providers/acme-sh/definition.ts';
import { readKey } from '../../challenges/dns/providers/rfc2136/key-file.ts';
import { formatAddress } from '../../net/address.ts';
import { isWildcard, normalizeName } from '../../pki/names.ts';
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
import { type ConfigValues, combine, GeneratedFile, type Translation } from '../model.ts';
import { readOldText } from '../old-files.ts';
import type { Conf, Installation } from './installation.ts';

export function translateMode(
  installation: Installation,
  values: Conf['values'],
  names: readonly string[],
): TranslatedChallenge {
  const modeOf = modesByName(values);
  const kinds = [...new Set(names.map((name) => kindOf(modeOf(name))))];
  const [kind = ''] = kinds;
  const isDns = names.some(isWildcard) || kinds.some((other) => other.startsWith('dns'));
  const hint = isDns ? DNS_HINT : HTTP_HINT;
  const address = values.get('Le_LocalAddress')?.split(',')[0];
  return challengeOrTodo(isDns ? 'dns-01' : 'http-01', () => {
    if (kinds.length > 1) {
      throw invalidInput(`its names use several modes (${kinds.join(', ')}), and here they must share one`, hint);
    }
    switch (kind) {
      case '':
        throw invalidInput('no mode is recorded (Le_Webroot)', hint);
      case 'webroot':
        return webRoots(names, modeOf);
      case 'standalone':
        return { settings: listener(address, values.get('Le_HTTPPort') ?? 80) };
      case 'alpn':
        return { settings: { challenge: 'tls-alpn-01', ...listener(address, values.get('Le_TLSPort') ?? 443) } };
      case 'stateless':
        // The web server works out the answer from the account's thumbprint, so the file may go anywhere.
        return { settings: { wellknown: '.' } };
      case 'dns':
        throw invalidInput('its DNS records were set by hand', hint);
      default:
        if (/^dns_(?!persist$)/.test(kind)) {
          return combine(translateDnsApi(installation, kind, values), {
            settings: dnsTimeout(values.get('Le_DNSSleep')),
          });
        }
        throw invalidInput(`acme.sh's ${kind} mode does not carry over`, hint);
    }
  });
}

/** The names that acme.sh would order, as it lists them. */
export function listedNames(values: Conf['values']): string[] {
  const written = [values.get('Le_Domain') ?? '', ...(values.get('Le_Alt') ?? '').split(',')];
  return written.filter((name) => name && name !== 'no').map((name) => attempt(() => normalizeName(name)) ?? name);
}

/** The last mode stands for all further names. */
function modesByName(values: Conf['values']): (name: string) => string {
  const modes = (values.get('Le_Webroot') ?? '').split(',');
  const listed = listedNames(values);
  return (name) => modes.slice(0, listed.indexOf(name) + 1 || undefined).findLast(Boolean) ?? '';
}

function kindOf(mode: string): string {
  if (mode === 'no') return 'standalone';
  if (/^nginx(:|$)/.test(mode)) return 'nginx';
  return /^(|alpn|stateless|apache|dns|dns_\w+)$/.test(mode) ? mode : 'webroot';
}

type Variables = Partial<Record<string, string>>;

/** Our own provider takes over from these scripts, if the saved variables are ones that it works with. */
const BUILT_IN = new Map<string, (saved: Variables) => ConfigValues | '' | undefined>([
  ['dns_acmedns', acmeDns],
  [
    'dns_aws',
    ({ AWS_ACCESS_KEY_ID: id, AWS_SECRET_ACCESS_KEY: secret }) =>
      id && secret && dnsProvider('route53', { access_key_id: id }, { secret_access_key: secret }),
  ],
  ['dns_cf', ({ CF_Token: token }) => token && dnsProvider('cloudflare', {}, { token })],
  ['dns_desec', ({ DEDYN_TOKEN: token }) => token && dnsProvider('desec', {}, { token })],
  ['dns_duckdns', ({ DuckDNS_Token: token }) => token && dnsProvider('duckdns', {}, { token })],
  ['dns_hetznercloud', ({ HETZNER_TOKEN: token }) => token && dnsProvider('hetzner', {}, { token })],
  ['dns_nsupdate', nsupdate],
]);

/** acme.sh's own variables, which a script may mention too. */
const NOT_CREDENTIALS = /^(Le_|ACCOUNT_|LOG_|CERT_HOME$|USER_(PATH|AGENT)$|DEBUG$)/;

function translateDnsApi(installation: Installation, api: string, own: Conf['values']): Partial<Translation> {
  const saved = savedVariables(installation.conf.values, own);
  const builtIn = BUILT_IN.get(api)?.(saved);
  if (builtIn) return { settings: builtIn };
  if (api === 'dns_aws') {
    throw invalidInput(
      "an AWS instance's role does not carry over",
      'Make an access key, and set "dns.provider: route53".',
    );
  }
  if (api === 'dns_azure' && saved.AZUREDNS_MANAGEDIDENTITY === 'true') {
    throw invalidInput(
      'a managed identity does not carry over',
      'Make a service principal, and set "dns.provider: acme.sh".',
    );
  }

  const { home } = installation;
  const source = home && attempt(() => readOldText(locateDnsScript({ home, api }).file));
  if (!home || source === undefined) {
    throw invalidInput(
      `acme.sh's dnsapi/${api}.sh was not found`,
      'Set "dns.provider: acme.sh" and its settings, or import again with LE_WORKING_DIR set to the folder of acme.sh.',
    );
  }
  // account.conf holds the credentials of every service, and a script gets only its own.
  const words = new Set(source.match(/\w+/g));
  const prefix = `${api.slice('dns_'.length).toUpperCase()}_`;
  const lines = Object.entries(saved)
    .filter(([name]) => (words.has(name) || name.startsWith(prefix)) && !NOT_CREDENTIALS.test(name))
    .map(([name, value = '']) => `${name}='${value.replaceAll("'", `'\\''`)}'\n`);
  const envFile = new GeneratedFile(`secrets/${api}.env`, lines.join(''));
  return {
    settings: dnsProvider('acme.sh', { home, api, env_file: envFile }, {}),
    todos: lines.length > 0 ? [] : [`acme.sh saved no variables for ${api}. Put any that it needs into its env_file.`],
  };
}

/** A certificate's own win over the account's, and a plain name over its SAVED_ twin, as in the scripts. */
function savedVariables(...confs: Conf['values'][]): Variables {
  const entries = confs.flatMap((values) => [...values]);
  return Object.fromEntries([
    ...entries.flatMap(([name, value]) => (name.startsWith('SAVED_') ? [[name.slice('SAVED_'.length), value]] : [])),
    ...entries.filter(([name]) => !name.startsWith('SAVED_')),
  ]);
}

function acmeDns(saved: Variables): ConfigValues | undefined {
  const { ACMEDNS_USERNAME: username, ACMEDNS_PASSWORD: password, ACMEDNS_SUBDOMAIN: subdomain } = saved;
  const url = saved.ACMEDNS_BASE_URL ?? saved.ACMEDNS_UPDATE_URL?.replace(/\/update$/, '');
  if (!url || !username || !password || !subdomain) return undefined;
  return dnsProvider('acme-dns', { url, username, subdomain }, { password });
}

function nsupdate(saved: Variables): ConfigValues | undefined {
  const { NSUPDATE_KEY: keyFile, NSUPDATE_SERVER: host = 'localhost', NSUPDATE_SERVER_PORT: port = '53' } = saved;
  const key = keyFile && attempt(() => readKey({ keyAlgorithm: 'hmac-sha256', keySecret: readOldText(keyFile) }));
  if (!key || saved.NSUPDATE_OPT) return undefined;
  const server = formatAddress({ host, port: Number(port) });
  const plain = { server, zone: saved.NSUPDATE_ZONE, key_name: key.keyName, key_algorithm: key.keyAlgorithm };
  return dnsProvider('rfc2136', plain, { key_secret: key.keySecret });
}
