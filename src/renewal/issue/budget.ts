// The stored budget that stands before every order. plan/limits.ts has its limits.
import * as v from 'valibot';
import { checksumOf } from '../../base/checksum.ts';
import type { Context } from '../../base/context.ts';
import { AcmeError } from '../../base/errors.ts';
import { formatTime, HOUR } from '../../base/time.ts';
import { withoutWildcard } from '../../pki/names.ts';
import type { Notes } from '../../store/store.ts';
import { unlessFutureDated } from '../plan/hold.ts';
import {
  accountLimit,
  type Charge,
  certificateCountsUntil,
  type Deadlines,
  type Excess,
  excessOf,
  excessOfOrder,
  routineFrom,
} from '../plan/limits.ts';

const text = v.optional(v.string());
const ChargesSchema = v.array(
  v.object({
    at: v.number(),
    until: v.number(),
    names: text,
    id: text,
    reason: text,
    isRoutine: v.optional(v.boolean()),
  }),
);

export class OverBudget extends AcmeError {
  readonly excess: Excess;

  constructor(excess: Excess) {
    const hint = [
      `There is room again at ${formatTime(excess.until)}.`,
      { command: 'Mend the cause; --force orders regardless.' },
    ];
    const message = `no order was placed, to stay inside the CA's limits: ${excess.message}`;
    super('over-budget', message, { hint, retryAt: new Date(excess.until) });
    this.excess = excess;
  }
}

export interface BudgetedOrder {
  names: readonly string[];
  /** Of the certificate that it would replace. */
  deadlines?: Deadlines;
}

interface BudgetOptions {
  directoryUrl: string;
  isStaging?: boolean;
  /** The account's URL. */
  account: string;
  /** The most orders that it may place in three hours. */
  orderLimit?: number;
  alias: string;
  /** Go beyond a limit, with a warning. */
  force?: boolean;
}

/** What one certificate may still ask of one CA. */
export class Budget {
  readonly #notes: Notes;
  readonly #options: BudgetOptions;
  readonly #context: Context;
  #hasWarned = false;
  /** Of the order that was last checked. */
  #isRoutine = false;
  /** The id of an order that is counted, and that the CA has yet to answer. */
  #reserved: string | undefined;

  constructor(notes: Notes, options: BudgetOptions, context: Context) {
    this.#notes = notes;
    this.#options = options;
    this.#context = context;
  }

  /** Throws if the order would go beyond a limit. `isExempt` is about the account's. */
  async check({ names: ordered, deadlines }: BudgetedOrder, isExempt: boolean): Promise<void> {
    const { alias, orderLimit, isStaging } = this.#options;
    const domains = [...new Set(ordered.map(withoutWildcard))];
    const [folder, names, account, validations] = await Promise.all([
      this.#read(`folder ${alias}`),
      this.#read(`names ${hashOf(ordered)}`),
      orderLimit === undefined || isExempt ? [] : this.#read(`account ${this.#options.account}`),
      Promise.all(
        domains.map(async (name): Promise<[string, Charge[]]> => [name, await this.#read(`validations ${name}`)]),
      ),
    ]);
    const now = this.#context.clock.now();
    const order = { names: hashOf(ordered), orderLimit, isStaging, deadlines };
    this.#refuse(excessOfOrder({ folder, names, account, validations }, order, now));
    this.#isRoutine = routineFrom(folder, deadlines) <= now;
  }

  /** Checks, and counts an order before it is placed, since many certificates ask at once. */
  async reserveOrder(order: BudgetedOrder, isExempt: boolean): Promise<void> {
    const { account, orderLimit } = this.#options;
    await this.check(order, isExempt || this.#reserved !== undefined);
    if (isExempt || orderLimit === undefined || this.#reserved) return;
    const id = Math.random().toString(36).slice(2);
    await this.#change(`account ${account}`, (orders, at) => {
      this.#refuse(excessOf([accountLimit(orders, orderLimit)], order.deadlines, at));
      return [...orders, { at, until: at + 3 * HOUR, id }];
    });
    this.#reserved = id;
  }

  /** The CA has answered with an order. */
  keepOrder(): void {
    this.#reserved = undefined;
  }

  /** Takes back an order that was reserved and never placed. */
  async releaseOrder(): Promise<void> {
    const id = this.#reserved;
    this.#reserved = undefined;
    if (id)
      await this.#change(`account ${this.#options.account}`, (orders) => orders.filter((order) => order.id !== id));
  }

  /** The reason is kept, so that a run which the budget stops can still say what has to be mended. */
  countFailedValidation(domain: string, why: string | undefined): Promise<void> {
    const reason = why && this.#context.log.mask(why).slice(0, 300);
    return this.#change(`validations ${domain}`, (failures, at) => [...failures, { at, until: at + HOUR, reason }]);
  }

  /** The CA has made a certificate, whether or not it goes live. Counting one order again changes nothing. */
  async countCertificate(orderUrl: string, ordered: readonly string[], notAfter: number | undefined): Promise<void> {
    const [id, names] = [checksumOf(orderUrl), hashOf(ordered)];
    const add = (charges: Charge[], now: number): Charge[] => {
      const { at = now, isRoutine = this.#isRoutine } = charges.find((charge) => charge.id === id) ?? {};
      const others = charges.filter((charge) => charge.id !== id);
      return [...others, { id, names, isRoutine, at, until: certificateCountsUntil(at, notAfter) }];
    };
    await this.#change(`folder ${this.#options.alias}`, add);
    await this.#change(`names ${names}`, add);
  }

  #refuse(excess: Excess | undefined): void {
    if (!excess || this.#hasWarned) return;
    if (!this.#options.force) throw new OverBudget(excess);
    this.#hasWarned = true;
    this.#context.log.warn(`--force goes beyond the order budget, and the CA may lock you out: ${excess.message}`);
  }

  async #read(subject: string): Promise<Charge[]> {
    return this.#standing(await this.#notes.get(this.#key(subject)));
  }

  #change(subject: string, change: (charges: Charge[], now: number) => Charge[]): Promise<void> {
    return this.#notes.update(this.#key(subject), (stored) => {
      const value = change(this.#standing(stored), this.#context.clock.now());
      return value.length > 0 ? { value, expires: Math.max(...value.map(({ until }) => until)) } : undefined;
    });
  }

  #standing(stored: unknown): Charge[] {
    const now = this.#context.clock.now();
    return v.is(ChargesSchema, stored)
      ? stored.filter((charge) => charge.until > now && unlessFutureDated(charge, now))
      : [];
  }

  #key(subject: string): string {
    return `budget ${checksumOf(this.#options.directoryUrl)} ${subject}`;
  }
}

function hashOf(names: readonly string[]): string {
  return checksumOf(...names.toSorted());
}
