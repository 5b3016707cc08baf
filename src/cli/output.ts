import type { LogRecord, LogSink } from '../base/context.ts';
import { printable } from '../base/text.ts';
import { SECOND } from '../base/time.ts';
import { type Descriptor, isTerminal, painterFor, write } from './streams.ts';

export interface OutputOptions {
  quiet: boolean;
  verbose: boolean;
  /** Where steps and results go. Problems always go to standard error. */
  steps: Descriptor;
}

function isShown({ level }: LogRecord, { quiet, verbose }: OutputOptions): boolean {
  return level === 'debug' ? verbose : level !== 'info' || !quiet;
}

function descriptorFor({ level }: LogRecord, { steps }: OutputOptions): Descriptor {
  return level === 'warn' || level === 'error' ? 2 : steps;
}

export async function jsonOutput(options: OutputOptions): Promise<LogSink> {
  const { pino } = await import('pino');
  const loggerFor = (descriptor: Descriptor): ReturnType<typeof pino<never>> =>
    pino({ level: 'debug' }, { write: (line) => write(descriptor, line) });
  const loggers = { 1: loggerFor(1), 2: loggerFor(2) };
  return {
    write(record) {
      const { level, message, alias } = record;
      if (isShown(record, options)) loggers[descriptorFor(record, options)][level]({ alias }, '%s', message);
    },
  };
}

/** Plain lines; on a terminal also colour, and a last line that shows what we are waiting for. */
export class TextOutput implements LogSink {
  readonly #options: OutputOptions;
  readonly #paint = { 1: painterFor(1), 2: painterFor(2) };
  readonly #isLive: boolean;
  readonly #activities = new Set<{ text: string; until?: number }>();
  #ticker: NodeJS.Timeout | undefined;
  #yielded = 0;
  #isDrawn = false;

  constructor(options: OutputOptions) {
    this.#options = options;
    this.#isLive = !options.quiet && isTerminal(options.steps);
  }

  write(record: LogRecord): void {
    if (!isShown(record, this.#options)) return;
    const descriptor = descriptorFor(record, this.#options);
    const paint = this.#paint[descriptor];
    const { level, alias, done } = record;
    const label = level === 'error' ? paint('red', 'error: ') : level === 'warn' ? paint('yellow', 'warning: ') : '';
    const message = printable(record.message);
    const text = done ? paint('green', message) : level === 'debug' ? paint('dim', message) : message;
    this.#erase();
    write(descriptor, `${label}${alias ? paint('bold', `${printable(alias)}: `) : ''}${text}\n`);
    this.#draw();
  }

  show(text: string, until?: number): () => void {
    if (!this.#isLive) return () => {};
    const activity = { text, until };
    this.#activities.add(activity);
    this.#ticker ??= setInterval(() => this.#draw(), SECOND / 4).unref();
    return () => {
      this.#activities.delete(activity);
      this.#draw();
    };
  }

  yieldTerminal(): () => void {
    this.#yielded++;
    this.#erase();
    return () => void this.#yielded--;
  }

  #draw(): void {
    this.#erase();
    if (this.#activities.size === 0 || this.#yielded > 0) return;
    const parts = [...this.#activities]
      .slice(0, 3)
      .map(({ text, until }) =>
        until === undefined ? text : `[${Math.max(0, Math.ceil((until - Date.now()) / SECOND))} s] ${text}`,
      );
    const { steps } = this.#options;
    const width = ((steps === 1 ? process.stdout : process.stderr).columns || 80) - 1;
    write(steps, this.#paint[steps]('dim', printable(parts.join('; ')).slice(0, width)));
    this.#isDrawn = true;
  }

  #erase(): void {
    if (this.#isDrawn) write(this.#options.steps, '\r\x1b[K');
    this.#isDrawn = false;
  }
}
