// Runs the steps that hand a live certificate to its services. What fails is tried again later, with no new order.
import { cached } from '../../base/concurrency.ts';
import type { Context } from '../../base/context.ts';
import { AcmeError, toAcmeError, withHint } from '../../base/errors.ts';
import { HOUR } from '../../base/time.ts';
import type { Hooks } from '../../hooks/hooks.ts';
import type { State, StepState } from '../../store/state.ts';
import { failed, stepsChanged } from '../../store/transitions.ts';
import { backOff, backOffAfter, failureWithoutPause, heldUntil } from '../plan/hold.ts';
import type { Handled } from '../result.ts';
import type { CertificateSpec } from '../settings.ts';
import type { DeployStep, StepInput } from './step.ts';
import { beginDeploy, stepsOf } from './steps.ts';

const LONGEST_HOLD = 12 * HOUR;

/** The `deliver` phase; `finishDeploys` has the others. `isForced` owes every step, as a renewal does. */
export async function deploy(handled: Handled, hooks: Hooks, context: Context, isForced = false): Promise<void> {
  const { spec, certificate, result } = handled;
  if (!result.renewed && (isForced || certificate.state.live?.deployOwed !== undefined)) {
    context.log.info('deploying');
    // The run that issued it may have ended before it got to this.
    if (spec.settings.keyRollover) await (await import('../issue/keys.ts')).refreshRolloverKey(spec, certificate);
  }
  const steps = stepsOf(spec);
  certificate.apply(beginDeploy(spec, steps, isForced));
  for (const step of steps.filter(({ phase }) => phase === 'deliver')) {
    const error = await runStep(step, handled, hooks, context);
    if (error) addFailure(handled, error, context);
  }
}

/** Whether `finishDeploys` has work for it, or a hook may yet change its files. */
export function hasLaterSteps({ spec, certificate }: Handled): boolean {
  const isOwed = (step: DeployStep): boolean => recordOf(step, certificate.state)?.outcome === 'owed';
  return spec.settings.hook.length > 0 || stepsOf(spec).some((step) => step.phase === 'confirm' || isOwed(step));
}

/** The phases that come after all orders. The results have been logged by now, so this logs its own failures. */
export async function finishDeploys(
  all: readonly Handled[],
  hooksFor: (spec: CertificateSpec) => Hooks,
  context: Context,
): Promise<void> {
  const logged = new Set<AcmeError>();
  const finish = async (step: DeployStep, handled: Handled, stepContext: Context): Promise<void> => {
    const fail = (error: AcmeError | undefined): void => {
      if (!error) return;
      if (!logged.has(error)) stepContext.log.error(context.log.describe(error));
      logged.add(error);
      addFailure(handled, error, context);
    };
    fail(await runStep(step, handled, hooksFor(handled.spec), stepContext));
    // A full disk must not keep the other steps from running.
    await handled.certificate.save().catch((error: unknown) => fail(toAcmeError(error)));
  };
  const reloads = new Map<string, Promise<void>>();
  for (const handled of all) {
    for (const step of stepsOf(handled.spec).filter(({ phase }) => phase === 'reload')) {
      const run: DeployStep['run'] = (...args) => cached(reloads, step.fingerprint, () => step.run(...args));
      if (!context.signal?.aborted || reloads.has(step.fingerprint)) await finish({ ...step, run }, handled, context);
    }
  }
}

/** Runs a step if it is owed, or else its upkeep, and records the outcome. Returns its failure. */
async function runStep(
  step: DeployStep,
  { spec, certificate, result, honorDeployHolds }: Handled,
  hooks: Hooks,
  context: Context,
): Promise<AcmeError | undefined> {
  const { clock, log } = context;
  const record = recordOf(step, certificate.state);
  const isOwed = record?.outcome === 'owed';
  const act = isOwed ? step.run : step.upkeep;
  if (!record || !act) return undefined;
  const retryAt = (time: number): void => {
    result.deployAt = Math.min(result.deployAt ?? Infinity, time);
  };
  if (honorDeployHolds && record.hold && heldUntil(record.hold, step.fingerprint, clock.now()) > clock.now()) {
    retryAt(record.hold.until);
    return new AcmeError('hook-failed', `its deploy is still owed: ${record.hold.reason}`);
  }

  const oweOthers = (isChosen: (other: DeployStep) => boolean): void =>
    certificate.apply(stepsChanged(stepsOf(spec).filter(isChosen), { outcome: 'owed' }));
  const owe: StepInput['owe'] = (what) => {
    oweOthers((other) => (what === 'step' ? other.fingerprint === step.fingerprint : other.owedOn !== 'request'));
    return certificate.save();
  };
  try {
    await act({ certificate, hooks, isOwed, hasFailed: result.error !== undefined, owe }, context);
  } catch (error) {
    if (context.signal?.aborted) return toAcmeError(error);
    const at = clock.now();
    // The tries grow rarer, but come closer again as the certificate that the service still has nears its end.
    const timeLeft = record.deliveredUntil && record.deliveredUntil > at ? record.deliveredUntil - at : Infinity;
    const hold = backOff(record.hold, { scope: step.fingerprint, reason: log.describe(error), at });
    const until = at + Math.min(backOffAfter((hold.failures ?? 0) + 1, timeLeft), LONGEST_HOLD);
    certificate.apply(stepsChanged([step], { hold: { ...hold, until } }));
    retryAt(until);
    return toAcmeError(error);
  }
  const wasOwed = recordOf(step, certificate.state)?.outcome === 'owed';
  const deliveredUntil = certificate.state.inspection?.facts.notAfter;
  certificate.apply(stepsChanged([step], { hold: undefined, ...(wasOwed && { outcome: 'passed', deliveredUntil }) }));
  if (wasOwed && step.phase === 'deliver' && step.owedOn !== 'request') oweOthers(({ phase }) => phase !== 'deliver');
  return undefined;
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
