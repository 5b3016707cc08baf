import { EventEmitter } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { resolve } from 'node:path';
import { createSecureContext, type SecureContext, type SecureContextOptions, type Server } from 'node:tls';
import { fileURLToPath } from 'node:url';
import { Semaphore } from '../base/concurrency.ts';
import { type Context, Logger } from '../base/context.ts';
import { AcmeError, explain, invalidInput, libraryError, messageOf, throwIfAborted } from '../base/errors.ts';
import { sharedSignal, untilAborted } from '../base/signal.ts';
import { systemClock } from '../base/time.ts';
import { guardProviders } from '../config/plugins.ts';
import type { Config } from '../config/yaml/tree.ts';
import { normalizeName } from '../pki/names.ts';
import { Daemon, type DaemonOptions } from '../renewal/scheduler/daemon.ts';
import type { Configuration } from '../renewal/settings.ts';
import { check } from './arguments.ts';
import type { Abortable } from './client-types.ts';
import { callListener, warn } from './listener.ts';
import type { CertificateInService, CertificateStatus, ManagerEvents, ManagerOptions, Page } from './manager-types.ts';
import { isHealthyHolder, RunResults } from './run-results.ts';
import { describe } from './served.ts';
import { Serving } from './serving.ts';
import { type LoadingOptions, load, type Origin, type Source } from './source.ts';
import { statusOfName, statusOfPage } from './status.ts';

interface Running {
  daemon: Daemon;
  stop: AbortController;
  context: Context;
  results: RunResults;
}

/** Keeps a Node server's certificates renewed and in service, with the command's own store, lock and renewal path. */
export class CertificateManager extends EventEmitter<ManagerEvents> {
  readonly #loading: LoadingOptions;
  readonly #serving: Serving;
  readonly #reconfiguring = new Semaphore(1);
  readonly #log = new Logger({ audience: 'manager', write: (record) => this.#emit('log', record) });
  #source: Source;
  #config: Configuration;
  #running: Running | undefined;
  #ended: Promise<void> = Promise.resolve();

  /** From config.yaml or a shell config. */
  static async fromFile(path: string | URL, options: ManagerOptions = {}): Promise<CertificateManager> {
    check('path', path, 'path');
    if (path instanceof URL && path.protocol !== 'file:') throw invalidInput('path: expected a file: URL');
    return CertificateManager.#create({ file: path instanceof URL ? fileURLToPath(path) : resolve(path) }, options);
  }

  /** From config.yaml's keys as an object. Paths are relative to the working directory. */
  static async fromSettings(settings: Config, options: ManagerOptions = {}): Promise<CertificateManager> {
    check('settings', settings, 'settings');
    return CertificateManager.#create({ object: settings }, options);
  }

