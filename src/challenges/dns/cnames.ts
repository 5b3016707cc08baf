// Where a challenge's record belongs, after following CNAMEs.
import { AcmeError, codeOf, messageOf } from '../../base/errors.ts';
import { targets } from '../../net/resolver.ts';
import type { NameServers } from './name-servers.ts';
import { duckDnsSubdomain } from './providers/duckdns.ts';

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
