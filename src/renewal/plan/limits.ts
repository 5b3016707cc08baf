// The limits of the order budget. They are Let's Encrypt's or a little below, at any CA. Two rules keep them in step
// with the plan: a routine renewal cannot be part of a loop, and no limit takes away the last try before the end.
import { DAY } from '../../base/time.ts';

const WEEK = 7 * DAY;
/** Let's Encrypt's staging CA allows 40 times the failed validations, and far more certificates. */
const AT_STAGING = 25;

/** Something that counts against a limit from `at` to `until`. */
export interface Charge {
  at: number;
  until: number;
  /** Keeps a certificate from being counted twice, and lets an order that was never placed be taken back. */
  id?: string;
  /** A hash of a certificate's names. */
  names?: string;
  /** The certificate replaced one that had served its time. */
  isRoutine?: boolean;
  /** Why a validation failed. */
  reason?: string;
}

/** Those that are still standing: certificates of this folder and of these names, orders, and failures by name. */
export interface Charges {
  folder: Charge[];
  names: Charge[];
  account: Charge[];
  validations: [name: string, failures: Charge[]][];
}

/** Of the certificate that an order would replace. */
export interface Deadlines {
  /** When time alone makes it due. */
  dueAt: number;
  /** From when a run may be the last before it expires. */
  lastTryAt: number;
}

export interface Limit {
  charges: readonly Charge[];
  max: number;
  /** `#` stands for the count. */
  message: string;
  /** From when it does not apply, whatever its charges. */
  endsAt?: number;
  /** Another CA would take the order. */
  isOnlyAtThisCa?: boolean;
  /** The name that keeps failing. */
  name?: string;
}

/** A limit that is reached, and when there is room again. */
export type Excess = Limit & { until: number };

/** A certificate counts for a week; one that lives for less must be replaced more often, and so counts for less. */
export function certificateCountsUntil(issuedAt: number, notAfter: number = Infinity): number {
  return issuedAt + Math.min(WEEK, Math.round(1.1 * (notAfter - issuedAt)));
}

/**
 * From when a renewal is routine: time has made it due, and the folder's last certificate is not too recent, or a CA
 * whose certificates are born due would have us loop. A fifth of a week is the rate at which Let's Encrypt makes room.
 */
export function routineFrom(folder: readonly Charge[], deadlines: Deadlines | undefined): number {
  return Math.max(deadlines?.dueAt ?? Infinity, ...folder.map(({ at, until }) => at + (until - at) / 5));
}

/** The first limit that one more order would go beyond. `names` is the hash of its names. */
export function excessOfOrder(
  charges: Charges,
  order: { names: string; orderLimit?: number; isStaging?: boolean; deadlines?: Deadlines },
  now: number,
): Excess | undefined {
  const routineAt = routineFrom(charges.folder, order.deadlines);
  // Other folders may have the same names, for another key type say, and each has to be renewed.
  const ofNames = routineAt <= now ? charges.folder.filter(({ names }) => names === order.names) : charges.names;
  const limits: Limit[] = [
    ...loopLimits(charges.folder, order.names, now).map((limit) => ({ ...limit, endsAt: routineAt })),
    ...charges.validations.map(([name, failures]) => validationLimit(name, failures)),
    {
      // No CA that issues for hours allows only five a week.
      charges: ofNames.filter(({ at, until, isRoutine }) => !isRoutine || until - at === WEEK),
      max: 5,
      message: 'these names have had # certificates in a week',
      isOnlyAtThisCa: true,
    },
  ];
  const scaled = limits.map((limit) => (order.isStaging ? { ...limit, max: limit.max * AT_STAGING } : limit));
  return excessOf([...scaled, accountLimit(charges.account, order.orderLimit ?? Infinity)], order.deadlines, now);
}

/** Somebody who adds names one by one gets further than a loop does, which keeps coming back to the same names. */
function loopLimits(folder: readonly Charge[], names: string, now: number): Limit[] {
  const early = folder.filter(({ isRoutine }) => !isRoutine);
  const recurs = (charge: Charge): boolean =>
    charge.names === names || early.some((other) => other !== charge && other.names === charge.names);
  const repeats = early.some((charge) => charge.names === names) ? early.filter(recurs) : [];
  const today = repeats.map(({ at, until }) => ({ at, until: Math.min(until, at + DAY) }));
  const message = (when: string): string =>
    `this folder has had # certificates ${when}, so something keeps making it due`;
  return [
    { charges: early, max: 10, message: message('in a week') },
    { charges: repeats, max: 5, message: message('in a week') },
    { charges: today.filter(({ until }) => until > now), max: 4, message: message('in a day') },
  ];
}

/** One below the CA's, since one order can fail both a name and its wildcard. */
function validationLimit(name: string, charges: readonly Charge[]): Limit {
  const first = charges.find(({ reason }) => reason)?.reason;
  const message = `${name} has failed validation # times in an hour${first ? `, first with: ${first}` : ''}`;
  return { charges, max: 4, name, message };
}

export function accountLimit(charges: readonly Charge[], max: number): Limit {
  return {
    charges,
    max,
    message: 'the account has placed # orders in three hours (order_limit)',
    isOnlyAtThisCa: true,
  };
}

export function excessOf(limits: readonly Limit[], deadlines: Deadlines | undefined, now: number): Excess | undefined {
  const { lastTryAt = Infinity } = deadlines ?? {};
  const excesses = limits.map((limit): Excess => {
    const { charges, max, endsAt = Infinity, message } = limit;
    const roomAt = charges.map(({ until }) => until).sort((a, b) => b - a)[max - 1] ?? 0;
    const hasLastTry = charges.every(({ at }) => at < lastTryAt);
    const until = Math.min(roomAt, endsAt, hasLastTry ? lastTryAt : Infinity);
    return { ...limit, until, message: message.replace('#', `${charges.length}`) };
  });
  return excesses.find(({ until }) => until > now);
}
