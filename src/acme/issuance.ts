// From names to a certificate, in two halves, so that a caller can store the order in between.
import { settleAll } from '../base/concurrency.ts';
import { type Context, pause } from '../base/context.ts';
import { AcmeError, codeOf, toAcmeError } from '../base/errors.ts';
import { SECOND } from '../base/time.ts';
import { withRetries } from '../net/retry.ts';
import { type Chain, verifyChain } from '../pki/certificate.ts';
import type { Csr } from '../pki/csr.ts';
import { withoutWildcard } from '../pki/names.ts';
import type { Session } from './account.ts';
import { authorizationFailure, deactivateAuthorization, getAuthorizations, isOpen } from './authorization.ts';
import { downloadChain } from './certificate.ts';
import { createOrder, finalizeOrder, type OrderOptions, orderFailure } from './order.ts';
import { nameOf } from './proof.ts';
import type { Order } from './resources.ts';
import { MAX_ORDERS, ORDER_RULES, UnusableOrder } from './retry-rules.ts';
import { type Solving, solve } from './solve.ts';

export interface AuthorizeOptions extends Solving, OrderOptions {
  /** Prove control again even where the CA remembers an earlier proof. */
  revalidate?: boolean;
}

/** A CA may hand two certificates with the same names the same order, which only one could finalize. */
export function orderSlot(names: readonly string[]): string {
  return `order ${names.toSorted().join(' ')}`;
}

/** Places an order and passes its challenges. Nothing is issued yet. */
export async function authorizeOrder(
  session: Session,
  names: readonly string[],
  options: AuthorizeOptions,
  context: Context,
): Promise<Order> {
  let previous: string | undefined;
  let firstFailure: AcmeError | undefined;
  const attempt = async (failures: number): Promise<Order> => {
    const isLast = failures === MAX_ORDERS - 1;
    const order = await createOrder(session, names, options, context);
    // A replica that has not heard of the last order's end hands it out again.
    if (order.url === previous && !isLast) await pause(context, 2 * SECOND, 'for the CA to forget the last order');
    previous = order.url;
    const revalidate = options.revalidate && failures === 0;
    if (order.status === 'invalid') throw unusable(orderFailure(order));
    // An order that someone has finalized is most likely for another key; if the CA insists, we will see.
    const isFinalized = order.status === 'processing' || order.status === 'valid';
    if (isFinalized && !isLast) throw new UnusableOrder('refused', 'the CA handed out an order that is finalized');
    if (isFinalized || (order.status === 'ready' && !revalidate)) return order;

    const authorizations = await getAuthorizations(session, order, context);
    const valid = authorizations.filter(({ status }) => status === 'valid');
    const unproved = authorizations.filter((other) => !valid.includes(other));
    refuseForeignNames(unproved.map(nameOf), names);
    if (revalidate && valid.length > 0) {
      await settleAll(valid.map(({ url }) => deactivateAuthorization(session, url, context)));
      throw new UnusableOrder('refused', 'the order rested on earlier proofs');
    }
    const dead = unproved.find((other) => !isOpen(other));
    if (dead) throw unusable(authorizationFailure(dead));
    await solve(session, unproved, options, context).catch((error: unknown) => {
      firstFailure ??= toAcmeError(error);
      throw error;
    });
    return order;
  };
  return withRetries(context, attempt, ORDER_RULES, MAX_ORDERS).catch((error: unknown) => {
    // Our own further orders have spent the budget. What the user has to mend is why they were needed.
    throw firstFailure && codeOf(error) === 'over-budget' ? firstFailure : error;
  });
}

function unusable(error: AcmeError): UnusableOrder {
  return new UnusableOrder(error.code, error.message, { problem: error.problem, hint: error.advice });
}

/** A name that we prove goes into file names, DNS updates and hook arguments, so it has to be one that we ordered. */
function refuseForeignNames(asked: readonly string[], ordered: readonly string[]): void {
  const foreign = asked.find((name) => !ordered.map(withoutWildcard).includes(withoutWildcard(name)));
  if (foreign === undefined) return;
  throw new AcmeError('malformed', `the CA asks for proof of ${JSON.stringify(foreign)}, which was not ordered`);
}

/** Has the CA sign the CSR, or picks up where an earlier attempt stopped, and checks what comes back. */
export async function completeOrder(
  session: Session,
  order: Order,
  csr: Csr,
  { preferredChain, orderTimeout }: { preferredChain?: string; orderTimeout?: number },
  context: Context,
): Promise<Chain> {
  const valid = await finalizeOrder(session, order, csr.der, context, orderTimeout);
  const chain = verifyChain(await downloadChain(session, valid, preferredChain, context), csr);
  if (chain.facts.notAfter > context.clock.now()) return chain;
  throw new AcmeError('bad-certificate', "the CA's certificate was not used: it has expired already");
}
