// Getting a certificate that is due: finish an earlier order or place a new one, at the CA or else at its fallback.
import type { Context } from '../../base/context.ts';
import { type AcmeError, toAcmeError, withHint } from '../../base/errors.ts';
import type { State } from '../../store/state.ts';
import type { StoredCertificate } from '../../store/store.ts';
import { failed } from '../../store/transitions.ts';
import { without } from '../plan/causes.ts';
import type { Plan } from '../plan/plan.ts';
import { originOf, type Planner } from '../planner.ts';
import type { CertificateSpec } from '../settings.ts';
import { failureOf, isCaUnavailable, newTally, retryAfterOf, type Tally } from './failure.ts';
import { refreshRolloverKey } from './keys.ts';
import { type Ordering, placeOrder, resumeOrder } from './order.ts';
import { orderSkippingFailures } from './skip-names.ts';

/** Reaches a CA, and returns the function that runs a task there. What its orders cost is added to the tally. */
export type Connect = (target: CertificateSpec, tally: Tally) => Promise<AtCa>;
type AtCa = (task: (ordering: Ordering) => Promise<void>) => Promise<void>;

/** Call it under the certificate's lease. A failure is returned, and is in the state with the hold that it has earned. */
export async function issue(
  [spec, fallback]: [CertificateSpec, CertificateSpec | undefined],
  certificate: StoredCertificate,
  planner: Planner,
  connect: Connect,
  context: Context,
): Promise<{ renewed: boolean; error?: AcmeError }> {
  // Whoever had the lease before us may have done the work.
  const plan = await planner.replan();
  if (plan.action !== 'renew') return { renewed: false };
  const [before, tally] = [certificate.state.live?.serial, newTally()];

  let error: AcmeError | undefined;
  let retryAfter: number | undefined;
  for (const target of fallback ? casToAsk(spec, fallback, plan, certificate.state) : [spec]) {
    if (error) context.log.warn(`turning to ${target.ca.directoryUrl}: ${error.message}`);
    const obtaining = connect(target, tally).then((atCa) =>
      obtain(spec, target, certificate, planner, atCa, tally, context),
    );
    const cause = await obtaining.then(() => undefined, toAcmeError);
    error = cause && error ? withHint(cause, `The other CA failed too: ${error.message}`) : cause;
    if (error && !target.isFallback) retryAfter = retryAfterOf(error, tally, certificate.state, context.clock.now());
    if (!isCaUnavailable(cause, tally)) break;
  }
  const failure =
    error && failureOf(error, tally, { retryAfter, ...planner.fingerprints() }, certificate.state, context);
  if (failure) certificate.apply(failed(failure));

  const renewed = certificate.state.live !== undefined && certificate.state.live.serial !== before;
  const keyError = renewed ? await refreshRolloverKey(spec, certificate).then(() => undefined, toAcmeError) : undefined;
  return { renewed, error: error ?? keyError };
}

function casToAsk(own: CertificateSpec, fallback: CertificateSpec, plan: Plan, { order }: State): CertificateSpec[] {
  if (plan.isFallbackOnly) return [fallback];
  if (order?.origin.ca === fallback.ca.directoryUrl) return [fallback, own];
  return plan.isUrgent ? [own, fallback] : [own];
}

/** `target` is `spec` as it is ordered at this CA. Each step can change what is due, so we plan afresh before the next. */
async function obtain(
  spec: CertificateSpec,
  target: CertificateSpec,
  certificate: Pick<StoredCertificate, 'state'>,
  planner: Planner,
  atCa: AtCa,
  tally: Tally,
  context: Context,
): Promise<void> {
  const fallbackFor = target.isFallback ? spec.ca.directoryUrl : undefined;
  const wanted = { ...originOf(spec), ca: target.ca.directoryUrl, fallbackFor };
  const { order: unfinished } = certificate.state;
  if (unfinished) await atCa((ordering) => resumeOrder(unfinished, wanted, ordering, context));
  // The CA may have corrected our clock, and what an order from a month ago yields may itself be due.
  const plan = unfinished ? await planner.replan() : planner.plan();
  if (plan.action !== 'renew') return;

  const now = context.clock.now();
  const suggestedAt = plan.trigger === 'ca' && isYoung(certificate.state, now) ? now : undefined;
  const order = (names: string[]): Promise<void> => {
    const skipped = without(spec.names, names);
    const origin = { ...wanted, names, suggestedAt, skipped: skipped.length > 0 ? skipped : undefined };
    return atCa((ordering) => placeOrder(origin, plan, ordering, context));
  };
  context.log.info(`ordering for ${listNames(spec.names)}: ${plan.reason}`);
  if (!spec.settings.skipFailingNames || spec.csr) return order(spec.names);
  const isEnough = (names: string[]): boolean => isWorthHaving(names, plan, certificate.state);
  await orderSkippingFailures(spec.names, order, isEnough, tally, context);
}

/** If the CA wants a young certificate replaced, it may want the next one replaced too, so the plan has to know. */
function isYoung({ inspection }: State, now: number): boolean {
  const { notBefore = 0, notAfter = 0 } = inspection?.facts ?? {};
  return now < notBefore + (notAfter - notBefore) / 3;
}

/** A certificate for only these names is better than one that expires, or than one that lacks a name which works again. */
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
