// What a failed try cost, which decides the pause before the next. plan/hold.ts has the pauses.
import { isAcmeProblem, isProblem } from '../../acme/problem.ts';
import type { Context } from '../../base/context.ts';
import { AcmeError, type ErrorCode } from '../../base/errors.ts';
import { isTransient } from '../../net/retry.ts';
import type { Failure, State } from '../../store/state.ts';
import { type FailedTry, failureAfter, failureWithoutPause, latestRetry } from '../plan/hold.ts';
import { OverBudget } from './budget.ts';

/** These are mended outside the settings, so the next run may try at once. */
const LOCAL_FAULTS: ErrorCode[] = ['invalid-input', 'no-account', 'system', 'wrong-clock', 'locked'];

/** What the orders for one certificate have come to so far in this run. */
export interface Tally {
  ordersPlaced: number;
  /** Without `*.`. */
  failedDomains: Set<string>;
  /** A proof could not be published, which is no fault of the CA's. */
  hasSolverFailed?: boolean;
  /** `before_order` has run, which may have stopped a service. */
  ranBeforeOrder?: boolean;
}

export const newTally = (): Tally => ({ ordersPlaced: 0, failedDomains: new Set() });

/** The failure to store. An interrupt gets none, since it is no reason to hold the next try back. */
export function failureOf(
  error: AcmeError,
  tally: Tally,
  rest: Pick<FailedTry, 'fingerprints' | 'configFile' | 'retryAfter'>,
  state: State,
  { clock, log }: Context,
): Failure | undefined {
  if (error.code === 'aborted') return undefined;
  const [at, message] = [clock.now(), log.describe(error)];
  // An order that is stored will be finished, not placed again.
  const hasWastedOrder = tally.ordersPlaced > 0 && !state.order;
  const isLocal = LOCAL_FAULTS.includes(error.code) || isProblem(error, 'accountDoesNotExist');
  if (isLocal && !hasWastedOrder && !tally.ranBeforeOrder) return failureWithoutPause(state, at, message);
  const isCostly =
    tally.ordersPlaced > 0 || !!tally.ranBeforeOrder || (error.problem !== undefined && !isTransient(error));
  const notBefore = error.retryAt?.getTime() === rest.retryAfter ? undefined : error.retryAt?.getTime();
  return failureAfter(state, { ...rest, at, message, isCostly, notBefore });
}

/** The CA's own Retry-After. A DNS service's or the budget's only lengthens our back-off, which changed settings lift. */
export function retryAfterOf(
  { code, retryAt }: AcmeError,
  { hasSolverFailed }: Tally,
  state: State,
  now: number,
): number | undefined {
  if (!retryAt || code === 'unreachable' || code === 'over-budget' || hasSolverFailed) return undefined;
  // On an order that the CA is still working on, it is a guess and no limit: ZeroSSL says a day and takes minutes.
  return Math.min(retryAt.getTime(), code === 'timeout' ? latestRetry(now, state) : Infinity);
}

/** Whether the CA is down or limits us, so that the fallback CA is worth asking. */
export function isCaUnavailable(error: unknown, { hasSolverFailed }: Tally): boolean {
  if (error instanceof OverBudget) return error.excess.isOnlyAtThisCa === true;
  if (!(error instanceof AcmeError) || hasSolverFailed) return false;
  const isBlocked = error.reply !== undefined && !isAcmeProblem(error.problem);
  const isLimited = !!error.retryAt || isProblem(error, 'rateLimited', 'serverInternal');
  return isBlocked || isLimited || ['unreachable', 'timeout'].includes(error.code) || isTransient(error);
}
