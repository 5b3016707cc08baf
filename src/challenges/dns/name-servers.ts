// Which servers the CA's resolver would ask. A home resolver is a poor guide: it may fail, or have a zone of its own.
import type { Answer, DecodedPacket, RecordType } from 'dns-packet';
import { cached, Semaphore } from '../../base/concurrency.ts';
import { AcmeError, throwIfAborted } from '../../base/errors.ts';
import { type Address, formatAddress } from '../../net/address.ts';
import { query, RcodeError } from '../../net/dns.ts';
import { selfAndParents } from '../../net/dns-name.ts';
import { type Resolver, targets } from '../../net/resolver.ts';
import { duckDnsSubdomain } from './providers/duckdns.ts';

/** The servers of one zone. */
export type Servers = readonly Address[];

export interface Replies {
  answered: { server: Address; answers: Answer[] }[];
  failures: unknown[];
}

/** When any one answer will do, no more of a zone's servers are asked than this. */
const MAX_SERVERS_ASKED = 6;

export class NameServers {
  readonly #resolver: Resolver;
  readonly #configured: Servers;
  readonly #sockets = new Semaphore(64);
  readonly #nearest = new Map<string, Servers>();
  readonly #views = new Map<string, Promise<Servers[]>>();

  /** `configured` servers are asked in place of any zone's. */
  constructor(resolver: Resolver, configured: Servers) {
    this.#resolver = resolver;
    this.#configured = configured;
  }

  /** The servers of the zone that holds a name, according to our resolver. */
  async nearest(name: string, signal?: AbortSignal): Promise<Servers> {
    const known = this.#configured.length > 0 ? this.#configured : this.#nearest.get(name);
    if (known) return known;
    const { zone, servers } = await this.#resolver.zoneOf(zoneSearchStart(name), signal);
    const addresses = await this.#addresses(servers, [], signal);
    if (addresses.length === 0) throw new AcmeError('unreachable', `the name servers of ${zone} have no address`);
    this.#nearest.set(name, addresses);
    return addresses;
  }

  /**
   * Follows referrals to a name from each zone above it, nearest first, and returns each distinct set of servers. There
   * are several with split DNS, where the resolver has a local zone; the last is then the public one.
   */
  async views(name: string, signal?: AbortSignal): Promise<Servers[]> {
    const nearest = await this.nearest(name, signal);
    if (this.#configured.length > 0) return [nearest];
    return cached(this.#views, name, async () => {
      const found = await Promise.allSettled(
        selfAndParents(zoneSearchStart(name))
          .slice(1)
          .map(async (above) => this.#followReferrals(name, await this.nearest(above, signal), signal)),
      );
      const views = [nearest, ...found.flatMap((view) => (view.status === 'fulfilled' ? [view.value] : []))];
      return [...new Map(views.map((view) => [view.map(formatAddress).sort().join(), view])).values()];
    });
  }

  /** Asks every server. One that only refers us to others has not answered. */
  async askAll(servers: Servers, name: string, type: RecordType, signal?: AbortSignal): Promise<Replies> {
    const replies = await Promise.allSettled(
      servers.map(async (server) => {
        const reply = await this.#query(server, name, type, signal);
        if (!isReferral(reply)) return { server, answers: reply.answers ?? [] };
        throw new RcodeError('unreachable', `the name server ${formatAddress(server)} does not hold ${name}`);
      }),
    );
    throwIfAborted(signal);
    return {
      answered: replies.flatMap((reply) => (reply.status === 'fulfilled' ? reply.value : [])),
      failures: replies.flatMap((reply) => (reply.status === 'rejected' ? [reply.reason] : [])),
    };
  }

  /** Asks the resolver. If that reports an error, or has a local zone without the records, asks the zone's servers. */
  async lookUp(name: string, type: RecordType, signal?: AbortSignal): Promise<Answer[]> {
    let reply: DecodedPacket;
    try {
      reply = await this.#resolver.ask(name, type, signal);
    } catch (error) {
      const answers = error instanceof RcodeError ? await this.#askViews(name, type, signal) : undefined;
      if (answers) return answers;
      throw error;
    }
    const { answers = [], flag_aa: isLocal } = reply;
    if (answers.length > 0 || !isLocal || this.#configured.length > 0) return answers;
    return (await this.#askViews(name, type, signal)) ?? [];
  }

  async #askViews(name: string, type: RecordType, signal?: AbortSignal): Promise<Answer[] | undefined> {
    const views = await this.views(name, signal).catch(() => []);
    const { answered } = await this.askAll(
      views.flatMap((view) => view.slice(0, MAX_SERVERS_ASKED)),
      name,
      type,
      signal,
    );
    return (answered.find(({ answers }) => answers.length > 0) ?? answered[0])?.answers;
  }

  /** Goes down from a zone's servers to those that hold the name (RFC 1034 §5.3.3). */
  async #followReferrals(name: string, start: Servers, signal?: AbortSignal): Promise<Servers> {
    let servers = start;
    // Each referral has to lead further down, which also ends a loop.
    for (let below = selfAndParents(name); ; ) {
      const asked = servers.slice(0, MAX_SERVERS_ASKED).map((server) => this.#query(server, name, 'TXT', signal));
      const reply = await Promise.any(asked);
      if (!isReferral(reply)) return servers;
      const zone = below.find((candidate) => targets(reply.authorities, candidate, 'NS').length > 0);
      if (!zone) throw new AcmeError('unreachable', `the referrals for ${name} lead nowhere`);
      below = below.slice(0, below.indexOf(zone));
      servers = await this.#addresses(targets(reply.authorities, zone, 'NS'), reply.additionals ?? [], signal);
    }
  }

  /** `glue` comes first, since a local zone also hides the addresses of the public servers. */
  async #addresses(hosts: string[], glue: Answer[], signal?: AbortSignal): Promise<Servers> {
    const found = await Promise.allSettled(
      hosts.map((host) => {
        const given = [...targets(glue, host, 'A'), ...targets(glue, host, 'AAAA')];
        return given.length > 0 ? given : this.#resolver.addresses(host, ['A', 'AAAA'], signal);
      }),
    );
    throwIfAborted(signal);
    const addresses = new Set(found.flatMap((result) => (result.status === 'fulfilled' ? result.value : [])));
    return [...addresses].map((host) => ({ host, port: 53 }));
  }

  #query(server: Address, name: string, type: RecordType, signal?: AbortSignal): Promise<DecodedPacket> {
    return this.#sockets.run(() => query(server, name, type, signal));
  }
}

/** DuckDNS delegates nothing, and answers an NS query for a subdomain in a way that BIND rejects. */
function zoneSearchStart(name: string): string {
  return duckDnsSubdomain(name) ? 'duckdns.org' : name;
}

function isReferral({ flag_aa: isAuthoritative, answers = [], authorities = [] }: DecodedPacket): boolean {
  const has = (wanted: RecordType): boolean => authorities.some(({ type }) => type === wanted);
  return !isAuthoritative && answers.length === 0 && has('NS') && !has('SOA');
}
