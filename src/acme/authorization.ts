// Authorizations: reading them, and having the CA validate one.
import { settleAll } from '../base/concurrency.ts';
import type { Context } from '../base/context.ts';
import { AcmeError, codeOf, messageOf } from '../base/errors.ts';
import { MINUTE, SECOND } from '../base/time.ts';
import { asksForLongPause, isTransient } from '../net/retry.ts';
import type { Session } from './account.ts';
import { type Poll, poll } from './poll.ts';
import { describeProblem, hintFor, saysSomething, statusOf } from './problem.ts';
import { nameOf } from './proof.ts';
import { type Authorization, AuthorizationSchema, type Challenge, type Order, ProgressSchema } from './resources.ts';
import { type Polled, resourceRequest } from './transport.ts';

const VALIDATION_TIMEOUT = 5 * MINUTE;
/** A CA whose round trip is longer is taken for a public one, which needs seconds to validate from several continents. */
const NEARBY = 40;
const PUBLIC_VALIDATION = 2 * SECOND;
/** How long a CA that has reported an error, and is still `processing`, gets to try again (RFC 8555 §8.2). */
const SECOND_CHANCE = 10 * SECOND;

export const isOpen = ({ status }: Authorization): boolean => status === 'pending' || status === 'processing';

function request(session: Session, url: string, context: Context): Promise<Polled<Authorization>> {
  const look = resourceRequest(AuthorizationSchema, 'the authorization', url);
  return session.transport.post(session, look, context);
}

export async function getAuthorization(session: Session, url: string, context: Context): Promise<Authorization> {
  return (await request(session, url, context)).value;
}

export function getAuthorizations(session: Session, order: Order, context: Context): Promise<Authorization[]> {
  return settleAll(order.authorizations.map((url) => getAuthorization(session, url, context)));
}

/** RFC 8555 §7.5.2. */
export async function deactivateAuthorization(session: Session, url: string, context: Context): Promise<void> {
  const payload = { status: 'deactivated' };
  await session.transport.post(session, { url, what: 'the authorization', payload, age: 'fresh', read() {} }, context);
}

/**
 * Asks the CA to check a challenge, and returns the authorization once it has a verdict (RFC 8555 §7.5.1). `payload`
 * tells the CA to begin, and is empty for the standard challenges.
 */
export async function validate(
  session: Session,
  authorization: Authorization,
  challenge: Challenge,
  { payload = {}, timeout = VALIDATION_TIMEOUT }: { payload?: object; timeout?: number },
  context: Context,
): Promise<Authorization> {
  // §8.2: answering again asks for another try at a challenge that has failed before.
  const mustBegin = challenge.status === 'pending' || (challenge.status === 'processing' && challenge.error);
  const begun = mustBegin ? await begin(session, authorization, challenge, payload, context) : undefined;
  if (begun?.value.status === 'valid')
    return { ...authorization, status: 'valid', challenges: [{ ...challenge, ...begun.value }] };
  // smallstep checks at once, and leaves a challenge that failed pending for good.
  if (begun?.value.error && begun.value.status !== 'processing') {
    return { ...authorization, status: 'invalid', challenges: [{ ...challenge, ...begun.value }] };
  }
  const [{ roundTrip }, doing] = [session.transport, `validating ${nameOf(authorization)}`];
  const fetch = (): Promise<Polled<Authorization>> => request(session, authorization.url, context);
  const verdict = await awaitVerdict(challenge, { doing, timeout, retryAt: begun?.retryAt, roundTrip, fetch }, context);
  const result = { ...authorization, status: verdict.status, challenges: verdict.challenges };
  if (!isOpen(result)) return result;
  // Otherwise the next order would be handed this authorization again, error and all.
  await deactivateAuthorization(session, result.url, context).catch((error: unknown) =>
    context.log.debug(`the failed authorization stays: ${messageOf(error)}`),
  );
  return { ...result, status: 'invalid' };
}

async function begin(
  session: Session,
  authorization: Authorization,
  { url }: Challenge,
  payload: object,
  context: Context,
): Promise<Polled<Pick<Challenge, 'status' | 'error'>> | undefined> {
  const look = resourceRequest(ProgressSchema, `the challenge for ${nameOf(authorization)}`, url);
  return session.transport.post(session, { ...look, payload }, context).catch(async (error: unknown) => {
    if (codeOf(error) !== 'refused' || isTransient(error)) throw error;
    // A CA may refuse to begin twice, which is what a retry after a lost reply looks like.
    // Let's Encrypt says so with a 409, and shows the challenge as pending while it works on it.
    if (statusOf(error) === 409) return undefined;
    const { status, challenges } = await getAuthorization(session, authorization.url, context);
    if (status === 'pending' && challenges.every((other) => other.status === 'pending')) throw error;
    return undefined;
  });
}

/** ZeroSSL and Actalis never call a challenge invalid. So an authorization that is returned while still open has failed. */
async function awaitVerdict(
  challenge: Challenge,
  polling: Omit<Poll<Authorization>, 'isDone'>,
  context: Context,
): Promise<Authorization> {
  let failing: { since: number; latest: Authorization } | undefined;
  const isDone = ({ value, retryAt }: Polled<Authorization>): boolean => {
    const now = context.clock.now();
    const error = value.challenges.find(({ type }) => type === challenge.type)?.error;
    failing = error && { since: failing?.since ?? now, latest: value };
    if (!isOpen(value) || !failing) return !isOpen(value);
    const isNewError = saysSomething(error) && !challenge.error;
    return (isNewError && asksForLongPause({ retryAt }, now)) || now - failing.since >= SECOND_CHANCE;
  };
  try {
    const usualDuration = polling.roundTrip > NEARBY ? PUBLIC_VALIDATION : 0;
    // The proof is withdrawn when we stop waiting, so the CA could not finish later.
    return await poll({ ...polling, usualDuration, ignoresLateRetryAfter: true, isDone }, context);
  } catch (error) {
    if (failing && codeOf(error) === 'timeout') return failing.latest;
    if (!(error instanceof AcmeError) || !error.retryAt) throw error;
    // The pause was asked for this authorization, and must not hold the next order back.
    throw new AcmeError(error.code, error.message, {
      ...error,
      cause: error.cause,
      hint: error.advice,
      retryAt: undefined,
    });
  }
}

export function failedChallenge({ challenges }: Authorization): Challenge | undefined {
  return challenges.find(({ error }) => error);
}

export function authorizationFailure(authorization: Authorization): AcmeError {
  const problem = failedChallenge(authorization)?.error;
  const otherwise = problem ? 'it gave no reason' : `its authorization is ${authorization.status}`;
  const reason = saysSomething(problem) ? describeProblem(problem) : otherwise;
  return new AcmeError('challenge-failed', `the CA could not validate ${nameOf(authorization)}: ${reason}`, {
    problem,
    hint: hintFor(problem) ?? { command: 'Run "acme check" to find out why.' },
  });
}
