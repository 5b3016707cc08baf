// dns-01 (RFC 8555 §8.4).
import type { Proof, Solver } from '../../acme/solver.ts';
import { cached } from '../../base/concurrency.ts';
import { type Context, pause } from '../../base/context.ts';
import { codeOf, messageOf } from '../../base/errors.ts';
import { MINUTE } from '../../base/time.ts';
import type { Resolver } from '../../net/resolver.ts';
import type { Propagation } from './propagation.ts';
import type { DnsProvider, TxtRecord } from './provider.ts';
import { duckDnsSlot, duckDnsSubdomain } from './providers/duckdns.ts';

/** DuckDNS's, for when no server told us. */
const USUAL_TTL = MINUTE;
/** CAs cap how long their resolvers cache, so a zone's default of an hour need not be sat out. */
const LONGEST_TTL = 5 * MINUTE;

export interface DnsSolving {
  /** Without one, a hook sets the records. */
  provider?: DnsProvider;
  resolver: Resolver;
  propagation: Propagation;
  /** How long to wait for a record to show. 0 leaves that to the hook. */
  timeout: number;
  /** When the CA last looked at each record name, shared by all certificates. */
  lastSeen: Map<string, number>;
}

export function dnsSolver(
  { provider, resolver, propagation, timeout, lastSeen }: DnsSolving,
  context: Context,
): Solver {
  const { clock, log, signal } = context;
  const names = new Map<string, Promise<string>>();
  const offered = new WeakSet<Proof>();

  async function findRecordName(domain: string): Promise<string> {
    const name = `_acme-challenge.${domain}`;
    // DuckDNS has no CNAMEs, and its servers are slow to say so.
    if (duckDnsSubdomain(name)) return name;
    try {
      return await resolver.followCnames(name, signal);
    } catch (error) {
      if (codeOf(error) !== 'unreachable' && codeOf(error) !== 'malformed') throw error;
      log.info(`assuming that ${name} is no CNAME: ${messageOf(error)}`);
      return name;
    }
  }

  async function recordFor({ domain, value }: Proof): Promise<TxtRecord> {
    return { name: await cached(names, domain, () => findRecordName(domain)), value };
  }

  return {
    type: 'dns-01',
    async slot(proof) {
      const { name } = await recordFor(proof);
      // Also when it is a hook that talks to DuckDNS.
      return duckDnsSlot(name) ?? provider?.slot?.(name);
    },
    async present(proof) {
      await provider?.add(await recordFor(proof), { signal });
    },
    async wait(proof) {
      const record = await recordFor(proof);
      const seen = lastSeen.get(record.name);
      const sighting = timeout > 0 ? await propagation.waitFor(record, timeout, context) : undefined;
      if (seen !== undefined) {
        // The CA's resolver still holds this name's previous value.
        const { ttl = USUAL_TTL } = sighting ?? (await propagation.look(record, signal));
        const left = seen + Math.min(ttl, LONGEST_TTL) - clock.now();
        if (left > 0) await pause(context, left, `for the CA to forget the previous value of ${record.name}`);
      }
      offered.add(proof);
    },
    async cleanUp(proof) {
      const record = await recordFor(proof);
      if (offered.has(proof)) lastSeen.set(record.name, clock.now());
      await provider?.remove(record);
    },
  };
}
