// Where a challenge's TXT record belongs after following CNAMEs, and which single-value slot it takes up there.
import type { Proof } from '../../acme/solver.ts';
import { cached } from '../../base/concurrency.ts';
import type { Context } from '../../base/context.ts';
import { AcmeError, codeOf, messageOf } from '../../base/errors.ts';
import { targets } from '../../net/resolver.ts';
import type { NameServers } from './name-servers.ts';
import type { DnsProvider } from './provider.ts';
import { duckDnsSlot, duckDnsSubdomain } from './providers/duckdns.ts';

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

const MAX_CNAMES = 10;

export interface CnameChain {
  /** Where the CA's look-up ends today. */
  end: string;
  /** A name on the way that is a CNAME only because a wildcard covers it. A record set there would take its place. */
  wildcardMatch?: string;
  /** Why we cannot tell whether the chain goes on from `end`. */
  failure?: AcmeError;
}

export async function cnameChain(servers: NameServers, start: string, signal?: AbortSignal): Promise<CnameChain> {
  async function targetOf(name: string): Promise<string | AcmeError | undefined> {
    try {
      return targets(await servers.lookUp(name, 'CNAME', signal), name, 'CNAME')[0];
    } catch (cause) {
      if (codeOf(cause) !== 'unreachable' && codeOf(cause) !== 'malformed') throw cause;
      return new AcmeError('unreachable', `cannot tell whether ${name} is a CNAME: ${messageOf(cause)}`, {
        hint: "Try again; if it stays, look at the zone's name servers, or set dns.resolvers.",
        cause,
      });
    }
  }

  /** A wildcard does not reach below a name that exists (RFC 4592 §2.2.1), so that tells it from a written CNAME. */
  async function isFromWildcard(name: string, target: string): Promise<boolean> {
    const below = await targetOf(`_wildcard.${name}`);
    // With no answer, go by the target: a wildcard leads to a host, and no host's name begins with an underscore.
    return below instanceof AcmeError ? !target.startsWith('_') : below === target;
  }

  let end = start;
  let wildcardMatch: string | undefined;
  for (let hop = 0; hop < MAX_CNAMES; hop++) {
    // DuckDNS has no CNAMEs, and its servers are slow to say so.
    const target = duckDnsSubdomain(end) ? undefined : await targetOf(end);
    if (typeof target !== 'string') return { end, wildcardMatch, failure: target };
    if (!wildcardMatch && (await isFromWildcard(end, target))) wildcardMatch = end;
    end = target;
  }
  throw new AcmeError('challenge-failed', `the CNAME records from ${start} form a loop`);
}
