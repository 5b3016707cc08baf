// Runs the steps that hand a live certificate to its services. What fails is tried again later, with no new order.
import { cached, settleAll } from '../../base/concurrency.ts';
import { about, type Context } from '../../base/context.ts';
import { AcmeError, toAcmeError, withHint } from '../../base/errors.ts';
import { HOUR } from '../../base/time.ts';
import type { Hooks } from '../../hooks/hooks.ts';
import { type Hold, isDeployOwed, type State, type StepState } from '../../store/state.ts';
import { failed, stepsChanged } from '../../store/transitions.ts';
import { backOff, backOffAfter, failureWithoutPause, heldUntil } from '../plan/hold.ts';
import type { Handled } from '../result.ts';
import type { CertificateSpec } from '../settings.ts';
import type { DeployStep, StepInput } from './step.ts';
import { beginDeploy, hasDeploySettings, stepsOf } from './steps.ts';

const LONGEST_HOLD = 12 * HOUR;

/** The `deliver` phase. `finishDeploys` has the others. */
export async function deploy(handled: Handled, hooks: Hooks, context: Context): Promise<void> {
  const { spec, certificate, result, isForced = false } = handled;
  const isNew = isForced || certificate.state.live?.deployOwed !== undefined;
  if (isNew && !result.renewed) {
    context.log.info('deploying');
    // The run that issued it may have ended before it got to this.
    if (spec.settings.keyRollover) await (await import('../issue/keys.ts')).refreshRolloverKey(spec, certificate);
  }
  const steps = stepsOf(spec);
  certificate.apply(beginDeploy(spec, steps, isForced));
  const reviews = steps.filter((step) => !isNew && step.review && !holdOn(step, handled, context));
  await settleAll(reviews.map((step) => step.review?.(inputFor(step, handled, hooks, context), context)));
  for (const step of steps.filter(({ phase }) => phase === 'deliver')) {
    const error = await runStep(step, handled, hooks, context);
    if (error) addFailure(handled, error, context);
  }
}

/** Whether the run must keep a certificate in memory: `finishDeploys` has work for it, or a hook may change its files. */
export function hasLaterSteps({ spec, certificate }: Handled): boolean {
  const { state } = certificate;
  const hasWork = (step: DeployStep): boolean =>
    recordOf(step, state)?.outcome === 'owed' || !!step.needsUpkeep?.(state);
  // With nothing due among a thousand certificates, building each one's steps again would show.
  const mayHaveWork = isDeployOwed(state) || state.live?.served !== undefined;
  return spec.settings.hook.length > 0 || (mayHaveWork && stepsOf(spec).some(hasWork));
}

/** The phases that come after all orders. The results have been logged by now, so this logs its own failures. */
export async function finishDeploys(
  all: readonly Handled[],
  hooksFor: (spec: CertificateSpec) => Hooks,
  context: Context,
): Promise<void> {
  const logged = new Set<AcmeError>();
  const finish = async (steps: DeployStep[], handled: Handled, stepContext: Context): Promise<void> => {
    if (steps.length === 0) return;
    const errors = await Promise.all(steps.map((step) => runStep(step, handled, hooksFor(handled.spec), stepContext)));
    const fail = (error: AcmeError): void => {
      if (!logged.has(error) && error.code !== 'aborted') stepContext.log.error(context.log.describe(error));
      logged.add(error);
      addFailure(handled, error, context);
    };
    for (const error of errors) if (error) fail(error);
    // A full disk must not keep the other steps from running.
    await handled.certificate.save().catch((error: unknown) => fail(toAcmeError(error)));
  };
  const inPhase = (phase: DeployStep['phase'], { spec }: Handled): DeployStep[] =>
    stepsOf(spec).filter((step) => step.phase === phase);

  const reloads = new Map<string, Promise<void>>();
  const once = (step: DeployStep): DeployStep => ({
    ...step,
    run: (...args) => cached(reloads, step.fingerprint, () => step.run(...args)),
  });
  const mayRun = ({ fingerprint }: DeployStep): boolean => !context.signal?.aborted || reloads.has(fingerprint);
  for (const handled of all) await finish(inPhase('reload', handled).filter(mayRun).map(once), handled, context);
  if (context.signal?.aborted) return;
  // All at once, so that the run waits for the slowest service and not for each in turn.
  await Promise.all(
    all.map((handled) => finish(inPhase('confirm', handled), handled, about(context, handled.spec.alias))),
  );
}

