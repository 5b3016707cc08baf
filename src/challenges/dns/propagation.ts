import { Semaphore } from '../../base/concurrency.ts';
import type { Context } from '../../base/context.ts';
import { messageOf, throwIfAborted } from '../../base/errors.ts';
import { formatDuration, SECOND } from '../../base/time.ts';
import { type Address, formatAddress } from '../../net/address.ts';
import { query } from '../../net/dns.ts';
import type { Resolver } from '../../net/resolver.ts';
import type { TxtRecord } from './provider.ts';

const FIRST_DELAY = 100;
const LONGEST_DELAY = 5 * SECOND;

export interface Sighting {
  /** At least one server has the value, and none that answered lacks it. A silent server is not a stale one. */
  visible: boolean;
  /** In milliseconds. */
  ttl?: number;
  /** Why it is not visible. */
  reason?: string;
}

/** Looks for a record at its zone's own servers, since a recursive resolver would remember a miss. */
export class Propagation {
  readonly #resolver: Resolver;
  readonly #nameservers: readonly Address[];
  readonly #sockets = new Semaphore(64);
  readonly #discovered = new Map<string, Address[]>();

  /** With `nameservers`, those are asked in place of the zone's. */
  constructor(resolver: Resolver, nameservers: readonly Address[]) {
    this.#resolver = resolver;
    this.#nameservers = nameservers;
  }

  /** Routers that intercept DNS can hide a record that the CA would see, so the deadline is no failure. */
  async waitFor(record: TxtRecord, timeout: number, { clock, log, signal }: Context): Promise<Sighting> {
    const deadline = clock.now() + timeout;
    log.info(`waiting for the TXT record at ${record.name}`);
    const hide = log.show(`waiting for ${record.name}`, deadline);
    try {
      for (let delay = FIRST_DELAY; ; delay = Math.min(delay * 2, LONGEST_DELAY)) {
        const sighting = await this.look(record, signal);
        if (sighting.visible) return sighting;
        if (clock.now() >= deadline) {
          const after = formatDuration(timeout);
          log.warn(
            `cannot see the TXT record at ${record.name} after ${after} (${sighting.reason}); letting the CA try`,
          );
          return sighting;
        }
        await clock.sleep(Math.min(delay, deadline - clock.now()), signal);
      }
    } finally {
      hide();
    }
  }

  async look({ name, value }: TxtRecord, signal?: AbortSignal): Promise<Sighting> {
    try {
      const servers = await this.#serversFor(name, signal);
      const replies = await Promise.allSettled(
        servers.map(async (server) => {
          const { answers = [] } = await this.#sockets.run(() => query(server, name, 'TXT', signal));
          const match = answers.find((answer) => answer.type === 'TXT' && [answer.data].flat().join('') === value);
          return { server, ttl: match?.type === 'TXT' ? (match.ttl ?? 0) * SECOND : undefined };
        }),
      );
      throwIfAborted(signal);
      const answered = replies.flatMap((reply) => (reply.status === 'fulfilled' ? reply.value : []));
      const stale = answered.find(({ ttl }) => ttl === undefined);
      if (stale) return { visible: false, reason: `${formatAddress(stale.server)} does not have it` };
      if (answered.length === 0) return { visible: false, reason: 'no name server answers' };
      return { visible: true, ttl: Math.max(...answered.map(({ ttl = 0 }) => ttl)) };
    } catch (error) {
      throwIfAborted(signal);
      return { visible: false, reason: messageOf(error) };
    }
  }

  async #serversFor(name: string, signal?: AbortSignal): Promise<readonly Address[]> {
    const known = this.#nameservers.length > 0 ? this.#nameservers : this.#discovered.get(name);
    if (known) return known;
    const { servers } = await this.#resolver.zoneOf(name, signal);
    const found = await Promise.allSettled(
      servers.map((server) => this.#resolver.addresses(server, ['A', 'AAAA'], signal)),
    );
    const hosts = new Set(found.flatMap((result) => (result.status === 'fulfilled' ? result.value : [])));
    const addresses = [...hosts].map((host) => ({ host, port: 53 }));
    if (addresses.length > 0) this.#discovered.set(name, addresses);
    return addresses;
  }
}
