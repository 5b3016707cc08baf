// `before_order` and `after_order`: they stop a web server for the orders of a run, say, and start it again.

import { checksumOf } from '../../base/checksum.ts';
import { cached } from '../../base/concurrency.ts';
import { type Context, uninterruptible } from '../../base/context.ts';
import { AcmeError, toAcmeError } from '../../base/errors.ts';
import type { Hooks } from '../../hooks/hooks.ts';
import type { OwedCommand, RunLog } from '../../store/runs.ts';
import type { Result } from '../result.ts';
import type { OrderSettings } from '../settings.ts';

/** Where such commands are set: on a certificate, or on the config as a whole. */
interface Source {
  alias?: string;
  names?: readonly string[];
  settings: Pick<OrderSettings, 'beforeOrder' | 'afterOrder'>;
}

/** Each distinct command runs once, however many certificates have it. */
export class OrderCommands {
  readonly #shell: Pick<Hooks, 'runShell'>;
  readonly #runLog: Pick<RunLog, 'owedCommands' | 'saveOwedCommands'>;
  readonly #jobId: string;
  /** What earlier runs owed, before this one added to it. */
  #inherited: OwedCommand[] | undefined;
  readonly #begun = new Map<string, Promise<void>>();
  /** What this run owes. It is kept here too, so that a full disk does not leave a service stopped. */
  readonly #debts: OwedCommand[] = [];

  /** `jobId` tells what this job owes from what another one in the same folder does. */
  constructor(
    shell: Pick<Hooks, 'runShell'>,
    runLog: Pick<RunLog, 'owedCommands' | 'saveOwedCommands'>,
    jobId: string,
  ) {
    this.#shell = shell;
    this.#runLog = runLog;
    this.#jobId = jobId;
  }

  /** `after_order` is stored as owed first, so that if we are killed, the next run starts the service again. */
  async before({ alias = '', settings: { beforeOrder, afterOrder } }: Source, context: Context): Promise<void> {
    if (afterOrder) {
      this.#inherited ??= this.#runLog.owedCommands();
      await cached(this.#begun, `after ${afterOrder}`, () => {
        const debt = { checksum: checksumOf(afterOrder), call: this.#jobId, alias };
        this.#debts.push(debt);
        return this.#store((owed) => [...owed.filter(({ checksum }) => checksum !== debt.checksum), debt], context);
      });
    }
    if (beforeOrder) {
      await cached(this.#begun, `before ${beforeOrder}`, () =>
        this.#shell.runShell('before_order', beforeOrder, context),
      );
    }
  }

  /** The `after_order` commands that this run or an earlier one still has to run. */
  owed(sources: readonly Source[]): string[] {
    const debts = [...this.#runLog.owedCommands(), ...this.#debts];
    return [...new Set(debts.flatMap((debt) => this.#commandFor(debt, sources) ?? []))];
  }

  /**
   * Runs what this run or an earlier one owes, even after an interrupt, and returns the failures. A command that
   * fails stays owed. Only a command in today's settings is run, since the store may be another user's.
   */
  async after(sources: readonly Source[], context: Context, results: readonly Result[] = []): Promise<AcmeError[]> {
    const failures: AcmeError[] = [];
    for (const command of this.owed(sources)) {
      try {
        await this.#shell.runShell(
          'after_order',
          command,
          uninterruptible(context),
          this.#variablesFor(command, sources, results),
        );
        await this.#store((owed) => owed.filter((debt) => this.#commandFor(debt, sources) !== command), context);
      } catch (error) {
        failures.push(toAcmeError(error));
      }
    }
    return failures;
  }

  /** Throws, once, if an owed command has been taken out of the settings. It must be given all of a config's sources. */
  async forgetRemoved(sources: readonly Source[], context: Context): Promise<void> {
    const isRemoved = (debt: OwedCommand): boolean => debt.call === this.#jobId && !this.#commandFor(debt, sources);
    if (!this.#runLog.owedCommands().some(isRemoved)) return;
    await this.#store((owed) => owed.filter((debt) => !isRemoved(debt)), context);
    throw new AcmeError('hook-failed', 'an after_order command never passed, and is no longer in the settings', {
      hint: 'See whether a service that before_order stopped is running.',
    });
  }

  /**
   * What certbot gives a post hook. We do not know what an earlier run renewed, so a command that it left owed is told
   * of all certificates that have that command: a needless reload is better than a missed one.
   */
  #variablesFor(command: string, sources: readonly Source[], results: readonly Result[]): Record<string, string> {
    const inherited = this.#inherited ?? this.#runLog.owedCommands();
    const isLate = inherited.some((debt) => this.#commandFor(debt, sources) === command);
    const byAlias = new Map(results.map((result) => [result.alias, result]));
    const namesOf = (isChosen: (source: Source, result?: Result) => boolean): string =>
      sources
        .flatMap((source) => (isChosen(source, byAlias.get(source.alias ?? '')) ? (source.names ?? []) : []))
        .join(' ')
        // The kernel refuses to start a program with a variable of 128 KiB.
        .replace(/^(.{100000}\S*) .*/, '$1');
    return {
      RENEWED_DOMAINS: namesOf(
        ({ settings }, result) => result?.renewed || (isLate && settings.afterOrder === command),
      ),
      FAILED_DOMAINS: namesOf((_, result) => result?.error !== undefined && !result.renewed),
    };
  }

  /** Today's command for an owed one: the same, or else its certificate's, since the user may have corrected it. */
  #commandFor({ checksum, call, alias }: OwedCommand, sources: readonly Source[]): string | undefined {
    const same = sources.find(({ settings: { afterOrder } }) => afterOrder && checksumOf(afterOrder) === checksum);
    const corrected = call === this.#jobId ? sources.find((source) => source.alias === alias) : undefined;
    return (same ?? corrected)?.settings.afterOrder;
  }

  async #store(change: (owed: OwedCommand[]) => OwedCommand[], { log }: Context): Promise<void> {
    await this.#runLog.saveOwedCommands(change).catch((error: unknown) => log.warn(log.describe(error)));
  }
}
