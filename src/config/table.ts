// Every setting, once. Parsing, flags, `acme env` and docs/settings.md all follow from this table.
import type { Settings } from '../renewal/settings.ts';
import * as t from './types.ts';

export interface Setting<T> {
  /** In config.yaml. In upper case behind ACME_, it is the environment variable too. */
  key: string;
  type: t.Type<T>;
  about: string;
  /** As it would be written. A path is relative to base_dir. */
  default?: string;
  /** Takes the place of `default` under a shell config. */
  shellDefault?: string;
  /** An environment variable that supplies the default. */
  fallback?: string;
  /** In a shell config. */
  variable?: string;
  flag?: string;
  /** Flags without an argument, and the value that each stands for. */
  switches?: Record<string, string>;
  /** Masked in output, and may be given in a file through `<key>_file`. */
  secret?: true;
  /** Belongs to the run, so a certificate cannot have its own. */
  global?: true;
}

type Table = { [Name in keyof Settings]-?: Setting<NonNullable<Settings[Name]>> | Setting<Settings[Name]> };

const COMMAS = /[\s,]+/;
const keyAlgorithm = t.oneOf(['prime256v1', 'secp384r1', 'secp521r1', 'rsa'], {
  'p-256': 'prime256v1',
  'p-384': 'secp384r1',
  'p-521': 'secp521r1',
});
const keySize = t.integer(2048, 8192);

const ACCOUNT = {
  ca: {
    key: 'ca',
    variable: 'CA',
    flag: '--ca <ca>',
    type: t.text,
    default: 'letsencrypt',
    about: 'The CA: a preset, an acme:// URI or a directory URL',
  },
  stagingCa: { key: 'staging_ca', type: t.text, about: "The CA that --dry-run uses; Let's Encrypt's is known" },
  oldCa: { key: 'old_ca', variable: 'OLDCA', type: t.directory, about: "Reuse this CA's account if the CA has none" },
  account: { key: 'account', flag: '--account-name <name>', type: t.folderName, about: 'Use this named account' },
  contact: {
    key: 'contact',
    variable: 'CONTACT_EMAIL',
    flag: '--contact <email>',
    type: t.list(t.email, COMMAS),
    default: '',
    about: "The account's contact address",
  },
  acceptTerms: {
    key: 'accept_terms',
    switches: { '--accept-terms': 'true' },
    type: t.boolean,
    default: 'false',
    about: "Agree to the CA's terms, and register if there is no account",
  },
  eabKid: { key: 'eab_kid', variable: 'EAB_KID', type: t.text, about: 'The key id of an external account binding' },
  eabHmacKey: { key: 'eab_hmac_key', variable: 'EAB_HMAC_KEY', secret: true, type: t.text, about: 'Its HMAC key' },
  accountKey: {
    key: 'account_key',
    flag: '-p, --privkey <file>',
    type: t.path,
    about: "Use this key in place of the account's; to revoke, the certificate's key will do",
  },
  accountKeyAlgo: {
    key: 'account_key_algo',
    variable: 'ACCOUNT_KEY_ALGO',
    type: keyAlgorithm,
    default: 'prime256v1',
    shellDefault: 'rsa',
    about: 'For a new account key',
  },
  accountKeySize: {
    key: 'account_key_size',
    variable: 'ACCOUNT_KEYSIZE',
    type: keySize,
    default: '4096',
    about: 'Bits of a new RSA account key',
  },
} as const;

