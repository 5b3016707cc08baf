// Telling the user where a certificate stands, and why.
import type { Context } from '../base/context.ts';
import { AcmeError, attempt, withHint } from '../base/errors.ts';
import { formatDate, formatDuration, formatTime } from '../base/time.ts';
import type { State } from '../store/state.ts';
import type { StoredCertificate } from '../store/store.ts';
import { preferredChainNoted } from '../store/transitions.ts';
import type { Plan } from './plan/plan.ts';
import type { Outcome, Result } from './result.ts';
import type { OrderSettings } from './settings.ts';

/** Says how a certificate's run has ended, and returns what its result should add to the outcome. */
export function explainPlan(
  next: Plan,
  outcome: Outcome,
  state: State,
  isOneOff: boolean | undefined,
  context: Context,
): Partial<Result> {
  const error = next.action === 'wait' ? heldBack(next, outcome, state, context) : outcome.error;
  if (!error) logPlan(next, outcome, state, isOneOff, context);
  return {
    error,
    notAfter: state.inspection?.facts.notAfter,
    renewAt: next.at,
    isHeldBack: next.action === 'wait',
    checkAt: state.live?.renewalInfo?.checkAfter,
  };
}

function heldBack(next: Plan, { error }: Outcome, state: State, { clock }: Context): AcmeError {
  const why = next.trigger === 'skipped' ? `${next.reason}, and` : 'due, but';
  const failure = error ?? new AcmeError('refused', `${why} an earlier attempt failed: ${state.failure?.message}`);
  const when = `The next try is after ${formatTime(next.at)} (in ${formatDuration(next.at - clock.now())})`;
  const isAsked = state.failure?.retryAfter?.until === next.at;
  if (isAsked) return withHint(failure, `${when}, as the server asked.`);
  return withHint(failure, {
    command: `${when}; sooner with --force or changed settings.`,
    manager: `${when}; sooner with changed settings.`,
  });
}

function logPlan(
  next: Plan,
  { renewed }: Outcome,
  state: State,
  isOneOff: boolean | undefined,
  { log }: Context,
): void {
  if (next.warning) log.warn(next.warning);
  const until = state.inspection ? `valid until ${formatDate(state.inspection.facts.notAfter)}; ` : '';
  const from = `${formatDate(next.at)}, when ${next.reason}`;
  const text = isOneOff
    ? `${until}due from ${from}. Only this same command renews it, until "acme add" lists it`
    : `${until}renews from ${from}`;
  if (renewed) log.done(`issued, ${text}`);
  else log.info(`not due: ${text}`);
}

/** A chain comes with its order, so a changed `preferred_chain` has to wait for the next. This says so once. */
export async function mentionPreferredChain(
  { preferredChain }: OrderSettings,
  certificate: StoredCertificate,
  { log }: Context,
): Promise<void> {
  if (certificate.state.live?.preferredChain === preferredChain) return;
  certificate.apply(preferredChainNoted(preferredChain));
  const { rootNameOf } = await import('../pki/certificate.ts');
  const root = attempt(() => rootNameOf(certificate.folder.read('fullchain.pem')?.toString() ?? ''));
  if (root === undefined || root === preferredChain) return;
  const message = `preferred_chain has changed, but the live chain leads to "${root}" until the next renewal`;
  log.warn(log.advise(message, { command: '--force renews now.' }));
}
