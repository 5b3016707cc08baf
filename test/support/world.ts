// The real run, store and daemon in this process, against the embedded CA, on a clock that takes no time.
import { setMaxListeners } from 'node:events';
import { rmSync } from 'node:fs';
import { type Context, Logger, type LogRecord } from '../../src/base/context.ts';
import { throwIfAborted } from '../../src/base/errors.ts';
import { loadConfiguration } from '../../src/config/load.ts';
import type { Report } from '../../src/renewal/report/report.ts';
import { type RenewOptions, renew } from '../../src/renewal/run/run.ts';
import { Daemon } from '../../src/renewal/scheduler/daemon.ts';
import { WatchedSettings } from '../../src/renewal/scheduler/watched-settings.ts';
import type { TestCa, TestCaOptions } from '../../src/testing/index.ts';
import { noDns, preload, startCa } from './fault-site.ts';
import { memoryFolder } from './memory-folder.ts';
import { startService } from './servers.ts';
import { Workspace } from './workspace.ts';

/** It works through files, so that it behaves the same in this process and in the built command. */
const HOOK = `import { appendFileSync, existsSync, renameSync } from 'node:fs';
const at = (name) => new URL(name, import.meta.url);
const note = (event, detail) => appendFileSync(at('calls'), JSON.stringify({ event, ...detail }) + '\\n');
export function deployCert({ alias, keyFile }) {
  note('deploy', { alias });
  if (existsSync(at('hook-moves-key')) && existsSync(keyFile)) renameSync(keyFile, at('moved.key'));
  if (existsSync(at('hook-fails'))) throw new Error('the service did not start');
}
export const unchangedCert = ({ alias }) => note('unchanged', { alias });
export const exit = ({ error }) => note('exit', { error });
`;

export class World extends Workspace {
  /** The true time, which is the CA's. */
  now = Date.now();
  /** How far this machine's clock is ahead of it. */
  skew = 0;
  ca!: TestCa;
  readonly alerts: { time: number; event: string; text: string; failures: { alias: string | null }[] }[] = [];
  readonly heartbeats: number[] = [];
  readonly log: LogRecord[] = [];
  readonly #calls: { event: string; alias?: string; error?: string }[] = [];
  #base: object = {};
  #events: { time: number; act: () => unknown }[] = [];