const CERTIFICATE = {
  domains: {
    key: 'domains',
    flag: '-d, --domain <names>',
    type: t.list(t.text),
    about: 'The names of a certificate, in place of domains.txt; ";" begins another',
  },
  alias: {
    key: 'alias',
    flag: '--alias <name>',
    global: true,
    type: t.folderName,
    about: 'The folder of the certificate that --domain names',
  },
  enabled: {
    key: 'enabled',
    type: t.boolean,
    default: 'true',
    about: 'Whether it is renewed, and served by CertificateManager; on an account, all of its certificates',
  },
  keyAlgo: {
    key: 'key_algo',
    variable: 'KEY_ALGO',
    flag: '-a, --algo <name>',
    type: keyAlgorithm,
    default: 'prime256v1',
    shellDefault: 'secp384r1',
    about: "The certificate's key",
  },
  keySize: {
    key: 'key_size',
    variable: 'KEYSIZE',
    type: keySize,
    default: '2048',
    shellDefault: '4096',
    about: 'Bits of an RSA key',
  },
  keyRenew: {
    key: 'key_renew',
    variable: 'PRIVATE_KEY_RENEW',
    type: t.boolean,
    default: 'true',
    about: 'Make a new key for each renewal',
  },
  keyRollover: {
    key: 'key_rollover',
    variable: 'PRIVATE_KEY_ROLLOVER',
    type: t.boolean,
    default: 'false',
    about: 'Keep the next key ready in privkey.roll.pem',
  },
  renewDays: {
    key: 'renew_days',
    variable: 'RENEW_DAYS',
    type: t.days,
    shellDefault: '32',
    about: 'Also renew when this many days are left',
  },
  profile: {
    key: 'profile',
    variable: 'ACME_PROFILE',
    flag: '--acme-profile <name>',
    type: t.text,
    about: "One of the CA's certificate profiles",
  },
  notAfter: {
    key: 'not_after',
    type: t.lifetime,
    about: 'Ask for a certificate that ends this long after it is ordered',
  },
  preferredChain: {
    key: 'preferred_chain',
    variable: 'PREFERRED_CHAIN',
    flag: '--preferred-chain <name>',
    type: t.text,
    about: 'Take the chain whose root has this common name',
  },
  organization: { key: 'subject.organization', type: t.text, about: 'O in the CSR' },
  organizationalUnit: { key: 'subject.organizational_unit', type: t.text, about: 'OU in the CSR' },
  country: { key: 'subject.country', type: t.country, about: 'C in the CSR' },
  state: { key: 'subject.state', type: t.text, about: 'ST in the CSR' },
  locality: { key: 'subject.locality', type: t.text, about: 'L in the CSR' },
  formats: {
    key: 'formats',
    type: t.list(t.oneOf(['pkcs12', 'combined']), COMMAS),
    default: '',
    about: 'Add keystore.p12 or combined.pem to the set',
  },
  pkcs12Password: {
    key: 'pkcs12_password',
    secret: true,
    type: t.text,
    about: 'The password of keystore.p12; Java reads only ASCII ones',
  },
  ocspMustStaple: {
    key: 'ocsp_must_staple',
    variable: 'OCSP_MUST_STAPLE',
    switches: { '--ocsp': 'true' },
    type: t.boolean,
    default: 'false',
    about: 'Ask for the must-staple extension',
  },
  ocspFetch: {
    key: 'ocsp_fetch',
    variable: 'OCSP_FETCH',
    type: t.boolean,
    default: 'false',
    about: 'Keep an OCSP response in ocsp.der',
  },
  ocspDays: {
    key: 'ocsp_days',
    variable: 'OCSP_DAYS',
    type: t.days,
    default: '5',
    about: 'Fetch it again at this age',
  },
  openssl: {
    key: 'openssl',
    variable: 'OPENSSL',
    type: t.text,
    default: 'openssl',
    about: 'The program that fetches it',
  },
} as const;

const CHALLENGE = {
  challenge: {
    key: 'challenge',
    variable: 'CHALLENGETYPE',
    flag: '-t, --challenge <type>',
    type: t.word,
    default: 'http-01',
    about: 'http-01, dns-01 or tls-alpn-01',
  },
  wellknown: {
    key: 'wellknown',
    variable: 'WELLKNOWN',
    flag: '--wellknown <folder>',
    type: t.path,
    shellDefault: '/var/www/dehydrated',
    about: 'The folder served at /.well-known/acme-challenge/',
  },
  listen: {
    key: 'listen',
    flag: '--listen <address>',
    type: t.listen,
    about: 'Answer http-01 or tls-alpn-01 on this address, in place of writing files',
  },
  dnsProvider: {
    key: 'dns.provider',
    type: t.word,
    about: "duckdns, rfc2136, acme-dns, cloudflare or a plug-in's; without one, the hook sets the records",
  },
  dnsNameservers: {
    key: 'dns.nameservers',
    type: t.list(t.server, COMMAS),
    default: '',
    about: "Look for the record here, in place of the zone's own servers",
  },
  dnsResolvers: {
    key: 'dns.resolvers',
    type: t.list(t.server, COMMAS),
    default: '',
    about: "Use these for other look-ups, in place of the system's",
  },
  dnsTimeout: {
    key: 'dns.timeout',
    type: t.wait,
    default: '180',
    shellDefault: '0',
    about: 'How long to wait for the record before letting the CA try; 0 leaves waiting to the hook',
  },
  duckdnsToken: {
    key: 'duckdns.token',
    fallback: 'DUCKDNS_TOKEN',
    secret: true,
    type: t.text,
    about: 'The token shown on duckdns.org',
  },
  duckdnsUrl: {
    key: 'duckdns.url',
    type: t.url,
    default: 'https://www.duckdns.org/update',
    about: "DuckDNS's update address",
  },
  rfc2136Server: { key: 'rfc2136.server', type: t.server, about: 'The name server that takes updates' },
  rfc2136Zone: { key: 'rfc2136.zone', type: t.word, about: 'The zone to update; by default the server is asked' },
  rfc2136KeyName: { key: 'rfc2136.key_name', type: t.text, about: "The TSIG key's name" },
  rfc2136KeyAlgorithm: {
    key: 'rfc2136.key_algorithm',
    type: t.oneOf(['hmac-sha1', 'hmac-sha224', 'hmac-sha256', 'hmac-sha384', 'hmac-sha512']),
    default: 'hmac-sha256',
    about: 'Its algorithm',
  },
  rfc2136KeySecret: { key: 'rfc2136.key_secret', secret: true, type: t.text, about: 'Its secret, in base64' },
  acmeDnsUrl: { key: 'acme_dns.url', type: t.url, about: "The acme-dns server's API" },
  acmeDnsUsername: { key: 'acme_dns.username', type: t.text, about: 'From its /register reply' },
  acmeDnsPassword: { key: 'acme_dns.password', secret: true, type: t.text, about: 'From its /register reply' },
  acmeDnsSubdomain: { key: 'acme_dns.subdomain', type: t.word, about: 'From its /register reply' },
  cloudflareToken: {
    key: 'cloudflare.token',
    fallback: 'CLOUDFLARE_API_TOKEN',
    secret: true,
    type: t.text,
    about: 'An API token that may read the zone and edit its DNS',
  },
  cloudflareUrl: {
    key: 'cloudflare.url',
    type: t.url,
    default: 'https://api.cloudflare.com/client/v4',
    about: "Cloudflare's API",
  },
} as const;

