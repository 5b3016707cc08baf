// `skip_failing_names`: one dead name must not take the others down.
import { isProblem } from '../../acme/problem.ts';
import type { Context } from '../../base/context.ts';
import { AcmeError } from '../../base/errors.ts';
import { withoutWildcard } from '../../pki/names.ts';
import { without } from '../plan/causes.ts';
import { OverBudget } from './budget.ts';
import type { Tally } from './failure.ts';

/** Where names are validated one after another, each order shows only one more that is dead. */
const MAX_ORDERS = 5;

/**
 * Orders for all names, and then without those that failed, as long as what remains `isWorthHaving`.
 * Even if that succeeds it throws, since the names that were left out need a person.
 */
export async function orderSkippingFailures(
  all: string[],
  order: (names: string[]) => Promise<void>,
  isWorthHaving: (names: string[]) => boolean,
  tally: Tally,
  { log }: Context,
): Promise<void> {
  let names = all;
  let first: AcmeError | undefined;
  for (let count = 1; ; count++) {
    try {
      await order(names);
      break;
    } catch (error) {
      if (!(error instanceof AcmeError) || error.code === 'aborted') throw error;
      const named = firstNamedBy(error, names);
      const rest = names.filter((name) => name !== named && !isBlamed(name, error, tally));
      if (count === MAX_ORDERS || rest.length === 0 || rest.length === names.length || !isWorthHaving(rest))
        throw error;
      log.warn(`ordering without ${without(all, rest).join(' ')} (skip_failing_names): ${error.message}`);
      [names, first] = [rest, first ?? error];
    }
  }
  if (!first) return;
  const message = `issued without ${without(all, names).join(' ')}: ${first.message}`;
  throw new AcmeError(first.code, message, { hint: first.advice, problem: first.problem, cause: first });
}

function isBlamed(name: string, error: AcmeError, { failedDomains }: Tally): boolean {
  const domain = withoutWildcard(name);
  if (failedDomains.has(domain) || (error instanceof OverBudget && error.excess.name === domain)) return true;
  const { problem } = error;
  return [problem, ...(problem?.subproblems ?? [])].some((part) => part?.identifier?.value === name);
}

/** If only one name is refused, Let's Encrypt names it in a sentence and gives no subproblem. Only the first name in
 * that counts, since a later one is where the CAA record was found. */
function firstNamedBy(error: AcmeError, names: readonly string[]): string | undefined {
  if (!isProblem(error, 'rejectedIdentifier', 'caa')) return undefined;
  return error.problem?.detail?.split(/[.:;,]?(?:[\s"']+|$)/).find((word) => names.includes(word));
}
