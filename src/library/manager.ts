import { EventEmitter } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { resolve } from 'node:path';
import { createSecureContext, type SecureContext, type Server } from 'node:tls';
import { fileURLToPath } from 'node:url';
import { Semaphore } from '../base/concurrency.ts';
import { type Context, Logger } from '../base/context.ts';
import { AcmeError, invalidInput, libraryError, messageOf, throwIfAborted } from '../base/errors.ts';
import { sharedSignal, untilAborted } from '../base/signal.ts';
import { SECOND, systemClock } from '../base/time.ts';
import { guardProviders } from '../config/plugins.ts';
import type { Config } from '../config/yaml/tree.ts';
import type { CertificateFacts } from '../pki/certificate.ts';
import { normalizeName } from '../pki/names.ts';
import { Daemon } from '../renewal/scheduler/daemon.ts';
import type { WatchedSettings } from '../renewal/scheduler/watched-settings.ts';
import type { Configuration } from '../renewal/settings.ts';
import { openStore } from '../store/open.ts';
import type { Store } from '../store/store.ts';
import { ownHoldLifted } from '../store/transitions.ts';
import { check } from './arguments.ts';
import { CertificateCache, type Served } from './cache.ts';
import { callListener, warn } from './callbacks.ts';
import { ListedCertificates } from './listed.ts';
import { readSettings, type SettingsSource } from './manager-settings.ts';
import { OnDemandCertificates } from './on-demand.ts';
import { AttachedServers, ChallengeHandler } from './servers.ts';
import { RunOutcomes, statusOfName, statusOfPage } from './status.ts';
import type {
  Abortable,
  CertificateInService,
  CertificateStatus,
  ManagerEvents,
  ManagerOptions,
  Page,
} from './types.ts';

/** How often we look for files that another program has replaced. Polling also works on network and container volumes. */
const POLL_INTERVAL = 2 * SECOND;

/** Keeps a Node server's certificates renewed and in service, with the command's own store, lock and renewal path. */
export class CertificateManager extends EventEmitter<ManagerEvents> {
  readonly #log = new Logger({ audience: 'manager', write: (record) => this.#emit('log', record) });
  readonly #challenges = new ChallengeHandler({ get: (key) => this.#store.notes.get(key) });
  readonly #outcomes = new RunOutcomes((error, alias) => this.#fail(error, alias));
  readonly #reconfiguring = new Semaphore(1);
  /** The kinds of key that on-demand certificates have, or will have. */
  readonly #onDemandKinds = { rsa: false, ecdsa: false };
  readonly #servers: AttachedServers;
  readonly #listed: ListedCertificates;
  readonly #onDemand: OnDemandCertificates | undefined;
  readonly #daemon: Daemon;
  #source: SettingsSource;
  #store: Store;
  #running: { stop: AbortController; context: Context } | undefined;
  /** Ends the work with the current settings. */
  #session = new AbortController();
  /** Resolves when all work that was begun has ended. */
  #ended: Promise<unknown> = Promise.resolve();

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

