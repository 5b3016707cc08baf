import type { Context } from '../base/context.ts';
import { AcmeError } from '../base/errors.ts';
import { MINUTE } from '../base/time.ts';
import { isTransient } from '../net/retry.ts';
import { isIp } from '../pki/names.ts';
import type { Session } from './account.ts';
import { poll } from './poll.ts';
import { describeProblem, hintFor, isProblem, isThrottled } from './problem.ts';
import { type Directory, type Order, OrderSchema } from './resources.ts';
import { isFailedLookUp } from './retry-rules.ts';
import { creationRequest, type Polled, type Post, resourceRequest } from './transport.ts';

const ORDER_TIMEOUT = 10 * MINUTE;

export interface OrderOptions {
  profile?: string;
  notAfter?: Date;
  /** The renewal id of the certificate that this one succeeds (RFC 9773 §5). */
  replaces?: string;
  /** @internal Awaited before each order is placed, and stops it by throwing. */
  admit?(order: { replaces?: string }): Promise<void>;
  /** @internal Called once the CA has answered with an order. */
  placed?(): void;
}

/** RFC 8555 §7.4. The CA may answer with an order it already has, in any state. */
export async function createOrder(
  session: Session,
  names: readonly string[],
  options: OrderOptions,
  context: Context,
): Promise<Order> {
  const { profile, notAfter, replaces, admit, placed } = options;
  const directory = await session.transport.directory(context);
  checkProfile(directory, profile);
  const identifiers = names.map((value) => ({ type: isIp(value) ? 'ip' : 'dns', value }));
  const request = creationRequest(OrderSchema, 'the order', directory.newOrder);
  const place = async (replacing: { replaces?: string }): Promise<Order> => {
    await admit?.(replacing);
    const payload = { identifiers, profile, notAfter, ...replacing };
    const order = await session.transport.post(session, { ...request, payload }, context);
    placed?.();
    return order;
  };
  if (!replaces || !directory.renewalInfo) return place({});
  return place({ replaces }).catch((error: unknown) => {
    if (!mayObjectToReplaces(error)) throw error;
    context.log.debug('ordering again without "replaces"');
    return place({});
  });
}

/** CAs refuse a stale or foreign `replaces` in too many ways to list, so this lists what cannot be about it. */
function mayObjectToReplaces(error: unknown): boolean {
  if (!(error instanceof AcmeError) || error.code !== 'refused') return false;
  if (error.retryAt) return isFailedLookUp(error);
  const isFromGateway = isThrottled(error) || (!error.problem && isTransient(error));
  return !isFromGateway && !isProblem(error, 'rateLimited', 'accountDoesNotExist');
}

export function checkProfile({ meta }: Directory, profile: string | undefined): void {
  const profiles = Object.keys(meta?.profiles ?? {});
  if (!profile || profiles.includes(profile)) return;
  throw new AcmeError('invalid-input', `the CA has no profile "${profile}"`, {
    hint: profiles.length > 0 ? `It offers ${profiles.join(', ')}.` : 'It offers none; remove the profile setting.',
  });
}

export async function getOrder(session: Session, url: string, context: Context): Promise<Order> {
  const request = resourceRequest(OrderSchema, 'the order', url);
  return (await session.transport.post(session, { ...request, age: 'stored' }, context)).value;
}

/** Sends the CSR, unless the CA has it already, and waits until the order is valid. */
export async function finalizeOrder(
  session: Session,
  order: Order,
  csr: Buffer,
  context: Context,
  timeout: number = ORDER_TIMEOUT,
): Promise<Order> {
  const { transport } = session;
  const look = resourceRequest(OrderSchema, 'the order', order.url);
  const fetch = (): Promise<Polled<Order>> => transport.post(session, look, context);
  const waitWhile = async (statuses: Order['status'][], latest: Polled<Order>): Promise<Order> => {
    const isDone = ({ value }: Polled<Order>): boolean => !statuses.includes(value.status);
    const polling = { doing: 'working on the order', timeout, roundTrip: transport.roundTrip, fetch, isDone };
    return isDone(latest) ? latest.value : poll({ ...polling, retryAt: latest.retryAt }, context);
  };
  const submit = async (current: Order, statuses: Order['status'][]): Promise<Polled<Order>> => {
    if (current.status !== 'pending' && current.status !== 'ready') return { value: current };
    const url = current.finalize || order.finalize;
    if (!url) throw new AcmeError('malformed', 'the order is malformed: "finalize" is missing');
    return transport.post(session, signingRequest(look, url, csr, statuses), context);
  };
  // We spend no request on seeing the order turn ready. If the CA turns out to be slower than that, we wait for it.
  let latest = await submit(order, ['ready']);
  if (latest.value.status === 'pending')
    latest = await submit(await waitWhile(['pending'], latest), ['pending', 'ready']);
  const finished = await waitWhile(['pending', 'ready', 'processing'], latest);
  if (finished.status === 'invalid') throw orderFailure(finished);
  return finished;
}

/** After a fault the CA may have acted although we saw no reply, so the CSR is sent again only in these statuses. */
function signingRequest(look: Post<Polled<Order>>, url: string, csr: Buffer, statuses: string[]): Post<Polled<Order>> {
  const unlessWaiting = (seen: Polled<Order>): Polled<Order> | undefined =>
    statuses.includes(seen.value.status) ? undefined : seen;
  const lookBeforeRetry: Post<Polled<Order> | undefined> = {
    ...look,
    read: (...reply) => unlessWaiting(look.read(...reply)),
  };
  const payload = { csr: csr.toString('base64url') };
  return { ...look, url, what: 'the signing request', payload, lookBeforeRetry };
}

export function orderFailure({ error: problem }: Order): AcmeError {
  const reason = problem ? describeProblem(problem) : 'it gave no reason';
  return new AcmeError('refused', `the CA declared the order invalid: ${reason}`, { problem, hint: hintFor(problem) });
}
