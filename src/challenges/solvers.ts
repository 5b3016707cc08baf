import { rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import type { Ca } from '../acme/ca.ts';
import type { Proof, Solver } from '../acme/solver.ts';
import { cached, KeyedQueue } from '../base/concurrency.ts';
import type { Context } from '../base/context.ts';
import { throwIfAborted } from '../base/errors.ts';
import type { HttpClient } from '../net/http.ts';
import { withoutWildcard } from '../pki/names.ts';
import { memoryNotes } from '../store/memory-notes.ts';
import type { Notes } from '../store/store.ts';
import { CaCache } from './dns/ca-cache.ts';
import type { DnsProvider } from './dns/provider.ts';
import type { DnsSolver, DnsTools } from './dns/solver.ts';
import { httpNote, prepareWellKnown, wellKnownSolver } from './http.ts';
import { openListener } from './listeners.ts';
import { type Leftover, OpenChallenges } from './open-challenges.ts';
import { type ChallengeSettings, isDnsChallenge, wellKnownFor } from './settings.ts';

/** What one certificate's solver is chosen by, and the client that its DNS provider speaks through. */
export interface SolverChoice {
  settings: ChallengeSettings & { alpnDir: string; hookTimeout?: number };
  names?: readonly string[];
  ca: Pick<Ca, 'solvers'>;
  http: HttpClient;
  /** Write no notes of http-01 or tls-alpn-01, so that a probe leaves an unused store alone. */
  skipNotes?: boolean;
}

export interface SolverOptions {
  /** The DNS providers of plug-ins. */
  plugged: readonly DnsProvider[];
  /** What later runs and other hosts need to know. */
  notes: Notes;
  /** Where a provider may keep private files. */
  baseDir: string;
  env: NodeJS.ProcessEnv;
  /** Answers http-01 where the settings name neither a folder nor an address. */
  httpFallback?: Solver;
}

type Task<S, T> = (solver: S) => Promise<T>;

/** Picks each certificate's solver, and holds what the certificates of one run must share. */
export class Solvers {
  readonly slots = new KeyedQueue();
  readonly #options: SolverOptions;
  readonly #open: OpenChallenges;
  readonly #caCache: CaCache;
  readonly #dnsTools = new Map<ChallengeSettings, Promise<DnsTools>>();

  constructor(options: SolverOptions) {
    this.#options = options;
    this.#open = new OpenChallenges(options.notes);
    this.#caCache = new CaCache(options.notes);
  }

  /** A folder that is missing or a port that is taken fails here, before an order is spent on it. */
  async use<T>(choice: SolverChoice, context: Context, task: Task<Solver, T>): Promise<T> {
    const { challenge: type, separateChallenges } = choice.settings;
    const run: Task<Solver, T> = (solver) => task(separateChallenges ? { ...solver, slot: () => 'separate' } : solver);
    const custom = choice.ca.solvers?.find((solver) => solver.type === type);
    if (custom) return run(custom);
    if (isDnsChallenge(type)) return this.useDns(choice, context, run);
    const open = choice.skipNotes ? new OpenChallenges(memoryNotes()) : this.#open;
    return type === 'tls-alpn-01' ? this.#useAlpn(choice, open, run) : this.#useHttp(choice, open, run);
  }

  async useDns<T>(choice: SolverChoice, context: Context, task: Task<DnsSolver, T>): Promise<T> {
    const { createDnsTools, withDnsSolver } = await import('./dns/solver.ts');
    const { settings, http } = choice;
    const { plugged, notes, env, baseDir } = this.#options;
    const forProvider = {
      clock: context.clock,
      log: context.log,
      http,
      env,
      baseDir,
      hookTimeout: settings.hookTimeout,
    };
    const tools = await cached(this.#dnsTools, settings, () =>
      createDnsTools(settings, { plugged, notes, open: this.#open }, forProvider),
    );
    return withDnsSolver(settings, { ...tools, open: this.#open, caCache: this.#caCache }, context, task);
  }

  /** Takes down what a killed run left published. What fails is a warning, and is tried again by the next run. */
  async cleanUpLeftovers(choices: SolverChoice[], context: Context): Promise<void> {
    const warn = (error: unknown): never[] => {
      throwIfAborted(context.signal);
      context.log.warn(`could not clean up after an earlier run: ${context.log.describe(error)}`);
      return [];
    };
    for (const leftover of await this.#open.leftovers().catch(warn)) {
      await this.#removeLeftover(leftover, choices, context)
        .then((isDone) => (isDone ? this.#open.forget(leftover) : undefined))
        .catch(warn);
    }
  }

  /**
   * Returns whether the note can be deleted. Others may write to the store, so a note is acted on only if it names a
   * folder or a provider of today's settings.
   */
  async #removeLeftover(
    { published, isThisHost }: Leftover,
    choices: SolverChoice[],
    context: Context,
  ): Promise<boolean> {
    if (published.kind === 'dns') {
      const able = choices.filter(({ settings }) => settings.dnsProvider === published.provider);
      // Certificates can have different credentials for one provider.
      const choice = able.find(({ names }) => names?.map(withoutWildcard).includes(published.domain)) ?? able[0];
      const record = `the TXT value "${published.value}" that an earlier run left at ${published.name}`;
      if (choice) {
        await this.useDns(choice, context, (solver) => solver.removeLeftover(published));
        context.log.info(`removed ${record}`);
      } else if (isThisHost)
        context.log.warn(`${published.provider} is no longer set up, so remove ${record} yourself`);
      return choice !== undefined || isThisHost;
    }
    // Files are removed whichever host noted them, since a container gets a new host name at each start.
    if (published.kind === 'http-01') {
      const folders = choices.flatMap(({ settings }) => [
        settings.wellknown,
        ...Object.values(settings.wellknownByName ?? {}),
      ]);
      if (published.file && folders.includes(dirname(published.file))) await rm(published.file, { force: true });
      return true;
    }
    const { folder, domain } = published;
    if (folder && !domain.includes('/') && choices.some(({ settings }) => settings.alpnDir === folder)) {
      await (await import('./tls-alpn.ts')).removeAlpnFiles(folder, domain);
    }
    return true;
  }

  async #useHttp<T>({ settings, names = [] }: SolverChoice, open: OpenChallenges, task: Task<Solver, T>): Promise<T> {
    const { notes, httpFallback } = this.#options;
    if (settings.listen) {
      const { solver, close } = await openListener('http-01', settings.listen, notes);
      return task(open.withNotes(solver, httpNote)).finally(close);
    }
    const folders = new Set(
      names.length > 0 ? names.map((name) => wellKnownFor(name, settings)) : [settings.wellknown],
    );
    for (const folder of folders) if (folder) await prepareWellKnown(folder);
    const fileFor = ({ domain, token }: Proof): string | undefined => {
      const folder = wellKnownFor(domain, settings);
      return folder && join(folder, token);
    };
    // With neither a folder nor a fallback, the hook does the publishing.
    return task(open.withNotes(wellKnownSolver(fileFor, httpFallback), (proof) => httpNote(proof, fileFor(proof))));
  }

  async #useAlpn<T>(
    { settings: { listen, alpnDir } }: SolverChoice,
    open: OpenChallenges,
    task: Task<Solver, T>,
  ): Promise<T> {
    const { alpnFileSolver, alpnNote } = await import('./tls-alpn.ts');
    if (!listen) return task(open.withNotes(alpnFileSolver(alpnDir), (proof) => alpnNote(proof, alpnDir)));
    const { solver, close } = await openListener('tls-alpn-01', listen, this.#options.notes);
    return task(open.withNotes(solver, alpnNote)).finally(close);
  }
}
