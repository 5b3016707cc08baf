import type { Solver } from '../acme/solver.ts';
import { cached, KeyedQueue } from '../base/concurrency.ts';
import type { Context } from '../base/context.ts';
import type { Propagation } from '../challenges/dns/propagation.ts';
import type { DnsProvider } from '../challenges/dns/provider.ts';
import { Listeners } from '../challenges/listeners.ts';
import { wellKnownSolver } from '../challenges/well-known.ts';
import type { Resolver } from '../net/resolver.ts';
import type { Connections } from './connections.ts';
import { createDnsProvider } from './dns-providers.ts';
import type { Settings, Target } from './settings.ts';

export interface DnsTools {
  resolver: Resolver;
  propagation: Propagation;
  provider?: DnsProvider;
}

/** Picks each certificate's solver, and holds what the certificates of one run must share. */
export class Solvers {
  readonly slots = new KeyedQueue();
  readonly #connections: Connections;
  readonly #plugged: readonly DnsProvider[];
  readonly #httpFallback: Solver | undefined;
  readonly #listeners = new Listeners();
  readonly #dnsTools = new Map<Settings, Promise<DnsTools>>();
  readonly #lastSeen = new Map<string, number>();

  /** `httpFallback` answers http-01 where the settings name neither a folder nor an address. */
  constructor(connections: Connections, plugged: readonly DnsProvider[], httpFallback?: Solver) {
    this.#connections = connections;
    this.#plugged = plugged;
    this.#httpFallback = httpFallback;
  }

  /** A folder that is missing or a port that is taken fails here, before an order is spent on it. */
  async use<T>({ settings, ca }: Target, context: Context, task: (solver: Solver) => Promise<T>): Promise<T> {
    const { challenge: type, listen, wellknown } = settings;
    const custom = ca.solvers?.find((solver) => solver.type === type);
    if (custom) return task(custom);
    if (type === 'dns-01') {
      const { dnsSolver } = await import('../challenges/dns/solver.ts');
      const tools = await this.dnsTools(settings, context);
      return task(dnsSolver({ ...tools, timeout: settings.dnsTimeout, lastSeen: this.#lastSeen }, context));
    }
    if (listen) return this.#listeners.use(type === 'http-01' ? type : 'tls-alpn-01', listen, task);
    if (type === 'tls-alpn-01') {
      return task((await import('../challenges/tls-alpn.ts')).alpnFileSolver(settings.alpnDir));
    }
    if (wellknown) return task(await wellKnownSolver(wellknown));
    // With nothing else, the hook does the publishing.
    return task(this.#httpFallback ?? { type, present() {}, cleanUp() {} });
  }

  dnsTools(settings: Settings, { clock, log }: Context): Promise<DnsTools> {
    return cached(this.#dnsTools, settings, async () => {
      const { Resolver } = await import('../net/resolver.ts');
      const { Propagation } = await import('../challenges/dns/propagation.ts');
      const resolver = new Resolver(settings.dnsResolvers);
      const tools = { clock, log, resolver, http: this.#connections.http(settings) };
      const provider = await createDnsProvider(settings, this.#plugged, tools);
      return { resolver, provider, propagation: new Propagation(resolver, settings.dnsNameservers) };
    });
  }
}
