// The limits of the order budget. They are Let's Encrypt's or a little below, at any CA.
import { DAY } from '../../base/time.ts';

export const WEEK = 7 * DAY;

/** Something that counts against a limit from `at` to `until`. */
export interface Charge {
  at: number;
  until: number;
  /** A hash of a certificate's names. */
  names?: string;
  /** Keeps a certificate from being counted twice, and lets an order that was never placed be taken back. */
  id?: string;
}

/** Those that are still standing: certificates of this folder and of these names, orders, and failures by name. */
export interface Charges {
  folder: Charge[];
  names: Charge[];
  account: Charge[];
  validations: [name: string, failures: Charge[]][];
}

export interface Limit {
  charges: readonly Charge[];
  max: number;
  /** `#` stands for the count. */
  message: string;
  /** Another CA would take the order. */
  isOnlyAtThisCa?: boolean;
  /** The name that keeps failing. */
  name?: string;
}

/** A limit that is reached, and when there is room again. */
export type Excess = Limit & { until: number };

/** A certificate counts for a week; one that lives for days must be replaced more often, and so counts for less. */
export function certificateCountsUntil(issuedAt: number, notAfter: number = Infinity): number {
  return issuedAt + Math.min(WEEK, Math.round(1.25 * (notAfter - issuedAt)));
}

/** The limits that an order for the names with this hash has to pass. */
export function limitsFor(charges: Charges, names: string, orderLimit: number, now: number): Limit[] {
  const { folder } = charges;
  const today = folder
    .filter(({ at }) => at + DAY > now)
    .map(({ at, until }) => ({ at, until: Math.min(until, at + DAY) }));
  // Somebody who adds names one by one gets further than a loop does.
  const isRepeat = folder.some((charge) => charge.names === names);
  const loop = (when: string): string => `this folder has had # certificates ${when}, so something keeps making it due`;
  return [
    { charges: folder, max: isRepeat ? 5 : 10, message: loop('in a week') },
    { charges: isRepeat ? today : [], max: 4, message: loop('in a day') },
    // One below the CA's, since one order can fail both a name and its wildcard.
    ...charges.validations.map(([name, failures]) => ({
      charges: failures,
      max: 4,
      name,
      message: `${name} has failed validation # times in an hour`,
    })),
    { charges: charges.names, max: 5, message: 'these names have had # certificates in a week', isOnlyAtThisCa: true },
    accountLimit(charges.account, orderLimit),
  ];
}

export function accountLimit(charges: readonly Charge[], max: number): Limit {
  return {
    charges,
    max,
    message: 'the account has placed # orders in three hours (order_limit)',
    isOnlyAtThisCa: true,
  };
}

/** The first limit that one more order would go beyond. */
export function excessOf(limits: readonly Limit[]): Excess | undefined {
  return limits.flatMap((limit) => {
    const until = limit.charges.map((charge) => charge.until).sort((a, b) => b - a)[limit.max - 1];
    return until ? { ...limit, until, message: limit.message.replace('#', `${limit.charges.length}`) } : [];
  })[0];
}
