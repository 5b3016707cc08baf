// How acme.sh passes a certificate's challenges: Le_Webroot lists a "mode" for each name, such as a DNS script.
import { attempt, invalidInput } from '../../base/errors.ts';
import { readKey } from '../../challenges/dns/providers/rfc2136/key-file.ts';
import { formatAddress } from '../../net/address.ts';
import { isWildcard, normalizeName } from '../../pki/names.ts';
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
import { findOldFile, readOldText, relocate, type TreePlace } from '../old-files.ts';
import type { Conf, Installation } from './installation.ts';
import { envFileFor, savedVariables } from './scripts.ts';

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
        return webRoots(names, (name) => relocate(installation.place, modeOf(name)));
      case 'nginx':
      case 'apache':
        return throughWebServer(kind);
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
        if (/^dns_(?!persist$)/.test(kind)) return translateDnsApi(installation, kind, values);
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
const BUILT_IN = new Map<string, (saved: Variables, place: TreePlace) => ConfigValues | '' | undefined>([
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

/** Without --dnssleep, acme.sh sleeps this many seconds, and then looks for the record for up to this many. */
const [DEFAULT_SLEEP, LONGEST_LOOK] = [20, 1200];

function translateDnsApi(installation: Installation, api: string, own: Conf['values']): Partial<Translation> {
  const saved = savedVariables(installation, own);
  const sleep = own.get('Le_DNSSleep') ?? DEFAULT_SLEEP;
  const builtIn = BUILT_IN.get(api)?.(saved, installation.place);
  if (builtIn) return { settings: withLeastWait(builtIn, sleep) };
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

  const env = envFileFor(
    installation,
    'dnsapi',
    api,
    own,
    Object.fromEntries([...own].filter(([name]) => name.startsWith('Le_'))),
  );
  if (!env) {
    throw invalidInput(
      `acme.sh's dnsapi/${api}.sh was not found`,
      'Set "dns.provider: acme.sh" and its settings, or import again with LE_WORKING_DIR set to the folder of acme.sh.',
    );
  }
  const settings = dnsProvider('acme.sh', { home: installation.home, api, env_file: env.file }, {});
  return {
    // Some of these hosts take a quarter of an hour to publish a record.
    settings: { ...withLeastWait(settings, sleep), 'dns.timeout': own.has('Le_DNSSleep') ? undefined : LONGEST_LOOK },
    todos: env.hasCredentials
      ? []
      : [`acme.sh saved no variables for ${api}. Put any that it needs into its env_file.`],
  };
}

function acmeDns(saved: Variables): ConfigValues | undefined {
  const { ACMEDNS_USERNAME: username, ACMEDNS_PASSWORD: password, ACMEDNS_SUBDOMAIN: subdomain } = saved;
  const url = saved.ACMEDNS_BASE_URL ?? saved.ACMEDNS_UPDATE_URL?.replace(/\/update$/, '');
  if (!url || !username || !password || !subdomain) return undefined;
  return dnsProvider('acme-dns', { url, username, subdomain }, { password });
}

function nsupdate(saved: Variables, place: TreePlace): ConfigValues | undefined {
  const { NSUPDATE_KEY: keyFile, NSUPDATE_SERVER: host = 'localhost', NSUPDATE_SERVER_PORT: port = '53' } = saved;
  const key =
    keyFile &&
    attempt(() => readKey({ keyAlgorithm: 'hmac-sha256', keySecret: readOldText(findOldFile(place, keyFile)) }));
  // The script can update several servers, and pass options to nsupdate. Our provider can do neither.
  if (!key || saved.NSUPDATE_OPT || !/^[\w.:-]+$/.test(host)) return undefined;
  const server = formatAddress({ host, port: Number(port) });
  const plain = { server, zone: saved.NSUPDATE_ZONE, key_name: key.keyName, key_algorithm: key.keyAlgorithm };
  return dnsProvider('rfc2136', plain, { key_secret: key.keySecret });
}
