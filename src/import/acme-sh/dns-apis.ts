// acme.sh's DNS scripts. Where we have the provider built in, it takes over; otherwise we go on calling the script.
import { attempt, invalidInput } from '../../base/errors.ts';
import { locateDnsScript } from '../../challenges/dns/providers/acme-sh.ts';
import { readKey } from '../../challenges/dns/rfc2136/key-file.ts';
import { formatAddress } from '../../net/address.ts';
import { dnsProvider } from '../challenges.ts';
import { GeneratedFile, type Translation, type ConfigValues } from '../model.ts';
import { readOldText } from '../old-files.ts';
import type { Conf } from './conf.ts';
import type { Installation } from './installation.ts';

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

export function translateDnsApi(installation: Installation, api: string, own: Conf['values']): Partial<Translation> {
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