  static async start(settings: object = {}, options: TestCaOptions = {}): Promise<World> {
    const world = new World(memoryFolder());
    world.ca = await world.startCa(options);
    const inbox = await startService(({ path, body }) => {
      if (path === '/heartbeat') world.heartbeats.push(world.now);
      else world.alerts.push({ time: world.now, ...JSON.parse(body) });
      return {};
    });
    world.#base = {
      ca: world.ca.directoryUrl,
      accept_terms: true,
      dns: noDns(world.ca),
      wellknown: world.mkdir('www'),
      hook: './hook.mjs',
      notify_url: `${inbox.url}/alerts`,
      heartbeat_url: `${inbox.url}/heartbeat`,
      metrics_file: 'acme.prom',
    };
    return world.write({ 'hook.mjs': HOOK, calls: '', 'domains.txt': 'a.test\n' }).set(settings);
  }

  startCa(options: TestCaOptions = {}) {
    return startCa({ reuseAuthorizations: false, ...options, now: () => this.now });
  }

  /** Writes a config with these settings on top of the usual ones. JSON is YAML too. */
  set(settings: object, file = 'config.yaml'): this {
    return this.write({ [file]: JSON.stringify({ ...this.#base, ...settings }) });
  }

  /** Each of these returns the function that ends it. */
  readonly faults = {
    noNetwork: (ca = this.ca) => ca.inject('*', { times: Infinity, drop: 'request' }),
    maintenance: (status = 503) =>
      this.ca.inject('newOrder', {
        times: Infinity,
        problem: { type: 'serverInternal', status, retryAfter: 3600 },
      }),
    deadNames: (isDead: (name: string) => boolean, type = 'connection') =>
      this.ca.inject('validation', {
        times: Infinity,
        problem: { type },
        when: ({ url }) =>
          this.ca.authorizations.some(
            ({ name, challenges }) => isDead(name) && challenges.some((each) => each.url === url),
          ),
      }),
    hookFails: () => this.#whileFile('hook-fails'),
    hookMovesKey: () => this.#whileFile('hook-moves-key'),
  };

  at(time: number, act: () => unknown): void {
    this.#events.push({ time, act });
    this.#events.sort((a, b) => a.time - b.time);
  }

  /** Repeats an act until the returned function is called. */
  every(interval: number, act: () => unknown) {
    let isOver = false;
    const next = async () => {
      if (isOver) return;
      await act();
      this.at(this.now + interval, next);
    };
    this.at(this.now, next);
    return () => {
      isOver = true;
    };
  }

  /** Lets time pass, with whatever was arranged for it. */
  async pass(duration: number): Promise<this> {
    const end = this.now + duration;
    for (let event = this.#events[0]; event && event.time <= end; event = this.#events[0]) {
      this.#events.shift();
      this.now = Math.max(this.now, event.time);
      await event.act();
    }
    this.now = Math.max(this.now, end);
    return this;
  }

  async renew(options: RenewOptions = {}, file = 'config.yaml'): Promise<Report> {
    return renew(await this.#load(file), options, this.#context());
  }

  /** The built command, killed before its write with this number. */
  killedRun(step: number) {
    const preloads = [preload('shift-clock.cjs'), preload('break-disk.cjs')].join(' ');
    const env = { CLOCK_SHIFT: `${this.now + this.skew - Date.now()}`, BREAK_AT: `${step}`, BREAK_HOW: 'kill' };
    return this.acme(['renew'], { env: { NODE_OPTIONS: preloads, ...env } });
  }

  /** Time passes while the daemon sleeps. Returns its reports. */
  async runDaemon(duration: number, onRun: (report: Report) => void = () => {}): Promise<Report[]> {
    const [end, stop, reports] = [this.now + duration, new AbortController(), [] as Report[]];
    setMaxListeners(0, stop.signal);
    const context = this.#context(stop.signal);
    const { sleep } = context.clock;
    context.clock.sleep = async (length, signal) => {
      // Within a run, everything waits on the daemon's own signal.
      if (signal === stop.signal || signal === undefined) return sleep(length, signal);
      await this.pass(length);
      if (this.now >= end) stop.abort();
    };
    const record = (report: Report) => {
      reports.push(report);
      onRun(report);
    };
    await new Daemon(await WatchedSettings.read(() => this.#load('config.yaml')), { onRun: record }).run(context);
    return reports;
  }

  calls(event: string) {
    for (const line of this.read('calls').split('\n')) if (line) this.#calls.push(JSON.parse(line));
    this.write({ calls: '' });
    return this.#calls.filter((call) => call.event === event);
  }

  /** The CA's record of what is live. */
  live(alias = 'a.test', ca = this.ca) {
    const fullchain = this.exists(`certs/${alias}/fullchain.pem`) && this.read(`certs/${alias}/fullchain.pem`);
    return ca.certificates.find((certificate) => certificate.fullchain === fullchain);
  }

  #whileFile(name: string) {
    this.write({ [name]: '' });
    return () => rmSync(this.path(name), { force: true });
  }

  #load(file: string) {
    return loadConfiguration({
      need: 'renewal',
      file,
      env: { PATH: process.env.PATH },
      cwd: this.folder,
      program: 'acme',
    });
  }

  #context(signal?: AbortSignal): Context {
    const sleep = async (duration: number, until?: AbortSignal) => {
      throwIfAborted(until);
      this.now += duration;
    };
    return {
      clock: { now: () => this.now + this.skew, sleep },
      log: new Logger({ write: (record) => this.log.push(record) }),
      signal,
    };
  }
}

/** The errors of a run, as text. */
export const errorsOf = ({ errors, results }: Report) =>
  [...errors, ...results.flatMap(({ error }) => error ?? [])]
    .map(({ message, hint }) => `${message} ${hint}`)
    .join('\n');

/** The most of these times that fall in any one window. */
export const mostWithin = (window: number, times: number[]) =>
  Math.max(0, ...times.map((from) => times.filter((time) => time >= from && time < from + window).length));