const HOOKS = {
  hook: {
    key: 'hook',
    variable: 'HOOK',
    flag: '-k, --hook <file>',
    type: t.list(t.hook),
    default: '',
    about: 'Call this at each step',
  },
  hookChain: {
    key: 'hook_chain',
    variable: 'HOOK_CHAIN',
    type: t.boolean,
    default: 'false',
    about: "Give a program all of a certificate's challenges in one call",
  },
  hookTimeout: {
    key: 'hook_timeout',
    type: t.timeout,
    about: 'End a hook or reload after this long; an hour by default, but no limit for a program at a terminal',
  },
  reload: {
    key: 'reload',
    type: t.text,
    about: 'A shell command, run once per run if a certificate that has it changed',
  },
  metricsFile: {
    key: 'metrics_file',
    global: true,
    type: t.path,
    about: 'Write Prometheus metrics here after each run',
  },
  notifyUrl: {
    key: 'notify_url',
    global: true,
    secret: true,
    type: t.url,
    about: 'POST here on failure and on recovery',
  },
} as const;

const FILES = {
  baseDir: {
    key: 'base_dir',
    variable: 'BASEDIR',
    global: true,
    type: t.path,
    default: '.',
    about: "Holds the files below; by default the config's folder",
  },
  domainsTxt: {
    key: 'domains_txt',
    variable: 'DOMAINS_TXT',
    flag: '--domains-txt <file>',
    global: true,
    type: t.path,
    default: 'domains.txt',
    about: 'The list of certificates',
  },
  certsDir: {
    key: 'certs_dir',
    variable: 'CERTDIR',
    flag: '-o, --out <folder>',
    global: true,
    type: t.path,
    default: 'certs',
    about: 'Where certificates go',
  },
  accountsDir: {
    key: 'accounts_dir',
    variable: 'ACCOUNTDIR',
    global: true,
    type: t.path,
    default: 'accounts',
    about: 'Where accounts go',
  },
  alpnDir: {
    key: 'alpn_dir',
    variable: 'ALPNCERTDIR',
    flag: '--alpn <folder>',
    type: t.path,
    default: 'alpn-certs',
    about: 'Where tls-alpn-01 certificates go for an outside responder',
  },
  configD: {
    key: 'config_d',
    variable: 'CONFIG_D',
    global: true,
    type: t.path,
    about: 'A folder of further shell configs, *.sh',
  },
  domainsD: {
    key: 'domains_d',
    variable: 'DOMAINS_D',
    global: true,
    type: t.path,
    about: 'A folder of per-certificate shell configs, named by alias',
  },
  keyMode: {
    key: 'key_mode',
    type: t.mode,
    about: "The mode of a set's files; 0600 by default, or 0640 with key_group",
  },
  keyGroup: { key: 'key_group', type: t.text, about: "The group of a set's files" },
  umask: {
    key: 'umask',
    global: true,
    type: t.mode,
    default: '077',
    about: 'For our files and for hooks; a shell config just runs umask',
  },
  user: {
    key: 'user',
    variable: 'DEHYDRATED_USER',
    global: true,
    type: t.text,
    about: 'Become this user when started as root',
  },
  group: { key: 'group', variable: 'DEHYDRATED_GROUP', global: true, type: t.text, about: 'And this group' },
  lock: {
    key: 'lock',
    switches: { '-n, --no-lock': 'false' },
    global: true,
    type: t.boolean,
    default: 'true',
    about: 'The lock that keeps other runs out',
  },
  lockFile: { key: 'lock_file', variable: 'LOCKFILE', global: true, type: t.path, default: 'lock', about: 'The lock' },
  lockSuffix: {
    key: 'lock_suffix',
    flag: '--lock-suffix <text>',
    global: true,
    type: t.suffix,
    about: "Added to the lock's name",
  },
  autoCleanup: {
    key: 'auto_cleanup',
    variable: 'AUTO_CLEANUP',
    global: true,
    type: t.boolean,
    default: 'false',
    about: 'Archive unused files after each run',
  },
  autoCleanupDelete: {
    key: 'auto_cleanup_delete',
    variable: 'AUTO_CLEANUP_DELETE',
    global: true,
    type: t.boolean,
    default: 'false',
    about: 'Have auto_cleanup delete them instead',
  },
} as const;