  static async #create(origin: Origin, options: ManagerOptions): Promise<CertificateManager> {
    check('managerOptions', options);
    const source = { ...origin, cwd: process.cwd() };
    const loading = { ...guardProviders(options, 'options'), env: options.env, onDemand: options.onDemand };
    const tls = checkTls({ ...options.tls });
    const config = await untilAborted(options.signal, () => load(source, loading));
    return new CertificateManager(source, loading, tls, config);
  }

  private constructor(source: Source, loading: LoadingOptions, tls: SecureContextOptions, config: Configuration) {
    super();
    if (!config) throw invalidInput('use CertificateManager.fromFile or CertificateManager.fromSettings');
    this.#source = source;
    this.#loading = loading;
    this.#config = config;
    this.#serving = new Serving(config, {
      tls,
      onDemand: loading.onDemand,
      log: this.#log,
      onCertificate: (alias, facts) => this.#emit('certificate', describe(alias, facts)),
      onFailure: (error, alias) => this.#fail(error, alias),
    });
  }

  /** For the `SNICallback` option of `https.createServer`. With nothing in service, the server's own certificate stays. */
  readonly sniCallback = (serverName: string, done: (error: Error | null, context?: SecureContext) => void): void => {
    const found = this.#serving.findOrDefault(serverName);
    if (found instanceof Promise) void found.then((served) => done(null, served?.context));
    else done(null, found?.context);
  };

  /** Answers http-01 for any process that shares the store. Other requests go to `next`, or get a 404. */
  readonly handleRequest = (request: IncomingMessage, response: ServerResponse, next?: () => void): void =>
    this.#serving.challenges.handle(request, response, next);

  /** Keeps the default certificate on a server, for clients that send no name: Node skips `sniCallback` for those. */
  attach(server: Server): void {
    check('server', server, 'server');
    this.#serving.servers.add(server);
  }

  /** Puts the stored certificates into service, and resolves. Renewing goes on until `stop()`, or until the signal. */
  async start(options: Abortable = {}): Promise<void> {
    check('abortable', options);
    throwIfAborted(options.signal);
    if (this.#running) return;
    const stop = new AbortController();
    const signal = sharedSignal(stop.signal);
    if (options.signal) sharedSignal(options.signal).addEventListener('abort', () => void this.stop(), { signal });
    const context = { clock: systemClock, log: this.#log, signal };
    const results = new RunResults((error, alias) => this.#fail(error, alias));
    const running = { daemon: new Daemon(), stop, context, results };
    this.#running = running;
    // A run that was just stopped still holds the lock while it cleans up.
    this.#ended = this.#ended
      .then(() => running.daemon.run(this.#config, this.#daemonOptions(running), context))
      .catch((error: unknown) => this.#fail(error));
    this.#apply(this.#config, running);
  }

  /** Resolves once a name has a certificate in service, which it orders if need be. The signal ends only the waiting. */
  async ensure(name: string, options: Abortable = {}): Promise<CertificateInService> {
    check('name', name, 'name');
    check('abortable', options);
    const running = this.#running;
    if (!running) throw invalidInput('the manager is not running', 'Call start first.');
    const failureOf = (aliases: string[]): Promise<AcmeError | undefined> =>
      untilAborted(running.context.signal, () => running.results.failureOf(aliases));
    try {
      const { alias, facts } = await untilAborted(options.signal, () =>
        this.#serving.ensure(normalizeName(name), failureOf),
      );
      return describe(alias, facts);
    } catch (error) {
      throw libraryError(error);
    }
  }

  /** Where the certificates for one name stand, or else the listed ones and a page of those on demand. */
  async status(which: string | Page = {}): Promise<CertificateStatus[]> {
    check('statusOf', which);
    const store = this.#loading.onDemand && this.#serving.store;
    try {
      if (typeof which !== 'string') return await statusOfPage(which, this.#config, store);
      return await statusOfName(normalizeName(which), this.#config, store);
    } catch (error) {
      throw libraryError(error);
    }
  }

  /**
   * Takes new settings, or reads the same source again. During a run it waits its turn.
   * Resolves when they are in force; if they are wrong, or the signal fires first, it rejects and the old ones stay.
   */
  async reconfigure(settings?: Config, options: Abortable = {}): Promise<void> {
    if (settings !== undefined) check('settings', settings, 'settings');
    check('abortable', options);
    const { signal } = options;
    const change = async (): Promise<void> => {
      throwIfAborted(signal);
      const source = settings ? { object: settings, cwd: this.#source.cwd } : this.#source;
      const config = await load(source, this.#loading);
      throwIfAborted(signal);
      // If the manager is stopped and started meanwhile, there is a new daemon to hand them to.
      while (this.#running && this.#config !== config) await this.#queue(this.#running, config, signal);
      this.#source = source;
      this.#config = config;
    };
    return untilAborted(signal, () => this.#reconfiguring.run(change));
  }

  /** Ends the orders in progress, and resolves when their challenges are cleaned up. What is in service stays so. */
  async stop(): Promise<void> {
    const running = this.#running;
    this.#running = undefined;
    running?.stop.abort();
    await Promise.all([this.#ended, this.#serving.ended]);
  }

  async #queue({ daemon }: Running, config: Configuration, signal: AbortSignal | undefined): Promise<void> {
    try {
      await untilAborted(signal, () => daemon.reconfigure(config));
    } catch (error) {
      // The daemon takes only the latest, so this withdraws ours.
      void daemon.reconfigure(this.#config);
      throw error;
    }
  }

  #daemonOptions(running: Running): DaemonOptions {
    return {
      httpFallback: this.#serving.challenges.responder,
      onConfiguration: (config) => this.#apply(config, running),
      onResult: (result) => {
        this.#serving.refresh(result.alias);
        running.results.add(result);
      },
      onRun: (report, nextAt) => {
        this.#serving.poll();
        const holder = report.errors.find(isHealthyHolder);
        if (holder) this.#log.info(holder.message);
        running.results.end(report);
        this.#emit('idle', { nextRun: new Date(nextAt) });
      },
    };
  }

  #apply(config: Configuration, { context, results }: Running): void {
    this.#config = config;
    for (const warning of config.warnings) {
      // One may say that a variable in the environment has sent us to another CA.
      if (this.listenerCount('log') === 0) warn(warning);
      this.#log.warn(warning);
    }
    results.begin();
    this.#serving.begin(config, { ...context, log: this.#log.masking(config.secrets) });
  }

  #fail(thrown: unknown, alias?: string): void {
    const error = libraryError(thrown);
    if (error.code === 'aborted') return;
    // Unheard, the first sign of it would be an expired certificate.
    if (this.listenerCount('failure') + this.listenerCount('log') === 0) {
      warn(this.#log.masking(this.#config.secrets).mask(`${alias ?? 'renewal'}: ${explain(error, 'manager')}`));
    }
    this.#emit('failure', { alias, error });
  }

  #emit<Name extends keyof ManagerEvents>(name: Name, event: ManagerEvents[Name][0]): void {
    for (const listener of this.rawListeners<keyof ManagerEvents>(name)) {
      callListener(name, () => Reflect.apply(listener, this, [event]));
    }
  }
}

function checkTls(tls: SecureContextOptions): SecureContextOptions {
  try {
    createSecureContext(tls);
    return tls;
  } catch (cause) {
    throw new AcmeError('invalid-input', `options: tls: ${messageOf(cause)}`, { cause });
  }
}
