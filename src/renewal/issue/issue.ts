// Getting a certificate that is due: finish an earlier order or place a new one, at the CA or else at its fallback.
import type { Context } from '../../base/context.ts';
import { type AcmeError, toAcmeError, withHint } from '../../base/errors.ts';
import type { Hooks } from '../../hooks/hooks.ts';
import type { Origin, State } from '../../store/state.ts';
import type { Lease, StoredCertificate } from '../../store/store.ts';
import { failed } from '../../store/transitions.ts';
import { without } from '../plan/causes.ts';
import type { Plan } from '../plan/plan.ts';
import { originOf, type Planner } from '../planner.ts';
import type { Outcome } from '../result.ts';
import type { CertificateSpec } from '../settings.ts';
import { Tally } from './authorize.ts';
import { failureOf, isCaUnavailable, retryAfterOf } from './failure.ts';
import type { Ordering } from './finalize.ts';
import type { Issuers } from './issuers.ts';
import { refreshRolloverKey } from './keys.ts';
import { orderCertificate } from './order.ts';
import { resume } from './resume.ts';
import { orderSkippingFailures } from './skip-names.ts';

export interface Issuing {
  spec: CertificateSpec;
  fallback?: CertificateSpec;
  certificate: StoredCertificate;
  lease: Lease;
  planner: Planner;
  issuers: Issuers;
  hooks: Hooks;
  force?: boolean;
  revalidate?: boolean;
}

/** A failure is part of the outcome, and is in the state with the pause that it has earned. */
export async function issue(issuing: Issuing, context: Context): Promise<Outcome> {
  const { spec, certificate, lease, planner } = issuing;
  // Whoever had the lease before us may have done the work.
  const plan = await planner.replan();
  if (plan.action !== 'renew') return { renewed: false };
  const before = certificate.state.live?.serial;

  const tally = new Tally();
  const { error, retryAfter } = await askInTurn(casToAsk(issuing, plan), issuing, tally, context);
  const failure =
    error && failureOf(error, { tally, retryAfter, ...planner.fingerprints() }, certificate.state, context);
  if (failure) certificate.apply(failed(failure));
  await lease.discardDrafts().catch((cause: unknown) => context.log.debug(context.log.describe(cause)));

  const renewed = certificate.state.live !== undefined && certificate.state.live.serial !== before;
  const rolloverError = renewed
    ? await refreshRolloverKey(spec, certificate).then(() => undefined, toAcmeError)
    : undefined;
  return { renewed, error: error ?? rolloverError };
}

/** Goes on to the next CA only if one is unavailable. `retryAfter` is what the certificate's own CA has asked for. */
async function askInTurn(
  cas: CertificateSpec[],
  issuing: Issuing,
  tally: Tally,
  context: Context,
): Promise<{ error?: AcmeError; retryAfter?: number }> {
  let error: AcmeError | undefined;
  let retryAfter: number | undefined;
  for (const target of cas) {
    if (error) context.log.warn(`turning to ${target.ca.directoryUrl}: ${error.message}`);
    try {
      await obtain(target, issuing, tally, context);
      return {};
    } catch (cause) {
      error = error ? withHint(toAcmeError(cause), `The other CA failed too: ${error.message}`) : toAcmeError(cause);
      if (!target.isFallback) retryAfter = retryAfterOf(error, tally, issuing.certificate.state, context.clock.now());
      if (!isCaUnavailable(cause, tally)) break;
    }
  }
  return { error, retryAfter };
}

function casToAsk({ spec, fallback, certificate }: Issuing, { isUrgent, isFallbackOnly }: Plan): CertificateSpec[] {
  if (!fallback) return [spec];
  if (isFallbackOnly) return [fallback];
  if (certificate.state.order?.origin.ca === fallback.ca.directoryUrl) return [fallback, spec];
  return isUrgent ? [spec, fallback] : [spec];
}

/** Each step can change what is due, so the plan is made afresh before the next. */
async function obtain(target: CertificateSpec, issuing: Issuing, tally: Tally, context: Context): Promise<void> {
  const { spec, certificate, lease, planner, issuers, hooks, force, revalidate } = issuing;
  const atCa = (task: (ordering: Ordering) => Promise<void>): Promise<void> =>
    issuers.use(target, { hooks, force, tally }, context, (issuer) =>
      task({ spec: target, issuer, certificate, lease, hooks }),
    );
  const fallbackFor = target.isFallback ? spec.ca.directoryUrl : undefined;
  const wanted: Origin = { ...originOf(spec), ca: target.ca.directoryUrl, fallbackFor };

  await issuers.reach(target);
  const { order: unfinished } = certificate.state;
  if (unfinished) await atCa((ordering) => resume(unfinished, wanted, ordering, context));
  // The CA may have corrected our clock, and what an order from a month ago yields may itself be due.
  const plan = unfinished ? await planner.replan() : planner.plan();
  if (plan.action !== 'renew') return;

  const { trigger, reason } = plan;
  const now = context.clock.now();
  const suggestedAt = trigger === 'ca' && isYoung(certificate.state, now) ? now : undefined;
  const order = (names: string[]): Promise<void> => {
    const skipped = without(spec.names, names);
    const origin = { ...wanted, names, suggestedAt, skipped: skipped.length > 0 ? skipped : undefined };
    return atCa((ordering) => orderCertificate({ origin, trigger, revalidate }, ordering, context));
  };
  context.log.info(`ordering for ${listNames(spec.names)}: ${reason}`);
  if (!spec.settings.skipFailingNames || spec.csr) return order(spec.names);
  await orderSkippingFailures(
    spec.names,
    order,
    (names) => isWorthHaving(names, plan, certificate.state),
    tally,
    context,
  );
}

/** A routine renewal comes late in life. Only one that does not could be the start of a loop. */
function isYoung({ inspection }: State, now: number): boolean {
  const { notBefore = 0, notAfter = 0 } = inspection?.facts ?? {};
  return now < notBefore + (notAfter - notBefore) / 3;
}

/** Fewer names beat a lapse, and a name that has come back need not wait for the others. */
function isWorthHaving(names: string[], { trigger, isUrgent }: Plan, { live, order }: State): boolean {
  if (order || trigger === 'missing' || trigger === 'placeholder') return false;
  const served = live?.origin.names ?? [];
  return (
    isUrgent === true || (trigger === 'skipped' && without(served, names).length === 0 && names.length > served.length)
  );
}

function listNames(names: readonly string[]): string {
  return names.length <= 4 ? names.join(' ') : `${names.slice(0, 3).join(' ')} and ${names.length - 3} more`;
}
