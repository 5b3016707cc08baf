// `before_order` and `after_order`: they stop a web server for the orders of a run, say, and start it again.

import { checksumOf } from '../../base/checksum.ts';
import { cached } from '../../base/concurrency.ts';
import { type Context, uninterruptible } from '../../base/context.ts';
import { AcmeError, toAcmeError } from '../../base/errors.ts';
import type { Hooks } from '../../hooks/hooks.ts';
import type { OwedCommand, RunLog } from '../../store/runs.ts';
import type { Result } from '../result.ts';
import type { OrderSettings } from '../settings.ts';

/** A certificate, or the config as a whole. */
interface Holder {
  alias?: string;
  names?: readonly string[];
  settings: Pick<OrderSettings, 'beforeOrder' | 'afterOrder'>;
}

/** Each distinct command runs once, however many certificates have it. */
export class OrderCommands {
  readonly #shell: Pick<Hooks, 'runShell'>;
  readonly #log: Pick<RunLog, 'owedCommands' | 'saveOwedCommands'>;
  readonly #call: string;
  /** What earlier runs owed, before this one added to it. */
  #inherited: OwedCommand[] | undefined;
  readonly #begun = new Map<string, Promise<void>>();
  /** This run's, which stand even if they could not be stored. */
  readonly #debts: OwedCommand[] = [];

  /** `call` tells our debts from those of another job that shares the folder. */
  constructor(shell: Pick<Hooks, 'runShell'>, log: Pick<RunLog, 'owedCommands' | 'saveOwedCommands'>, call: string) {
    this.#shell = shell;
    this.#log = log;
    this.#call = call;
  }

  /** The debt is stored first, so that the run after a kill pays it. */
  async before({ alias = '', settings: { beforeOrder, afterOrder } }: Holder, context: Context): Promise<void> {
    if (afterOrder) {
      this.#inherited ??= this.#log.owedCommands();
      await cached(this.#begun, `after ${afterOrder}`, () => {
        const debt = { checksum: checksumOf(afterOrder), call: this.#call, alias };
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

  /** Those of these `after_order` commands that this run or an earlier one has yet to see through. */
  owed(holders: readonly Holder[]): string[] {
    const debts = [...this.#log.owedCommands(), ...this.#debts];
    return [...new Set(debts.flatMap((debt) => this.#commandFor(debt, holders) ?? []))];
  }

  /**
   * Runs what this run or an earlier one owes, even after an interrupt, and returns the failures. A command that
   * fails stays owed. Only a command in today's settings is run, since the store may be another user's.
   */
  async after(holders: readonly Holder[], context: Context, results: readonly Result[] = []): Promise<AcmeError[]> {
    const failures: AcmeError[] = [];
    for (const command of this.owed(holders)) {
      try {
        await this.#shell.runShell(
          'after_order',
          command,
          uninterruptible(context),
          this.#variablesFor(command, holders, results),
        );
        await this.#store((owed) => owed.filter((debt) => this.#commandFor(debt, holders) !== command), context);
      } catch (error) {
        failures.push(toAcmeError(error));
      }
    }
    return failures;
  }

  /** Given all of a config's holders, throws once if it owes a command that none of them has any more. */
  async writeOffLost(holders: readonly Holder[], context: Context): Promise<void> {
    const isLost = (debt: OwedCommand): boolean => debt.call === this.#call && !this.#commandFor(debt, holders);
    if (!this.#log.owedCommands().some(isLost)) return;
    await this.#store((owed) => owed.filter((debt) => !isLost(debt)), context);
    throw new AcmeError('hook-failed', 'an after_order command never passed, and is no longer in the settings', {
      hint: 'See whether a service that before_order stopped is running.',
    });
  }

  /**
   * What certbot gives a post hook. We do not know what an earlier run renewed, so a command that it left owed is told
   * of all certificates that have that command: a needless reload is better than a missed one.
   */
  #variablesFor(command: string, holders: readonly Holder[], results: readonly Result[]): Record<string, string> {
    const inherited = this.#inherited ?? this.#log.owedCommands();
    const isLate = inherited.some((debt) => this.#commandFor(debt, holders) === command);
    const byAlias = new Map(results.map((result) => [result.alias, result]));
    const namesOf = (isChosen: (holder: Holder, result?: Result) => boolean): string =>
      holders
        .flatMap((holder) => (isChosen(holder, byAlias.get(holder.alias ?? '')) ? (holder.names ?? []) : []))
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

  /** A command that failed may have been corrected since. */
  #commandFor({ checksum, call, alias }: OwedCommand, holders: readonly Holder[]): string | undefined {
    const same = holders.find(({ settings: { afterOrder } }) => afterOrder && checksumOf(afterOrder) === checksum);
    const corrected = call === this.#call ? holders.find((holder) => holder.alias === alias) : undefined;
    return (same ?? corrected)?.settings.afterOrder;
  }

  async #store(change: (owed: OwedCommand[]) => OwedCommand[], { log }: Context): Promise<void> {
    await this.#log.saveOwedCommands(change).catch((error: unknown) => log.warn(log.describe(error)));
  }
}
