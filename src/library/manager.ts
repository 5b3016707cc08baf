import { EventEmitter } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { SecureContext, SecureContextOptions, Server } from 'node:tls';
import { Semaphore } from '../base/concurrency.ts';
import { Logger, type LogRecord } from '../base/context.ts';
import { type AcmeError, invalidInput } from '../base/errors.ts';
import { sharedSignal } from '../base/signal.ts';
import { SECOND, systemClock } from '../base/time.ts';
import { HttpResponder } from '../challenges/http-responder.ts';
import { loadConfiguration } from '../config/load.ts';
import type { Plugin } from '../config/plugins.ts';
import type { Config } from '../config/tree.ts';
import { Keeper, type KeeperOptions } from '../renewal/keeper.ts';
import type { Configuration } from '../renewal/settings.ts';
import { ServedCertificates } from './served.ts';

/** How often we look for what another process renewed. Polling also works on network and container volumes. */
const POLL_INTERVAL = 2 * SECOND;

export interface ManagerEvents {
  /** A certificate has gone into service: stored, newly issued, or renewed by another process. */
  certificate: [{ alias: string; names: string[]; notAfter: Date }];
  /** It will be tried again. Without an alias, the run as a whole failed. */
  failure: [{ alias?: string; error: AcmeError }];
  /** A run has ended. */
  idle: [{ nextRun: Date }];
  log: [LogRecord];
}

type Source = { file: string } | { object: Config };

/** Keeps a Node server's certificates renewed and in service, with the command's own store, lock and renewal path. */
export class CertificateManager extends EventEmitter<ManagerEvents> {
  readonly #plugin: Plugin;
  readonly #served = new ServedCertificates();
  readonly #responder = new HttpResponder();
  readonly #servers = new Map<Server, SecureContextOptions>();
  readonly #reconfiguring = new Semaphore(1);
  readonly #log = new Logger({ write: (record) => this.emit('log', record) });
  #source: Source;
  #config: Configuration;
  #running: { keeper: Keeper; stop: AbortController; ended: Promise<void> } | undefined;

  /** From config.yaml or a shell config. */
  static async fromFile(path: string, plugin: Plugin = {}): Promise<CertificateManager> {
    return new CertificateManager({ file: path }, plugin, await load({ file: path }, plugin));
  }

  /** From config.yaml's keys as an object. Paths are relative to the working directory. */
  static async fromSettings(settings: Config, plugin: Plugin = {}): Promise<CertificateManager> {
    return new CertificateManager({ object: settings }, plugin, await load({ object: settings }, plugin));
  }

  private constructor(source: Source, plugin: Plugin, config: Configuration) {
    super();
    this.#source = source;
    this.#plugin = plugin;
    this.#config = config;
  }

  /** For the `SNICallback` option of `https.createServer`. */
  readonly sniCallback = (serverName: string, done: (error: Error | null, context?: SecureContext) => void): void => {
    const served = this.#served.find(serverName);
    done(served ? null : invalidInput('no certificate is in service yet'), served?.context);
  };

  /** Answers http-01 from the application's own server. Other requests go to `next`, or get a 404. */
  readonly handleRequest: (request: IncomingMessage, response: ServerResponse, next?: () => void) => void =
    this.#responder.handle;

  /**
   * Keeps the default certificate on a server, for clients that send no name: Node does not call `sniCallback` for those.
   * Node resets the server's other TLS options when it does, so give those here.
   */
  attach(server: Server, options: SecureContextOptions = {}): void {
    this.#servers.set(server, options);
    const pems = this.#served.default?.pems;
    if (pems) server.setSecureContext({ ...options, ...pems });
  }

  /** Puts the stored certificates into service, and resolves. Renewing goes on in the background. */
  async start(): Promise<void> {
    if (this.#running) return;
    const [keeper, stop] = [new Keeper(), new AbortController()];
    const options: KeeperOptions = {
      httpFallback: this.#responder,
      onConfiguration: (config) => this.#apply(config),
      onResult: ({ alias, renewed, error }) => {
        if (renewed) this.#refresh();
        if (error && error.code !== 'aborted') this.emit('failure', { alias, error });
      },
      onRun: ({ errors }, nextAt) => {
        this.#refresh();
        for (const error of errors) if (error.code !== 'locked') this.emit('failure', { error });
        this.emit('idle', { nextRun: new Date(nextAt) });
      },
    };
    this.#apply(this.#config);
    const poller = setInterval(() => this.#refresh(), POLL_INTERVAL);
    const context = { clock: systemClock, log: this.#log, signal: sharedSignal(stop.signal) };
    this.#running = {
      keeper,
      stop,
      ended: keeper.run(this.#config, options, context).finally(() => clearInterval(poller)),
    };
  }

  /**
   * Takes new settings, or reads the same source again. During a run it waits its turn.
   * Resolves when they are in force; if they are wrong it rejects, and the old ones stay.
   */
  reconfigure(settings?: Config): Promise<void> {
    return this.#reconfiguring.run(async () => {
      const source = settings ? { object: settings } : this.#source;
      const config = await load(source, this.#plugin);
      await this.#running?.keeper.reconfigure(config);
      this.#source = source;
      this.#config = config;
    });
  }

  /** Ends the run in progress, cleaning up its challenges. What is in service stays so. */
  async stop(): Promise<void> {
    const running = this.#running;
    this.#running = undefined;
    running?.stop.abort();
    await running?.ended;
  }

  #apply(config: Configuration): void {
    this.#config = config;
    for (const warning of config.warnings) this.#log.warn(warning);
    this.#refresh();
  }

  #refresh(): void {
    const before = this.#served.default;
    const changed = this.#served.refresh(this.#config);
    if (this.#served.default !== before) for (const [server, options] of this.#servers) this.attach(server, options);
    for (const { alias, names, notAfter } of changed)
      this.emit('certificate', { alias, names, notAfter: new Date(notAfter) });
  }
}

function load(source: Source, plugin: Plugin): Promise<Configuration> {
  const { caProviders, dnsProviders } = plugin;
  const surroundings = { env: process.env, cwd: process.cwd(), program: process.argv[1] ?? '' };
  return loadConfiguration({
    ...source,
    ...surroundings,
    caProviders,
    dnsProviders,
    need: 'renewal',
    answersHttp: true,
  });
}
