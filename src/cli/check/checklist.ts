import type { Context } from '../../base/context.ts';
import { codeOf, explain } from '../../base/errors.ts';

/** Says how each check went, once, and lets none stop the next. */
export class Checklist {
  problems = 0;
  readonly #context: Context;
  readonly #said = new Set<string>();

  constructor(context: Context) {
    this.#context = context;
  }

  /** A check passes by returning what it found, if that is worth a line, and fails by throwing. */
  async check(subject: string, look: () => Promise<string | undefined> | string | undefined): Promise<boolean> {
    try {
      const finding = await look();
      if (finding && this.#isNew(`${subject}: ${finding}`)) this.#context.log.done(`ok: ${subject}: ${finding}`);
      return true;
    } catch (error) {
      if (codeOf(error) === 'aborted') throw error;
      this.fail(subject, error);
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
    if (this.#isNew(`${subject}: ${text}`)) this.#context.log.warn(`${subject}: ${text}`);
  }

  #isNew(line: string): boolean {
    return !this.#said.has(line) && Boolean(this.#said.add(line));
  }
}