  static async #create(
    origin: Pick<SettingsSource, 'file' | 'object'>,
    options: ManagerOptions,
  ): Promise<CertificateManager> {
    check('managerOptions', options);
    const { env = process.env, onDemand, signal, tls } = options;
    // The directory is kept so that a later `process.chdir` cannot move the store.
    const source = { ...guardProviders(options, 'options'), ...origin, env, onDemand, cwd: process.cwd() };
    try {
      createSecureContext(tls);
    } catch (cause) {
      throw new AcmeError('invalid-input', `options: tls: ${messageOf(cause)}`, { cause });
    }
    return new CertificateManager(source, await untilAborted(signal, () => readSettings(source)), { ...tls });
  }

  private constructor(source: SettingsSource, settings: WatchedSettings, tls: NonNullable<ManagerOptions['tls']>) {
    super();
    if (!settings) throw invalidInput('use CertificateManager.fromFile or CertificateManager.fromSettings');
    const [cache, httpFallback] = [new CertificateCache(tls, this.#log), this.#challenges.responder];
    const onCertificate = (alias: string, facts: CertificateFacts): void => {
      this.#updateServers(this.#listed.has(alias) ? undefined : facts.keyType);
      this.#emit('certificate', inService({ alias, facts }));
    };
    this.#source = source;
    this.#store = openStore(settings.config.settings, {});
    this.#challenges.configure(settings.config);
    this.#servers = new AttachedServers(tls, this.#log);
    this.#listed = new ListedCertificates(cache, onCertificate);
    this.#onDemand =
      source.onDemand &&
      new OnDemandCertificates(cache, {
        onDemand: source.onDemand,
        httpFallback,
        isListed: (name) => this.#listed.covers(name),
        onCertificate,
        onFailure: (error, alias) => this.#fail(error, alias),
      });
    this.#daemon = new Daemon(settings, {
      httpFallback,
      onConfiguration: (config) => this.#running && this.#beginSession(config, this.#running.context),
      onResult: (result) => {
        void this.#listed.refresh(result.alias);
        this.#outcomes.add(result);
      },
      onRun: (report, nextAt) => {
        this.#poll();
        this.#outcomes.end(report);
        this.#emit('idle', { nextRun: new Date(nextAt) });
      },
    });
  }

  /** For the `SNICallback` option of `https.createServer`. With nothing in service, the server's own certificate stays. */
  readonly sniCallback = (serverName: string, done: (error: Error | null, context?: SecureContext) => void): void => {
    const name = serverName.toLowerCase().replace(/\.$/, '');
    const found = this.#listed.find(name) ?? this.#onDemand?.find(name);
    const answer = (served: Served | undefined): void => done(null, (served ?? this.#listed.default)?.context);
    if (found instanceof Promise) void found.then(answer);
    else answer(found);
  };

  /** Answers http-01 for any process that shares the store. Other requests go to `next`, or get a 404. */
  readonly handleRequest = (request: IncomingMessage, response: ServerResponse, next?: () => void): void =>
    this.#challenges.handle(request, response, next);

  /** Keeps the default certificate on a server, for clients that send no name: Node skips `sniCallback` for those. */
  attach(server: Server): void {
    check('server', server, 'server');
    this.#servers.add(server);
  }

  /** Puts the stored certificates into service, and resolves. Renewing goes on until `stop()`, or until the signal. */
  async start(options: Abortable = {}): Promise<void> {
    check('abortable', options);
    throwIfAborted(options.signal);
    if (this.#running) return;
    const stop = new AbortController();
    const context = { clock: systemClock, log: this.#log, signal: sharedSignal(stop.signal) };
    if (options.signal) sharedSignal(options.signal).addEventListener('abort', () => void this.stop(), context);
    this.#running = { stop, context };
    this.#track(this.#daemon.run(context));
    this.#beginSession(this.#daemon.settings.config, context);
  }

  /**
   * Resolves once a name has a certificate in service, which it orders if need be. `retry` lifts our own pause after a
   * failure, but not the CA's or the order budget. The signal ends only the waiting.
   */
  async ensure(name: string, options: Abortable & { retry?: boolean | undefined } = {}): Promise<CertificateInService> {
    check('name', name, 'name');
    check('ensureOptions', options);
    return untilAborted(options.signal, () => this.#ensure(normalizeName(name), options.retry)).then(
      inService,
      rethrow,
    );
  }

  /** Stops serving and renewing an on-demand name, and archives its files. It comes back if `allow` still says yes. */
  async remove(name: string): Promise<void> {
    check('name', name, 'name');
    if (!this.#running) throw notRunning();
    if (!this.#onDemand) throw invalidInput('only on-demand names can be removed', 'Take others out of the settings.');
    return this.#onDemand.remove(name).catch(rethrow);
  }

  /** Where the certificates for one name stand, or else the listed ones and a page of those on demand. */
  async status(which: string | Page = {}): Promise<CertificateStatus[]> {
    check('statusOf', which);
    const [{ config }, store] = [this.#daemon.settings, this.#onDemand && this.#store];
    return (typeof which === 'string' ? statusOfName(which, config, store) : statusOfPage(which, config, store)).catch(
      rethrow,
    );
  }

  /**
   * Takes new settings, or reads the same source again. During a run it waits its turn.
   * Resolves when they are in force; if they are wrong, or the signal fires first, it rejects and the old ones stay.
   */
  async reconfigure(settings?: Config, options: Abortable = {}): Promise<void> {
    if (settings !== undefined) check('settings', settings, 'settings');
    check('abortable', options);
    const change = async (): Promise<void> => {
      throwIfAborted(options.signal);
      const source = settings ? { ...this.#source, file: undefined, object: settings } : this.#source;
      await this.#daemon.reconfigure(await readSettings(source), options.signal);
      this.#source = source;
    };
    return untilAborted(options.signal, () => this.#reconfiguring.run(change));
  }

  /** Ends the orders in progress, and resolves when their challenges are cleaned up. What is in service stays so. */
  async stop(): Promise<void> {
    this.#running?.stop.abort();
    this.#running = undefined;
    this.#session.abort();
    await this.#ended;
  }

  async #ensure(name: string, retry = false): Promise<Served> {
    if (!this.#running) throw notRunning();
    const [aliases, { signal }] = [this.#listed.aliasesFor(name), this.#running.context];
    if (aliases.length === 0) {
      if (this.#onDemand) return this.#onDemand.ensure(name, retry ? 'retry' : undefined);
      throw invalidInput(`no certificate in the settings is for ${name}`, 'List it, or pass the option onDemand.');
    }
    if (retry) await untilAborted(signal, () => this.#daemon.betweenRuns(() => this.#liftHolds(aliases)));
    const before = await this.#listed.findValid(name);
    if (before) return before;
    // A listed certificate is ordered by a run.
    const error = await untilAborted(signal, () => this.#outcomes.failureOf(aliases));
    const after = await this.#listed.findValid(name);
    if (after) return after;
    throw error ?? invalidInput(`the certificate ${aliases[0]} does not serve ${name}`);
  }

  async #liftHolds(aliases: string[]): Promise<void> {
    for (const alias of aliases) await this.#store.updateState(alias, ownHoldLifted);
    this.#outcomes.reset();
  }

  /** Serves with these settings, and keeps in step with their store, until `stop` or the next call. */
  #beginSession(config: Configuration, outer: Context): void {
    for (const warning of config.warnings) {
      // One may say that a variable in the environment has sent us to another CA.
      if (this.listenerCount('log') === 0) warn(warning);
      this.#log.warn(warning);
    }
    this.#session.abort();
    this.#session = new AbortController();
    const [store, signal] = [openStore(config.settings, {}), sharedSignal(this.#session.signal)];
    const context = { ...outer, log: this.#log.masking(config.secrets), signal };
    const poller = setInterval(() => this.#poll(), POLL_INTERVAL);
    const work = [
      store.watch((alias) => void (this.#listed.has(alias) ? this.#listed : this.#onDemand)?.changed(alias), context),
      this.#onDemand?.run(config, store, context),
      new Promise((resolve) => signal.addEventListener('abort', resolve)).then(() => clearInterval(poller)),
    ];
    this.#track(Promise.all(work).then(() => store.close()));
    this.#store = store;
    this.#outcomes.reset();
    this.#challenges.configure(config);
    this.#updateServers(this.#onDemand && config.settings.keyAlgo);
    this.#listed.configure(config, store);
    this.#updateServers();
  }

  #track(work: Promise<void>): void {
    this.#ended = Promise.all([this.#ended, work.catch((error: unknown) => this.#fail(error))]).then(() => {});
  }

  #poll(): void {
    this.#listed.poll();
    this.#updateServers();
  }

  #updateServers(onDemandKeyType?: string): void {
    const [listed, onDemand] = [this.#listed.keyKinds, this.#onDemandKinds];
    if (onDemandKeyType) onDemand[onDemandKeyType.startsWith('rsa') ? 'rsa' : 'ecdsa'] = true;
    const wanted = this.#listed.default;
    this.#servers.show(wanted, !!wanted && (listed.rsa || onDemand.rsa) && (listed.ecdsa || onDemand.ecdsa));
  }

  #fail(thrown: unknown, alias?: string): void {
    const [error, log] = [libraryError(thrown), this.#log.masking(this.#daemon.settings.config.secrets)];
    if (error.code === 'aborted') return;
    // With nobody listening, the first sign of it would be an expired certificate.
    if (this.listenerCount('failure') + this.listenerCount('log') === 0)
      warn(`${alias ?? 'renewal'}: ${log.describe(error)}`);
    const stack = error.stack && log.mask(error.stack);
    this.#emit('failure', { alias, error: Object.assign(error, { message: log.mask(error.message), stack }) });
  }

  #emit<Name extends keyof ManagerEvents>(name: Name, event: ManagerEvents[Name][0]): void {
    for (const listener of this.rawListeners<keyof ManagerEvents>(name)) {
      callListener(name, () => Reflect.apply(listener, this, [event]));
    }
  }
}

function inService({ alias, facts }: Pick<Served, 'alias' | 'facts'>): CertificateInService {
  return { alias, names: [...facts.names], notAfter: new Date(facts.notAfter) };
}

function notRunning(): AcmeError {
  return invalidInput('the manager is not running', 'Call start first.');
}

function rethrow(error: unknown): never {
  throw libraryError(error);
}
