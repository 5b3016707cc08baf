import type { Context } from '../base/context.ts';
import { AcmeError, codeOf, explain, invalidInput, toAcmeError } from '../base/errors.ts';
import { plural } from '../base/time.ts';
import type { Finding } from '../challenges/diagnosis/evidence.ts';

/** Prints and counts the result of each check. A repeated line is printed once, and a failure stops no later check. */
export class Checklist {
  problems = 0;
  #warnings = 0;
  #toDos = 0;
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

  /** For a gap that may be closed in a way that we cannot see, such as a schedule on another machine. */
  toDo(subject: string, text: string): void {
    if (!this.#isNew(`${subject}: ${text}`)) return;
    this.#toDos++;
    this.#context.log.info(`to do: ${subject}: ${text}`);
  }

  /** Reports a row of the table of causes, or else `ok`. Returns false for a problem. */
  async report(subject: string, finding: Finding | undefined, ok?: string): Promise<boolean> {
    if (!finding) return this.check(subject, () => ok);
    if (finding.isWarning) this.warn(subject, this.#context.log.advise(finding.cause, finding.fix));
    else this.fail(subject, invalidInput(finding.cause, finding.fix));
    return finding.isWarning === true;
  }

  summarize(): void {
    const { log } = this.#context;
    const left = [
      this.#warnings > 0 && plural(this.#warnings, 'warning'),
      this.#toDos > 0 && `${plural(this.#toDos, 'thing')} to do`,
    ].filter(Boolean);
    if (this.problems > 0) log.error(`found ${plural(this.problems, 'problem')}`);
    else if (left.length > 0) log.done(`found no problem, and ${left.join(' and ')}`);
    else log.done('everything checks out');
  }

  #isNew(line: string): boolean {
    return !this.#said.has(line) && Boolean(this.#said.add(line));
  }
}
