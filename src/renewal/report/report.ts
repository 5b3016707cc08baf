import type { Logger } from '../../base/context.ts';
import { type AcmeError, toAcmeError } from '../../base/errors.ts';
import type { Failure } from '../../monitoring/alerts.ts';
import type { Result } from '../result.ts';

/** How a run went. Whatever fails is logged as it is added. */
export class Report {
  readonly results: Result[] = [];
  /** Failures that belong to no one certificate. */
  readonly errors: AcmeError[] = [];
  /** A daemon's run did not begin, since another run holds the lock. That is no failure. */
  waitingFor: AcmeError | undefined;
  /** A daemon's run left certificates out, since its settings have changed. */
  isOutdated = false;
  readonly #log: Logger;

  constructor(log: Logger) {
    this.#log = log;
  }

  get hasFailed(): boolean {
    return this.errors.length > 0 || this.results.some(({ error }) => error);
  }

  add(result: Result): void {
    const { alias, error } = result;
    // A line that cannot be read has its place for an alias, and its message starts with that already.
    const log = error?.message.startsWith(`${alias}: `) ? this.#log : this.#log.about(alias);
    if (error && error.code !== 'aborted') log.error(log.describe(error));
    this.results.push(result);
  }

  readonly fail = (error: unknown): void => {
    this.#log.error(this.#log.describe(error));
    this.errors.push(toAcmeError(error));
  };
}

/** With the secrets masked, since this text may leave the machine. */
export function failuresOf(
  { errors, results }: { errors: readonly Error[]; results: readonly Result[] },
  log: Logger,
): Failure[] {
  return [
    ...errors.map((error) => ({ alias: null, error: log.describe(error) })),
    ...results.flatMap(({ alias, error }) => (error ? { alias, error: log.describe(error) } : [])),
  ];
}
