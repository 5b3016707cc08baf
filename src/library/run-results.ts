import type { AcmeError } from '../base/errors.ts';
import type { Report } from '../renewal/report/report.ts';
import type { Result } from '../renewal/result.ts';

/** Another run holds the lock, and is doing our work. One that is stuck comes without a `retryAt`. */
export function isHealthyHolder({ code, retryAt }: AcmeError): boolean {
  return code === 'locked' && retryAt !== undefined;
}

/** Passes on each failure of a manager's runs once, and knows how each listed certificate last fared. */
export class RunResults {
  readonly #onFailure: (error: AcmeError, alias?: string) => void;
  readonly #outcomes = new Map<string, AcmeError | undefined>();
  /** Of the last run, if it had its turn. */
  #errors: readonly AcmeError[] | undefined;
  #waiting: (() => void)[] = [];

  constructor(onFailure: (error: AcmeError, alias?: string) => void) {
    this.#onFailure = onFailure;
  }

  /** New settings are in force. */
  begin(): void {
    this.#outcomes.clear();
    this.#errors = undefined;
  }

  add({ alias, error }: Result): void {
    this.#outcomes.set(alias, error);
    if (error) this.#onFailure(error, alias);
    this.#notify();
  }

  end({ results, errors }: Pick<Report, 'results' | 'errors'>): void {
    // The reload command fails after its certificates' results are out.
    for (const result of results) if (result.error !== this.#outcomes.get(result.alias)) this.add(result);
    if (errors.some(isHealthyHolder)) return;
    for (const error of errors) this.#onFailure(error);
    this.#errors = errors;
    this.#notify();
  }

  /** Waits until a run has handled these certificates, or has ended without. */
  async failureOf(aliases: readonly string[]): Promise<AcmeError | undefined> {
    while (!this.#errors && !aliases.every((alias) => this.#outcomes.has(alias))) {
      await new Promise<void>((resolve) => this.#waiting.push(resolve));
    }
    return aliases.map((alias) => this.#outcomes.get(alias)).find(Boolean) ?? this.#errors?.[0];
  }

  #notify(): void {
    for (const resolve of this.#waiting.splice(0)) resolve();
  }
}
