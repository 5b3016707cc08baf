import { createHash } from 'node:crypto';
import { settleAll } from '../base/concurrency.ts';
import type { Context } from '../base/context.ts';
import { AcmeError, codeOf, messageOf } from '../base/errors.ts';
import { parseJson } from '../base/json.ts';
import { MINUTE } from '../base/time.ts';
import { isTransient, retryAfter } from '../net/retry.ts';
import { isIp, normalizeName, withoutWildcard } from '../pki/names.ts';
import type { Session } from './account.ts';
import { thumbprintOf } from './jws.ts';
import { type Polled, resourceRequest } from './poll.ts';
import { describeProblem, hintFor, isTelling, statusOf } from './problem.ts';
import { recordNameFor } from './record-name.ts';
import { type Authorization, AuthorizationSchema, type Challenge, ChallengeSchema, type Order } from './resources.ts';
import type { Proof } from './solver.ts';
import type { Post } from './transport.ts';
import { awaitVerdict, isOpen } from './verdict.ts';

const VALIDATION_TIMEOUT = 5 * MINUTE;

export async function getAuthorization(session: Session, url: string, context: Context): Promise<Authorization> {
  return (await session.transport.post(session, authorizationRequest(url, context), context)).value;
}

export function getAuthorizations(session: Session, order: Order, context: Context): Promise<Authorization[]> {
  return settleAll(order.authorizations.map((url) => getAuthorization(session, url, context)));
}

/** RFC 8555 §7.5.2. */
export async function deactivateAuthorization(session: Session, url: string, context: Context): Promise<void> {
  const request = { ...authorizationRequest(url, context), payload: { status: 'deactivated' } };
  await session.transport.post(session, request, context);
}

/** The name as it was ordered, with its `*.` if it had one. */
export function nameOf({ identifier, wildcard }: Authorization): string {
  const value = isIp(identifier.value) ? normalizeName(identifier.value) : identifier.value.toLowerCase();
  return wildcard && !value.startsWith('*.') ? `*.${value}` : value;
}

/** A token becomes a file name and a hook's argument, so it must be base64url and nothing else (RFC 8555 §8.1). */
export function isToken(text: string): boolean {
  return /^[\w-]{1,200}$/.test(text);
}

/** What must be published for an authorization's challenge of the given type. */
export function proofFor(authorization: Authorization, type: string, account: Pick<Session, 'key' | 'url'>): Proof {
  const name = nameOf(authorization);
  const challenge = authorization.challenges.find((offered) => offered.type === type);
  if (!challenge) {
    const offered = authorization.challenges.map((other) => other.type).join(', ') || 'nothing';
    throw new AcmeError('challenge-failed', `the CA does not offer ${type} for ${name}`, {
      hint: `It offers ${offered}; set "challenge" to one of those.`,
    });
  }
  const { token = '' } = challenge;
  const domain = withoutWildcard(name);
  const recordName = recordNameFor(type, domain, account.url);
  const needsToken = token !== '' || recordName || type === 'http-01' || type === 'tls-alpn-01';
  if (needsToken && !isToken(token)) {
    throw new AcmeError('malformed', `the CA's challenge token for ${name} is not base64url`);
  }
  const keyAuthorization = `${token}.${thumbprintOf(account.key)}`;
  const digest = createHash('sha256').update(keyAuthorization).digest();
  const value = recordName
    ? digest.toString('base64url')
    : type === 'tls-alpn-01'
      ? digest.toString('hex')
      : keyAuthorization;
  return { type, domain, token, keyAuthorization, value, ...(recordName && { recordName }), challenge };
}

export interface Validation {
  /** The body that tells the CA to begin; empty for the standard challenges. */
  payload?: object;
  timeout?: number;
}

/** Asks the CA to check a challenge, and returns the authorization once it has a verdict (RFC 8555 §7.5.1). */
export async function validate(
  session: Session,
  authorization: Authorization,
  challenge: Challenge,
  { payload = {}, timeout = VALIDATION_TIMEOUT }: Validation,
  context: Context,
): Promise<Authorization> {
  // §8.2: answering again asks for another try at a challenge that has failed before.
  const mustBegin = challenge.status === 'pending' || (challenge.status === 'processing' && challenge.error);
  const begun = mustBegin ? await begin(session, authorization, challenge, payload, context) : undefined;
  if (begun?.value.status === 'valid') return { ...authorization, status: 'valid', challenges: [begun.value] };
  // smallstep checks at once, and leaves a challenge that failed pending for good.
  if (begun?.value.error && begun.value.status !== 'processing') {
    return { ...authorization, status: 'invalid', challenges: [begun.value] };
  }
  const { transport } = session;
  const result = await awaitVerdict(
    challenge,
    {
      doing: `validating ${nameOf(authorization)}`,
      timeout,
      retryAt: begun?.retryAt,
      roundTrip: transport.roundTrip,
      fetch: () => transport.post(session, authorizationRequest(authorization.url, context), context),
    },
    context,
  );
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
): Promise<Polled<Challenge> | undefined> {
  const what = `the challenge for ${nameOf(authorization)}`;
  const read: Post<Polled<Challenge>>['read'] = (reply) => ({
    value: parseJson(ChallengeSchema, reply.body, what),
    retryAt: retryAfter(reply, context.clock.now()),
  });
  try {
    return await session.transport.post(session, { url, what, payload, source: 'fresh', read }, context);
  } catch (error) {
    if (codeOf(error) !== 'refused' || isTransient(error)) throw error;
    // A CA may refuse to begin twice, which is what a retry after a lost reply looks like.
    // Let's Encrypt says so with a 409, and shows the challenge as pending while it works on it.
    if (statusOf(error) === 409) return undefined;
    const { status, challenges } = await getAuthorization(session, authorization.url, context);
    if (status === 'pending' && challenges.every((other) => other.status === 'pending')) throw error;
    return undefined;
  }
}

export function failedChallenge({ challenges }: Authorization): Challenge | undefined {
  return challenges.find(({ error }) => error);
}

export function authorizationFailure(authorization: Authorization): AcmeError {
  const problem = failedChallenge(authorization)?.error;
  const otherwise = problem ? 'it gave no reason' : `its authorization is ${authorization.status}`;
  const reason = isTelling(problem) ? describeProblem(problem) : otherwise;
  return new AcmeError('challenge-failed', `the CA could not validate ${nameOf(authorization)}: ${reason}`, {
    problem,
    hint: hintFor(problem) ?? { command: 'Run "acme check" to find out why.' },
  });
}

function authorizationRequest(url: string, context: Context): Post<Polled<Authorization>> {
  return resourceRequest(AuthorizationSchema, 'the authorization', url, context);
}