const NETWORK = {
  caBundle: {
    key: 'ca_bundle',
    flag: '--ca-bundle <file>',
    type: t.path,
    about: "Roots to trust beside Node's and the system's",
  },
  insecure: { key: 'insecure', type: t.boolean, default: 'false', about: "Do not check servers' certificates" },
  proxy: { key: 'proxy', secret: true, type: t.text, about: 'In place of https_proxy, http_proxy and all_proxy' },
  proxyUser: { key: 'proxy_user', secret: true, type: t.text, about: 'user:password for the proxy' },
  noProxy: { key: 'no_proxy', type: t.text, about: 'Hosts to reach directly, in place of the no_proxy variable' },
  ipVersion: {
    key: 'ip_version',
    variable: 'IP_VERSION',
    switches: { '-4, --ipv4': '4', '-6, --ipv6': '6' },
    type: t.ipVersion,
    about: 'Connect by this IP version only',
  },
  httpTimeout: { key: 'http_timeout', type: t.timeout, default: '30', about: 'For one request' },
  connectTimeout: { key: 'connect_timeout', type: t.timeout, about: 'For making one connection' },
  validationTimeout: {
    key: 'validation_timeout',
    variable: 'VALIDATION_TIMEOUT',
    flag: '--validation-timeout <seconds>',
    type: t.timeoutOrDefault,
    about: 'How long the CA may take to validate; 5 minutes by default',
  },
  orderTimeout: {
    key: 'order_timeout',
    variable: 'ORDER_TIMEOUT',
    flag: '--order-timeout <seconds>',
    type: t.timeoutOrDefault,
    about: 'How long the CA may take to issue; 10 minutes by default',
  },
} as const;

const RUN = {
  concurrency: {
    key: 'concurrency',
    flag: '--concurrency <count>',
    global: true,
    type: t.integer(1, 256),
    about: 'Certificates at a time; 8 by default, or 1 while a program hook is set',
  },
  keepGoing: {
    key: 'keep_going',
    variable: 'KEEP_GOING',
    switches: { '-g, --keep-going': 'true' },
    global: true,
    type: t.boolean,
    default: 'true',
    about: 'Carry on after a certificate fails',
  },
  plugins: {
    key: 'plugins',
    global: true,
    type: t.list(t.plugin),
    default: '',
    about: 'Modules that export caProviders or dnsProviders',
  },
  daemonAt: {
    key: 'daemon.at',
    flag: '--at <time>',
    global: true,
    type: t.timeOfDay,
    about: 'Have the daemon run daily at this local time, in place of whenever something is due',
  },
  daemonWaitFor: {
    key: 'daemon.wait_for',
    flag: '--wait-for <address>',
    global: true,
    type: t.port,
    about: 'Have the daemon wait for this port before its first run',
  },
  defaultCertificate: {
    key: 'default_certificate',
    global: true,
    type: t.folderName,
    about: 'The alias that CertificateManager serves for other names; by default the first',
  },
} as const;

export const SECTIONS = {
  'CA and account': ACCOUNT,
  Certificates: CERTIFICATE,
  Challenges: CHALLENGE,
  'Hooks and monitoring': HOOKS,
  Files: FILES,
  Network: NETWORK,
  Running: RUN,
};

const ROWS = { ...ACCOUNT, ...CERTIFICATE, ...CHALLENGE, ...HOOKS, ...FILES, ...NETWORK, ...RUN } satisfies Table;

export type SettingName = keyof Settings;
export type Row = (typeof ROWS)[SettingName];

/** `satisfies` above has matched each row's type to its setting; from here on they are handled alike. */
export const TABLE: Record<SettingName, Setting<unknown>> = ROWS;
export const SETTING_NAMES = Object.keys(ROWS) as SettingName[];

export function environmentName(key: string): string {
  return `ACME_${key.replace('.', '_').toUpperCase()}`;
}
