import { getServers } from 'node:dns';
import type { Answer, DecodedPacket, RecordType } from 'dns-packet';
import { cached, Semaphore } from '../base/concurrency.ts';
import { AcmeError, codeOf, throwIfAborted } from '../base/errors.ts';
import { type Address, parseAddress } from './address.ts';
import { type QueryOptions, query, RcodeError } from './dns.ts';
import { selfAndParents } from './dns-name.ts';

/** Look-ups through recursive resolvers. Names go in and come out in lower case, without a final dot. */
export class Resolver {
  readonly #servers: readonly Address[];
  readonly #sockets = new Semaphore(32);
  /** NS look-ups under way, which the names of a zone share. */
  readonly #pending = new Map<string, Promise<DecodedPacket>>();

  /** With no servers, the system's. */
  constructor(servers: readonly Address[] = []) {
    this.#servers = servers.length > 0 ? servers : systemResolvers();
  }

  /** The first answer that any resolver gives. Each is tried twice, since a datagram can get lost. */
  async ask(name: string, type: RecordType, signal?: AbortSignal, options?: QueryOptions): Promise<DecodedPacket> {
    let failure: unknown = new AcmeError('unreachable', 'this system has no DNS resolver');
    for (const server of [...this.#servers, ...this.#servers]) {
      try {
        return await this.#sockets.run(() => query(server, name, type, signal, options));
      } catch (error) {
        if (codeOf(error) === 'aborted') throw error;
        // An error reply such as SERVFAIL says more than a time-out, so it is the one that we keep.
        if (!(failure instanceof RcodeError)) failure = error;
      }
    }
    throw failure;
  }

  /** Some servers fail for one family and answer for the other, so a failure counts only if nothing was found. */
  async addresses(name: string, types: readonly ('A' | 'AAAA')[], signal?: AbortSignal): Promise<string[]> {
    const replies = await Promise.allSettled(types.map((type) => this.ask(name, type, signal)));
    throwIfAborted(signal);
    const found = addressesIn(replies.flatMap((reply) => (reply.status === 'fulfilled' && reply.value.answers) || []));
    const failed = replies.find((reply) => reply.status === 'rejected');
    if (failed && found.length === 0) throw failed.reason;
    return found;
  }

  /** The zone that holds a name, with the names of its servers. A failure on the way up does not end the search. */
  async zoneOf(name: string, signal?: AbortSignal): Promise<{ zone: string; servers: string[] }> {
    const zones = selfAndParents(name);
    // All at once, so that a silent resolver costs one time-out and not one for each label.
    const replies = await Promise.allSettled(
      zones.map((zone) =>
        cached(this.#pending, zone, () => this.ask(zone, 'NS', signal).finally(() => this.#pending.delete(zone))),
      ),
    );
    throwIfAborted(signal);
    for (const [index, zone] of zones.entries()) {
      const reply = replies[index];
      const servers = reply?.status === 'fulfilled' ? targets(reply.value.answers, zone, 'NS') : [];
      if (servers.length > 0) return { zone, servers };
    }
    const failed = replies.find((reply) => reply.status === 'rejected');
    throw failed?.reason ?? new AcmeError('unreachable', `no name servers were found for ${name}`);
  }
}

export function systemResolvers(): Address[] {
  return getServers().flatMap((text) => parseAddress(text, 53) ?? []);
}

export function addressesIn(answers: readonly Answer[]): string[] {
  return [...new Set(answers.flatMap((answer) => (answer.type === 'A' || answer.type === 'AAAA' ? answer.data : [])))];
}

/** What the records of one name and type point to. */
export function targets(answers: Answer[] | undefined, name: string, type: 'CNAME' | 'NS' | 'A' | 'AAAA'): string[] {
  return (answers ?? []).flatMap((answer) =>
    answer.type === type && answer.name.toLowerCase() === name ? answer.data.toLowerCase() : [],
  );
}
