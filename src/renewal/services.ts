import type { Solver } from '../acme/solver.ts';
import { Semaphore } from '../base/concurrency.ts';
import type { Context } from '../base/context.ts';
import { Hooks } from '../hooks/hooks.ts';
import { withIpPrefix } from '../pki/names.ts';
import { openStore } from '../store/open.ts';
import { RunLog } from '../store/runs.ts';
import type { Store } from '../store/store.ts';
import { CaClock } from './issue/ca-clock.ts';
import type { Network } from './issue/network.ts';
import { OrderCommands } from './issue/order-commands.ts';
import { jobId } from './job.ts';
import type { CertificateSpec, Configuration } from './settings.ts';

export interface ServiceOptions {
  /** dehydrated's name for the command, which hooks see as COMMAND. */
  command: string;
  /** Answers http-01 where the settings name no other way. */
  httpFallback?: Solver;
}

/**
 * Builds, from the settings, the parts that one command works with. Only the code that strings steps together holds
 * this; it hands each step the parts that the step needs.
 */
export class Services {
  /** With our clock, and a log that masks the secrets. */
  readonly context: Context;
  readonly clock: CaClock;
  readonly store: Store;
  readonly orderCommands: OrderCommands;
  readonly #config: Configuration;
  readonly #options: ServiceOptions;
  readonly #hookTurn = new Semaphore(1);
  #network: Promise<Network> | undefined;

  constructor(config: Configuration, options: ServiceOptions, { clock, log, signal }: Context) {
    this.#config = config;
    this.#options = options;
    this.clock = new CaClock(clock);
    this.context = { clock: this.clock, log: log.masking(config.secrets), signal };
    this.store = openStore(config.settings, { umask: config.umask });
    const runs = new RunLog(config.settings.certsDir, config.umask);
    this.orderCommands = new OrderCommands(this.hooks(), runs, jobId(config));
  }

  /** Loaded on first use: a run with nothing due has no need of HTTP, TLS or cryptography. */
  network(): Promise<Network> {
    const { env, dnsProviders: plugged, settings } = this.#config;
    const { store, clock, context, orderCommands } = this;
    const solving = { plugged, env, baseDir: settings.baseDir, httpFallback: this.#options.httpFallback };
    this.#network ??= import('./issue/network.ts').then(({ openNetwork }) =>
      openNetwork(store, orderCommands, solving, clock, context),
    );
    return this.#network;
  }

  /** The hooks of one certificate, or of the run as a whole. */
  hooks(subject: CertificateSpec | Pick<Configuration, 'settings'> = this.#config): Hooks {
    const { settings } = subject;
    const { command } = this.#options;
    return new Hooks({
      hooks: settings.hook,
      chain: settings.hookChain,
      timeout: settings.hookTimeout,
      env: this.#config.env,
      configFile: this.#config.file,
      turn: this.#hookTurn,
      stdout: command === 'sign_csr' ? 'stderr' : undefined,
      variables: {
        BASEDIR: settings.baseDir,
        CERTDIR: settings.certsDir,
        ALPNCERTDIR: settings.alpnDir,
        WELLKNOWN: settings.wellknown ?? '',
        CONFIG: this.#config.file ?? '',
        COMMAND: command,
        ...('alias' in subject && {
          alias: subject.alias,
          altnames: subject.names.map(withIpPrefix).join(' '),
          CHALLENGETYPE: settings.challenge,
          KEY_ALGO: settings.keyAlgo,
          PRIVATE_KEY_ROLLOVER: settings.keyRollover ? 'yes' : 'no',
        }),
      },
    });
  }

  async close(): Promise<void> {
    await Promise.all([this.store.close(), this.#network?.then(({ connections }) => connections.close())]);
  }
}
