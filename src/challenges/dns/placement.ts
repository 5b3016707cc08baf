// Where a challenge's TXT record belongs after following CNAMEs, and which single-value slot it takes up there.
import type { Proof } from '../../acme/solver.ts';
import { cached } from '../../base/concurrency.ts';
import type { Context } from '../../base/context.ts';
import type { AcmeError } from '../../base/errors.ts';
import { type CnameChain, cnameChain } from './cnames.ts';
import type { NameServers } from './name-servers.ts';
import type { DnsProvider } from './provider.ts';
import { duckDnsSlot } from './providers/duckdns.ts';

export interface Placement {
  name: string;
  /** A second name at which the CA would find the record, in case the provider or hook cannot write to `name`. */
  fallbackName?: string;
  slot?: string;
  /** Why we cannot tell whether `name` is a CNAME. */
  failure?: AcmeError;
}

export class Placements {
  readonly #servers: NameServers;
  readonly #provider: DnsProvider | undefined;
  /** Looked up once, since a record of ours hides a wildcard's CNAME. */
  readonly #known = new Map<string, Promise<Placement>>();

  constructor(servers: NameServers, provider: DnsProvider | undefined) {
    this.#servers = servers;
    this.#provider = provider;
  }

  of({ domain, recordName = `_acme-challenge.${domain}` }: Proof, { log, signal }: Context): Promise<Placement> {
    return cached(this.#known, recordName, async () => {
      const chain = await cnameChain(this.#servers, recordName, signal);
      if (chain.failure) log.info(`${chain.failure.message}; assuming that it is not`);
      const { name, fallbackName } = this.#choose(chain);
      const slot = duckDnsSlot(fallbackName ?? name) ?? this.slotAt(name);
      return { name, fallbackName, slot, failure: chain.failure };
    });
  }

  /** A DuckDNS subdomain is a slot even without a provider, when a hook sets the record. */
  slotAt(name: string): string | undefined {
    return duckDnsSlot(name) ?? this.#provider?.slot?.(name);
  }

  /** A CNAME that only comes from a wildcard is not followed, unless the provider can write to its target alone. */
  #choose({ end, wildcardMatch }: CnameChain): Pick<Placement, 'name' | 'fallbackName'> {
    if (!wildcardMatch) return { name: end };
    if (!this.#provider) return { name: end, fallbackName: wildcardMatch };
    const holds = (name: string): boolean => this.#provider?.slot?.(name) !== undefined;
    if (holds(end) && !holds(wildcardMatch)) return { name: end };
    // Clearing a slot may take the user's own values along, such as the SPF at an apex. Only DuckDNS's are put back.
    const mayFallBack = duckDnsSlot(end) ? holds(end) : !holds(end);
    return { name: wildcardMatch, fallbackName: mayFallBack ? end : undefined };
  }
}
