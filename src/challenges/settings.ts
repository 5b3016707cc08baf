import { SECOND } from '../base/time.ts';
import type { Address } from '../net/address.ts';
import type { ProviderSettings } from './dns/providers.ts';
import type { Listen } from './listeners.ts';

export interface ChallengeSettings extends ProviderSettings {
  challenge: string;
  wellknown?: string;
  wellknownByName?: Record<string, string>;
  listen?: Listen;
  separateChallenges: boolean;
  dnsProvider?: string;
  dnsNameservers: Address[];
  dnsResolvers: Address[];
  dnsTimeout?: number;
  dnsSettle?: number;
}

export interface DnsWait {
  /** How long to wait for a record that its name servers lack. */
  timeout: number;
  /** How long to wait while none of them answers. */
  unansweredTimeout: number;
}

/** Without `dns.timeout`. When nobody answers, waiting longer teaches us nothing, and most records have spread by then. */
export const DEFAULT_DNS_WAIT: DnsWait = { timeout: 180 * SECOND, unansweredTimeout: 15 * SECOND };

export const DNS_CHALLENGES = ['dns-01', 'dns-account-01'];

export function isDnsChallenge(type: string): boolean {
  return DNS_CHALLENGES.includes(type);
}

/** The folder that a name's http-01 files go to. */
export function wellKnownFor(name: string, { wellknown, wellknownByName = {} }: ChallengeSettings): string | undefined {
  return Object.hasOwn(wellknownByName, name) ? wellknownByName[name] : wellknown;
}
