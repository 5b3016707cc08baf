// What to do after each kind of error from a CA. The loop that follows these tables is `withRetries`.
import { AcmeError } from '../base/errors.ts';
import { SECOND } from '../base/time.ts';
import { type RetryRule, TRANSIENT } from '../net/retry.ts';
import { isProblem, isThrottled, statusOf } from './problem.ts';

/**
 * A CA that reads from replicas of its database can deny what it has only just made. We doubt it for 20 seconds about
 * something `fresh`, which it has just named, and for 6 about something that an earlier run `stored`.
 */
export type Age = 'fresh' | 'stored';

const LAG = { fresh: [250, 500, 1000, ...repeat(9, 2000)], stored: [250, 500, 1000, 2000, 2000] };

export interface RequestFacts {
  /** Of the resource that it asks for and of its account, if we know that they exist. */
  resource?: Age;
  account?: Age;
  /** It is an order with `replaces`, which its caller sends again without. */
  isReplacement?: boolean;
  /** Whether sending more slowly may still get it through. */
  canSlowDown(): boolean;
}

export function requestRules({ resource, account, isReplacement, canSlowDown }: RequestFacts): RetryRule[] {
  const lag = (age: Age | undefined, applies: RetryRule['applies']): RetryRule[] =>
    age ? [{ applies, delays: LAG[age], purpose: 'since the CA may lag behind itself' }] : [];
  return [
    // The refusal brings a new nonce (RFC 8555 §6.5).
    { applies: (error) => isProblem(error, 'badNonce'), delays: repeat(20, 0) },
    // The pacer has slowed down, and does the waiting.
    { applies: (error) => isThrottled(error) && canSlowDown(), delays: repeat(11, 0) },
    ...lag(resource, (error) => statusOf(error) === 404),
    ...lag(account, (error) => isProblem(error, 'accountDoesNotExist')),
    ...lag('fresh', isUnready),
    { applies: (error) => isReplacement === true && isFailedLookUp(error), delays: [] },
    TRANSIENT,
  ];
}

/** Let's Encrypt reads an order and then its authorizations, and either may be out of date. */
function isUnready(error: AcmeError): boolean {
  const lacksProof = isProblem(error, 'unauthorized') && /authorizations for these identifiers not/.test(error.message);
  return lacksProof || isProblem(error, 'orderNotReady');
}

/** Let's Encrypt answers 500 if it cannot look up what an order replaces, and puts Retry-After on every 500. */
export function isFailedLookUp(error: AcmeError): boolean {
  return statusOf(error) === 500 && error.retryAt !== undefined;
}

/** An order that cannot be used as the CA handed it out, or as we have left it. */
export class UnusableOrder extends AcmeError {}

/** A failed validation in which the CA's resolver had yet to see the proof that we saw. */
export class StaleProofError extends AcmeError {}

/** Each may count against the five failed validations an hour that Let's Encrypt allows a name. */
export const MAX_ORDERS = 3;

/** When a whole new order is worth placing within the same run. */
export const ORDER_RULES: RetryRule[] = [
  { applies: (error) => error instanceof UnusableOrder, delays: [0, 0] },
  // The solver says when it has had enough, and itself waits longer before each further validation.
  { applies: (error) => error instanceof StaleProofError, delays: [2 * SECOND, 2 * SECOND], purpose: 'to order again' },
  { applies: isDnsOutage, delays: [2 * SECOND, 4 * SECOND], purpose: 'to order again' },
];

/** A name server that timed out or failed may answer next time; a name that does not exist will not. */
function isDnsOutage(error: AcmeError): boolean {
  if (/NXDOMAIN|no valid A/i.test(error.message)) return false;
  // Pebble files a failed TXT look-up under "unauthorized".
  return isProblem(error, 'dns') || (isProblem(error, 'unauthorized') && /Error retrieving TXT/.test(error.message));
}

function repeat(count: number, delay: number): number[] {
  return Array.from({ length: count }, () => delay);
}
