// The stored budget that stands before every order. plan/limits.ts has its limits.
import * as v from 'valibot';
import { checksumOf } from '../../base/checksum.ts';
import type { Context } from '../../base/context.ts';
import { AcmeError } from '../../base/errors.ts';
import { formatTime } from '../../base/time.ts';
import { withoutWildcard } from '../../pki/names.ts';
import type { Notes } from '../../store/store.ts';
import {
  accountExcess,
  type Charge,
  certificateCountsUntil,
  type Excess,
  excessOf,
  ORDER_WINDOW,
  standing,
  VALIDATION_WINDOW,
} from '../plan/limits.ts';

const ChargesSchema = v.array(
  v.object({ at: v.number(), until: v.number(), names: v.optional(v.string()), id: v.optional(v.string()) }),
);

export class OverBudget extends AcmeError {
  readonly excess: Excess;

  constructor(excess: Excess) {
    super('over-budget', `no order was placed, to stay inside the CA's limits: ${excess.message}`, {
      hint: [
        `There is room again at ${formatTime(excess.until)}.`,
        { command: 'Mend the cause; --force orders regardless.' },
      ],
      retryAt: new Date(excess.until),
    });
    this.excess = excess;
  }
}

export interface Spender {
  directoryUrl: string;
  /** Tells this account from others at that CA. */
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
  readonly #spender: Spender;
  readonly #context: Context;
  #hasWarned = false;
  #reserved: string | undefined;

  constructor(notes: Notes, spender: Spender, context: Context) {
    this.#notes = notes;
    this.#spender = spender;
    this.#context = context;
  }

  /** Throws if an order for these names would go beyond a limit. `isExempt` is about the account's. */
  async check(names: readonly string[], isExempt: boolean): Promise<void> {
    const { alias, account, orderLimit } = this.#spender;
    const domains = [...new Set(names.map(withoutWildcard))];
    const [folder, ofNames, ofAccount, validations] = await Promise.all([
      this.#read('folder', alias),
      this.#read('names', fingerprintOf(names)),
      orderLimit === undefined || isExempt ? [] : this.#read('account', account),
      Promise.all(domains.map(async (domain) => [domain, await this.#read('validations', domain)] as const)),
    ]);
    const charges = { folder, names: ofNames, account: ofAccount, validations: new Map(validations) };
    this.#refuse(
      excessOf(charges, { names: fingerprintOf(names), accountLimit: orderLimit }, this.#context.clock.now()),
    );
  }

  /** Checks, and counts an order before it is placed, since many certificates ask at once. */
  async reserveOrder(names: readonly string[], isExempt: boolean): Promise<void> {
    const { account, orderLimit } = this.#spender;
    await this.check(names, isExempt);
    if (isExempt || orderLimit === undefined || this.#reserved) return;
    const id = Math.random().toString(36).slice(2);
    await this.#change('account', account, (orders, at) => {
      this.#refuse(accountExcess(orders, orderLimit));
      return [...orders, { at, until: at + ORDER_WINDOW, id }];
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
    if (id) await this.#change('account', this.#spender.account, (orders) => orders.filter((order) => order.id !== id));
  }

  countFailedValidation(domain: string): Promise<void> {
    return this.#change('validations', domain, (failures, at) => [...failures, { at, until: at + VALIDATION_WINDOW }]);
  }

  /** The CA has made a certificate, whether or not it goes live. Counting one order again changes nothing. */
  async countCertificate(orderUrl: string, names: readonly string[], notAfter: number | undefined): Promise<void> {
    const certificate = { id: checksumOf(orderUrl), names: fingerprintOf(names) };
    const add = (charges: Charge[], now: number): Charge[] => {
      const at = charges.find(({ id }) => id === certificate.id)?.at ?? now;
      const others = charges.filter(({ id }) => id !== certificate.id);
      return [...others, { ...certificate, at, until: certificateCountsUntil(at, notAfter) }];
    };
    await this.#change('folder', this.#spender.alias, add);
    await this.#change('names', certificate.names, add);
  }

  #refuse(excess: Excess | undefined): void {
    if (!excess || this.#hasWarned) return;
    if (!this.#spender.force) throw new OverBudget(excess);
    this.#hasWarned = true;
    this.#context.log.warn(`--force goes beyond the order budget, and the CA may lock you out: ${excess.message}`);
  }

  async #read(kind: string, subject: string): Promise<Charge[]> {
    return this.#standing(await this.#notes.get(this.#key(kind, subject)));
  }

  #change(kind: string, subject: string, change: (charges: Charge[], now: number) => Charge[]): Promise<void> {
    return this.#notes.update(this.#key(kind, subject), (stored) => {
      const value = change(this.#standing(stored), this.#context.clock.now());
      return value.length > 0 ? { value, expires: Math.max(...value.map(({ until }) => until)) } : undefined;
    });
  }

  #standing(stored: unknown): Charge[] {
    return v.is(ChargesSchema, stored) ? standing(stored, this.#context.clock.now()) : [];
  }

  #key(kind: string, subject: string): string {
    return `budget ${checksumOf(this.#spender.directoryUrl)} ${kind} ${subject}`;
  }
}

function fingerprintOf(names: readonly string[]): string {
  return checksumOf(...names.toSorted());
}