/** Runs a step if it is owed, or else its upkeep, and records the outcome. Returns its failure. */
async function runStep(
  step: DeployStep,
  handled: Handled,
  hooks: Hooks,
  context: Context,
): Promise<AcmeError | undefined> {
  const { spec, certificate, result } = handled;
  const record = recordOf(step, certificate.state);
  const hasUpkeep = step.needsUpkeep?.(certificate.state) ?? true;
  const act = record?.outcome === 'owed' ? step.run : hasUpkeep && step.upkeep;
  if (!record || !act) return undefined;
  const input = inputFor(step, handled, hooks, context);
  const held = holdOn(step, handled, context);
  // A look restarts nothing, so it goes ahead under a hold. The hold only stops its `review`, which would deploy again.
  if (held && step.phase !== 'confirm') {
    input.revisitAt(held.until);
    return new AcmeError('hook-failed', `its deploy is still owed: ${held.reason}`);
  }

  let isPostponed = false;
  const postpone = (): void => {
    isPostponed = true;
  };
  try {
    await act({ ...input, postpone }, context);
  } catch (error) {
    if (context.signal?.aborted) return toAcmeError(error);
    const hold = held ?? nextHold(record, context.log.describe(error), context.clock.now());
    certificate.apply(stepsChanged([step], { hold }));
    input.revisitAt(hold.until);
    return toAcmeError(error);
  }
  if (record.hold) certificate.apply(stepsChanged([step], { hold: undefined }));
  if (isPostponed || recordOf(step, certificate.state)?.outcome !== 'owed') return undefined;
  const deliveredUntil = certificate.state.inspection?.facts.notAfter;
  certificate.apply(stepsChanged([step], { outcome: 'passed', deliveredUntil }));
  if (step.phase === 'confirm' || step.owedOn === 'request') return undefined;
  result.hasDelivered ||= hasDeploySettings(spec);
  const later = stepsOf(spec).filter(({ phase }) => phase !== 'deliver' && phase !== step.phase);
  certificate.apply(stepsChanged(later, { outcome: 'owed' }));
  return undefined;
}

function inputFor(
  step: DeployStep,
  { spec, certificate, result, isForced = false }: Handled,
  hooks: Hooks,
  { log }: Context,
): StepInput {
  return {
    certificate,
    hooks,
    isOwed: recordOf(step, certificate.state)?.outcome === 'owed',
    hasFailed: result.error !== undefined,
    hasDelivered: result.hasDelivered ?? false,
    canDeliver: () => hasDeploySettings(spec),
    isForced,
    owe(what) {
      const others = stepsOf(spec).filter(
        ({ owedOn, phase }) => owedOn !== 'request' && (what === 'deploy' || phase !== 'deliver'),
      );
      certificate.apply(stepsChanged(what === 'step' ? [step] : others, { outcome: 'owed' }));
      // Reviews run together, and change no file, so there is nothing yet that a kill could leave half done.
      return step.review ? Promise.resolve() : certificate.save();
    },
    postpone() {},
    revisitAt(time) {
      result.deployAt = Math.min(result.deployAt ?? Infinity, time);
    },
    notify(text) {
      log.warn(text);
      result.notices = [...(result.notices ?? []), log.mask(`${spec.alias}: ${text}`)];
    },
  };
}

/** The hold on a step, if there is one that this caller heeds. */
function holdOn(step: DeployStep, { certificate, honorDeployHolds }: Handled, { clock }: Context): Hold | undefined {
  const hold = honorDeployHolds ? recordOf(step, certificate.state)?.hold : undefined;
  return heldUntil(hold, step.fingerprint, clock.now()) > clock.now() ? hold : undefined;
}

/** The tries grow rarer, but come closer again as the certificate that the service still has nears its end. */
function nextHold(
  { fingerprint: scope, hold: previous, deliveredUntil = 0 }: StepState,
  reason: string,
  at: number,
): Hold {
  const hold = backOff(previous, { scope, reason, at });
  // One stage longer than an order's back-off: a minute is too soon to restart a service again.
  const wait = backOffAfter((hold.failures ?? 0) + 1, deliveredUntil > at ? deliveredUntil - at : Infinity);
  return { ...hold, until: at + Math.min(wait, LONGEST_HOLD) };
}

function recordOf(step: DeployStep, { live }: State): StepState | undefined {
  return live?.steps?.find(({ fingerprint }) => fingerprint === step.fingerprint);
}

/** One error tells of every failure, so that an alert names each target that is down. */
function addFailure({ certificate, result }: Handled, error: AcmeError, { clock, log }: Context): void {
  if (!result.error && error.code !== 'aborted')
    certificate.apply(failed(failureWithoutPause(certificate.state, clock.now(), log.describe(error))));
  result.error = result.error ? withHint(result.error, `Also: ${log.describe(error)}`) : error;
}
