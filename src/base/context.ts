import { type Advice, type Audience, withAdvice } from './advice.ts';
import { explain } from './errors.ts';
import { maskerFor, SHORTEST_SECRET } from './secrets.ts';
import type { Clock } from './time.ts';

export type Level = 'debug' | 'info' | 'warn' | 'error';

export interface LogRecord {
  level: Level;
  message: string;
  /** The certificate it is about. */
  alias?: string;
  /** Marks a result, as opposed to a step towards one. */
  done?: boolean;
}

/** Where records go: the terminal, pino, or a library user's listener. */
export interface LogSink {
  /** Whom advice is worded for; by default the command's user. */
  audience?: Audience;
  write(record: LogRecord): void;
  /** Shows a passing state, with a countdown if `until` is given, until the returned function is called. */
  show?(text: string, until?: number): () => void;
  /** Leaves the terminal to a child process until the returned function is called. */
  yieldTerminal?(): () => void;
}

/** Secrets are masked here, so no sink can print one. */
export class Logger {
  readonly #sink: LogSink;
  readonly #secrets: readonly string[];
  readonly #alias: string | undefined;
  /** Also for text that leaves by another way: stored state, hooks, notifications. */
  readonly mask: (text: string) => string;

  constructor(
    sink: LogSink = { write: () => {} },
    secrets: readonly string[] = [],
    alias?: string,
    mask = maskerFor(secrets),
  ) {
    this.#sink = sink;
    this.#secrets = secrets;
    this.#alias = alias;
    this.mask = mask;
  }

  about(alias: string): Logger {
    return new Logger(this.#sink, this.#secrets, alias, this.mask);
  }

  masking(secrets: readonly string[]): Logger {
    const more = secrets.filter(({ length }) => length >= SHORTEST_SECRET);
    return new Logger(this.#sink, [...new Set([...this.#secrets, ...more])], this.#alias);
  }

  /** An error and its advice, as text that may be stored or passed on. */
  describe(error: unknown): string {
    return this.mask(explain(error, this.#sink.audience));
  }

  /** Any other message and its advice, likewise. */
  advise(message: string, advice: Advice): string {
    return this.mask(withAdvice(message, advice, this.#sink.audience ?? 'command'));
  }

  debug(message: string): void {
    this.#write('debug', message);
  }

  info(message: string): void {
    this.#write('info', message);
  }

  done(message: string): void {
    this.#write('info', message, true);
  }

  warn(message: string): void {
    this.#write('warn', message);
  }

  error(message: string): void {
    this.#write('error', message);
  }

  show(text: string, until?: number): () => void {
    return this.#sink.show?.(this.mask(this.#alias ? `${this.#alias}: ${text}` : text), until) ?? (() => {});
  }

  yieldTerminal(): () => void {
    return this.#sink.yieldTerminal?.() ?? (() => {});
  }

  #write(level: Level, message: string, done?: true): void {
    this.#sink.write({ level, message: this.mask(message), alias: this.#alias, done });
  }
}

/** What every step that waits or reports is handed. */
export interface Context {
  clock: Clock;
  log: Logger;
  signal?: AbortSignal;
}

/** For the work on one certificate: its alias heads every line. */
export function about(context: Context, alias: string): Context {
  return { ...context, log: context.log.about(alias) };
}

/** For work that must happen even after an interrupt, such as cleaning up. */
export function uninterruptible({ clock, log }: Context): Context {
  return { clock, log };
}

/** A pause long enough that the user should be told why. */
export async function pause({ clock, log, signal }: Context, duration: number, reason: string): Promise<void> {
  log.info(`waiting ${Math.ceil(duration / 1000)} s ${reason}`);
  const hide = log.show(`waiting ${reason}`, clock.now() + duration);
  await clock.sleep(duration, signal).finally(hide);
}
