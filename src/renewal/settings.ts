// What a run is given. src/config/table.ts says how each setting is written, and what it means.
import type { Ca, CaProvider } from '../acme/ca.ts';
import type { DnsProvider } from '../challenges/dns/provider.ts';
import type { TsigAlgorithm } from '../challenges/dns/providers/tsig.ts';
import type { Listen } from '../challenges/socket.ts';
import type { HookSpec } from '../hooks/events.ts';
import type { Address } from '../net/address.ts';
import type { KeyAlgorithm, KeyType } from '../pki/key-type.ts';
import { AccountStore, accountFolder } from '../store/accounts.ts';
import type { Format } from '../store/layout.ts';

/** Paths are absolute, and durations are in milliseconds. */
export interface Settings {
  ca: string;
  stagingCa?: string;
  oldCa?: string;
  account?: string;
  contact: string[];
  acceptTerms: boolean;
  eabKid?: string;
  eabHmacKey?: string;
  accountKey?: string;
  accountKeyAlgo: KeyAlgorithm;
  accountKeySize: number;

  domains?: string[];
  alias?: string;
  enabled: boolean;
  keyAlgo: KeyAlgorithm;
  keySize: number;
  keyRenew: boolean;
  keyRollover: boolean;
  renewDays?: number;
  profile?: string;
  notAfter?: number;
  preferredChain?: string;
  organization?: string;
  organizationalUnit?: string;
  country?: string;
  state?: string;
  locality?: string;
  formats: Format[];
  pkcs12Password?: string;
  ocspMustStaple: boolean;
  ocspFetch: boolean;
  ocspDays: number;
  openssl: string;

  challenge: string;
  wellknown?: string;
  listen?: Listen;
  dnsProvider?: string;
  dnsNameservers: Address[];
  dnsResolvers: Address[];
  dnsTimeout: number;
  duckdnsToken?: string;
  duckdnsUrl: string;
  rfc2136Server?: Address;
  rfc2136Zone?: string;
  rfc2136KeyName?: string;
  rfc2136KeyAlgorithm: TsigAlgorithm;
  rfc2136KeySecret?: string;
  acmeDnsUrl?: string;
  acmeDnsUsername?: string;
  acmeDnsPassword?: string;
  acmeDnsSubdomain?: string;
  cloudflareToken?: string;
  cloudflareUrl: string;

  hook: HookSpec[];
  hookChain: boolean;
  hookTimeout?: number;
  reload?: string;
  metricsFile?: string;
  notifyUrl?: string;

  baseDir: string;
  domainsTxt: string;
  certsDir: string;
  accountsDir: string;
  alpnDir: string;
  configD?: string;
  domainsD?: string;
  keyMode?: number;
  keyGroup?: string;
  umask: number;
  user?: string;
  group?: string;
  lock: boolean;
  lockFile: string;
  lockSuffix?: string;
  autoCleanup: boolean;
  autoCleanupDelete: boolean;

  caBundle?: string;
  insecure: boolean;
  proxy?: string;
  proxyUser?: string;
  noProxy?: string;
  ipVersion?: 4 | 6;
  httpTimeout: number;
  connectTimeout?: number;
  validationTimeout?: number;
  orderTimeout?: number;

  concurrency?: number;
  keepGoing: boolean;
  plugins: string[];
  daemonAt?: number;
  daemonWaitFor?: Address;
  defaultCertificate?: string;
}

/** Settings, with the CA that they name: all it takes to reach an account. */
export interface Target {
  settings: Settings;
  ca: Ca;
}

export interface CertificateSpec extends Target {
  alias: string;
  names: string[];
  /** Set only if the user chose it, since a changed default is no reason to reissue. */
  explicitKeyType?: KeyType;
}

/** A certificate whose own line or settings are wrong. It fails alone. */
export interface Rejected {
  alias: string;
  error: Error;
}

export interface Configuration extends Target {
  file?: string;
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

export function lockFileOf({ lock, lockFile, lockSuffix }: Settings): string | undefined {
  if (!lock) return undefined;
  return lockSuffix ? `${lockFile}-${lockSuffix}` : lockFile;
}

export function accountStoreOf({ settings, ca }: Target): AccountStore {
  return new AccountStore(accountFolder(settings.accountsDir, ca.directoryUrl, settings.account), settings.accountKey);
}
