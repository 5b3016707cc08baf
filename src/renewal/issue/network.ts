// The parts of a run that need HTTP, TLS or cryptography.

import { Transport } from '../../acme/transport.ts';
import { cached } from '../../base/concurrency.ts';
import type { Context } from '../../base/context.ts';
import { invalidInput } from '../../base/errors.ts';
import { readText } from '../../base/fs/disk.ts';
import { type SolverOptions, Solvers } from '../../challenges/solvers.ts';
import { HttpClient } from '../../net/http.ts';
import { type Trust, withRoots } from '../../net/trust.ts';
import { splitChain } from '../../pki/pem.ts';
import type { Store } from '../../store/store.ts';
import type { NetworkSettings, Target } from '../settings.ts';
import { Sessions } from './account.ts';
import type { CaClock } from './ca-clock.ts';
import { Issuers } from './issuers.ts';
import type { OrderCommands } from './order-commands.ts';

export interface Network {
  connections: Connections;
  sessions: Sessions;
  solvers: Solvers;
  issuers: Issuers;
}

export function openNetwork(
  store: Pick<Store, 'notes' | 'withAccount'>,
  orderCommands: OrderCommands,
  solving: Omit<SolverOptions, 'notes'>,
  clock: CaClock,
  context: Context,
): Network {
  const { notes } = store;
  const connections = new Connections(solving.env, context);
  const sessions = new Sessions(store, connections, context);
  const solvers = new Solvers({ ...solving, notes });
  const issuers = new Issuers({ connections, sessions, solvers, orderCommands, notes, clock });
  return { connections, sessions, solvers, issuers };
}

/** The connections of one run. A failure is shared too, so a CA that is down is tried only once. */
export class Connections {
  readonly #env: NodeJS.ProcessEnv;
  readonly #context: Context;
  readonly #clients = new Map<string, HttpClient>();
  readonly #transports = new Map<HttpClient, Map<string, Promise<Transport>>>();

  constructor(env: NodeJS.ProcessEnv, context: Context) {
    this.#env = env;
    this.#context = context;
  }

  http(settings: NetworkSettings, trust?: Trust): HttpClient {
    const { caBundle, insecure, proxy, proxyUser, noProxy, ipVersion, connectTimeout, httpTimeout: timeout } = settings;
    const options = { insecure, proxy, proxyUser, noProxy, ipVersion, connectTimeout, timeout };
    return cached(this.#clients, JSON.stringify([options, caBundle, trust]), () => {
      const widened = withRoots(trust, () => (caBundle ? readBundle(caBundle) : []));
      return new HttpClient({ ...options, trust: widened, env: this.#env });
    });
  }

  /** With its directory fetched. Certificates of one CA share it, unless they reach that CA in different ways. */
  async transport({ settings, ca }: Target<NetworkSettings>): Promise<Transport> {
    const http = this.http(settings, ca.trust);
    const byCa = cached(this.#transports, http, () => new Map<string, Promise<Transport>>());
    return cached(byCa, ca.directoryUrl, async () => {
      const transport = new Transport(ca, http);
      await transport.directory(this.#context);
      return transport;
    });
  }

  async close(): Promise<void> {
    await Promise.all([...this.#clients.values()].map((client) => client.close()));
  }
}

function readBundle(file: string): string[] {
  const text = readText(file);
  const roots = splitChain(text ?? '');
  if (roots.length > 0) return roots;
  throw invalidInput(`ca_bundle: ${file} ${text === undefined ? 'does not exist' : 'holds no PEM certificate'}`);
}
