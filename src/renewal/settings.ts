// What a run is given, grouped by the part that uses it. src/config/settings/ says how each is written.
// Paths are absolute, and durations are in milliseconds.
import type { Ca, CaProvider } from '../acme/ca.ts';
import type { DnsProvider } from '../challenges/dns/provider.ts';
import type { ChallengeSettings } from '../challenges/settings.ts';
import type { HookSpec } from '../hooks/events.ts';
import type { MonitoringSettings } from '../monitoring/settings.ts';
import type { Address } from '../net/address.ts';
import type { Endpoint } from '../net/endpoint.ts';
import type { Csr } from '../pki/csr.ts';
import type { KeyAlgorithm, KeyType } from '../pki/key-type.ts';
import type { Format, SetFile } from '../store/layout.ts';
import { AccountFiles, accountFolder } from '../store/layout.ts';
import type { Permissions, StoreSettings } from '../store/store.ts';

export interface AccountSettings {
  ca: string;
  stagingCa?: string;
  fallbackCa?: string;
  orderLimit?: number;
  oldCa?: string;
  account?: string;
  contact: string[];
  acceptTerms: boolean;
  eabKid?: string;
  eabHmacKey?: string;
  accountKey?: string;
  accountKeyAlgo: KeyAlgorithm;
  accountKeySize: number;
}

/** Which certificates there are. */
export interface ListSettings {
  domains?: string[];
  alias?: string;
  enabled: boolean;
}

/** A certificate's key and signing request. */
export interface KeySettings {
  keyAlgo: KeyAlgorithm;
  keySize: number;
  keyRenew: boolean;
  keyRollover: boolean;
  organization?: string;
  organizationalUnit?: string;
  country?: string;
  state?: string;
  locality?: string;
  ocspMustStaple: boolean;
}

export interface OrderSettings {
  renewDays?: number;
  profile?: string;
  notAfter?: number;
  preferredChain?: string;
  skipFailingNames: boolean;
  beforeOrder?: string;
  afterOrder?: string;
}

/** How long the CA may take. */
export interface PatienceSettings {
  validationTimeout?: number;
  orderTimeout?: number;
}

export interface HookSettings {
  hook: HookSpec[];
  hookChain: boolean;
  hookTimeout?: number;
}

/** One entry of `install`. */
export interface Copy {
  file: SetFile;
  to: string;
  /** The machine that `to` is on, as ssh knows it; by default this one. */
  host?: string;
  owner?: string;
  group?: string;
  mode?: number;
}

/** One of acme.sh's deploy scripts, and the file of variables that says where it deploys to. */
export interface AcmeShTarget {
  script: string;
  envFile?: string;
}

export interface DeploySettings {
  acmeShDeploy?: AcmeShTarget[];
  install: Copy[];
  reload?: string;
}

export interface ServedSettings {
  /** `none` also turns off the looks at this machine's usual ports. */
  servedAt?: Endpoint[] | 'none';
  servedWithin?: number;
}

export interface FormatSettings {
  formats: Format[];
  pkcs12Password?: string;
}

export interface OcspSettings {
  ocspFetch: boolean;
  ocspDays: number;
  openssl: string;
}

export interface FileSettings {
  domainsTxt: string;
  alpnDir: string;
  configD?: string;
  domainsD?: string;
  umask: number;
  user?: string;
  group?: string;
  autoCleanup: boolean;
  autoCleanupDelete: boolean;
}

export interface NetworkSettings {
  caBundle?: string;
  insecure: boolean;
  proxy?: string;
  proxyUser?: string;
  noProxy?: string;
  ipVersion?: 4 | 6;
  httpTimeout: number;
  connectTimeout?: number;
}

export interface RunSettings {
  concurrency?: number;
  keepGoing: boolean;
  plugins: string[];
  daemonAt?: number;
  daemonPidFile?: string;
  daemonWaitFor?: Address;
  defaultCertificate?: string;
}

/** All of them, as config/ reads them. A step names only the groups that it uses. */
export interface Settings
  extends AccountSettings,
    ListSettings,
    KeySettings,
    OrderSettings,
    PatienceSettings,
    ChallengeSettings,
    HookSettings,
    DeploySettings,
    ServedSettings,
    FormatSettings,
    OcspSettings,
    MonitoringSettings,
    FileSettings,
    StoreSettings,
    Permissions,
    NetworkSettings,
    RunSettings {}

/** Settings, with the CA that they name: all it takes to reach an account. */
export interface Target<Part = Settings> {
  settings: Part;
  ca: Ca;
  /** It stands in for the CA that the settings were written for. */
  isFallback?: boolean;
}

export interface CertificateSpec<Part = Settings> extends Target<Part> {
  alias: string;
  names: string[];
  /** Set only if the user chose it, since a changed default is no reason to reissue. */
  explicitKeyType?: KeyType;
  /** The user has not set `renew_days`, though under a shell config it has dehydrated's default. */
  isRenewDaysDefault?: boolean;
  /** @internal Flags or the environment have replaced both the CA and the folder of the config. */
  isTrial?: boolean;
  /** @internal From the generate_csr hook, which so decides the names and keeps the key. */
  csr?: Csr;
}

/** A certificate whose own line or settings are wrong. It fails alone. */
export interface Rejected {
  alias: string;
  error: Error;
}

export interface Configuration extends Target {
  file?: string;
  /** The names or the domains file that a flag, the environment or code gave in place of the config file's. */
  selection: string[];
  certificates: CertificateSpec[];
  rejected: Rejected[];
  warnings: string[];
  /** For hooks and proxies: ours, plus what a shell config exports. */
  env: NodeJS.ProcessEnv;
  secrets: string[];
  /** The process's umask, if the caller has set it from the settings. */
  umask?: number;
  caProviders: CaProvider[];
  dnsProviders: DnsProvider[];
}

export function listedAliases({ certificates, rejected }: Pick<Configuration, 'certificates' | 'rejected'>): string[] {
  return [...certificates, ...rejected].map(({ alias }) => alias);
}

export function lockFileOf({ lock, lockFile, lockSuffix }: Settings): string | undefined {
  if (!lock) return undefined;
  return lockSuffix ? `${lockFile}-${lockSuffix}` : lockFile;
}

/** This host's copy of an account, to be read. */
export function accountStoreOf({
  settings,
  ca,
}: Target<AccountSettings & Pick<StoreSettings, 'accountsDir'>>): AccountFiles {
  return new AccountFiles(accountFolder(settings.accountsDir, ca.directoryUrl, settings.account), settings.accountKey);
}
