import type { Context } from '../base/context.ts';
import { AcmeError, codeOf, explain, toAcmeError } from '../base/errors.ts';
import { plural } from '../base/time.ts';

/** Prints and counts the result of each check. A repeated line is printed once, and a failure stops no later check. */
export class Checklist {
  problems = 0;
  #warnings = 0;
  readonly #context: Context;
  readonly #said = new Set<string>();

  constructor(context: Context) {
    this.#context = context;
  }

  /**
   * A check passes by returning what it found, if that is worth a line, and fails by throwing.
   * `fix` is the advice for an error that brings none.
   */
  async check(
    subject: string,
    look: () => Promise<string | undefined> | string | undefined,
    fix?: string,
  ): Promise<boolean> {
    try {
      const finding = await look();
      if (finding && this.#isNew(`${subject}: ${finding}`)) this.#context.log.done(`ok: ${subject}: ${finding}`);
      return true;
    } catch (error) {
      if (codeOf(error) === 'aborted') throw error;
      const { code, message, hint = fix } = toAcmeError(error);
      this.fail(subject, new AcmeError(code, message, { hint }));
      return false;
    }
  }

  fail(subject: string, error: unknown): void {
    const line = `${subject}: ${explain(error)}`;
    if (!this.#isNew(line)) return;
    this.problems++;
    this.#context.log.error(line);
  }

  warn(subject: string, text: string): void {
    if (!this.#isNew(`${subject}: ${text}`)) return;
    this.#warnings++;
    this.#context.log.warn(`${subject}: ${text}`);
  }

  summarize(): void {
    const { log } = this.#context;
    if (this.problems > 0) log.error(`found ${plural(this.problems, 'problem')}`);
    else if (this.#warnings > 0) log.done(`found no problem, and ${plural(this.#warnings, 'warning')}`);
    else log.done('everything checks out');
  }

  #isNew(line: string): boolean {
    return !this.#said.has(line) && Boolean(this.#said.add(line));
  }
}
