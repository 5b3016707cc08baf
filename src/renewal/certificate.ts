// One certificate's way through a run: plan, issue, store, deploy.
import { AcmeError, codeOf, toAcmeError } from '../base/errors.ts';
import { formatDate, formatDuration, formatTime } from '../base/time.ts';
import { makeFolder } from '../store/disk.ts';
import { deploy, deployOcsp } from './deploy.ts';
import { recordFailure } from './failure.ts';
import { updateFormats } from './formats.ts';
import { type Plan, plan } from './plan.ts';
import { CLOCK_TOLERANCE } from './run.ts';
import { observe, situationOf } from './situation.ts';
import { refreshSuggestion } from './suggestion.ts';
import { certificateEvent, type Task } from './task.ts';

export interface Attempt {
  force?: boolean;
  revalidate?: boolean;
  /** How long the next run may be away. It can change once the clock has been corrected. */
  gap(): number;
  /** When the previous run was. */
  lastRun?: number;
}

export interface Outcome {
  renewed: boolean;
  error?: AcmeError;
}

/** Never throws: a failure is part of the outcome, and of the stored state. */
export async function handleCertificate(task: Task, attempt: Attempt): Promise<Outcome> {
  const outcome: Outcome = { renewed: false };
  const { store, run, spec, context } = task;
  const fail = (cause: unknown): void => {
    if (outcome.error) context.log.error(run.describe(cause));
    else recordFailure(task, cause, false);
    outcome.error ??= toAcmeError(cause);
  };
  try {
    await takeCsrFromHook(task);
    Object.assign(outcome, await renewIfDue(task, attempt));
    await settle(task, outcome);
  } catch (error) {
    fail(error);
  }
  await run.announceRefusal(outcome.error, spec);
  if (!outcome.error) store.state.failure = undefined;
  await store.save(task.access).catch(fail);
  return outcome;
}

async function takeCsrFromHook(task: Task): Promise<void> {
  const { run, spec, store, hooks, context } = task;
  if (spec.settings.hook.length === 0) return;
  const { domain, alias, names } = certificateEvent(task);
  await makeFolder(store.paths.folder, task.access);
  const output = await hooks.emit('generateCsr', [{ domain, alias, names, folder: store.paths.folder }], context);
  if (!/-----BEGIN (NEW )?CERTIFICATE REQUEST-----/.test(output)) return;
  task.csr = (await import('../pki/csr.ts')).readCsr(output, "the generate_csr hook's output");
  task.spec = { ...spec, names: task.csr.names };
  task.hooks = run.hooks(task.spec);
}

async function renewIfDue(task: Task, attempt: Attempt): Promise<Outcome> {
  const { run, spec, store, context } = task;
  const { clock, log } = context;
  let live = await observe(spec, store);
  const decide = (force?: boolean): Plan => {
    if (store.state.live) store.state.live.foreignCsr = task.csr ? true : undefined;
    return plan(situationOf(spec, store, live, { now: clock.now(), gap: attempt.gap(), force }));
  };

  const latestKnown = Math.max(attempt.lastRun ?? 0, typeof live === 'string' ? 0 : live.facts.notBefore);
  if (clock.now() < latestKnown - CLOCK_TOLERANCE) await checkBackwardClock(task, latestKnown);
  let next = decide(attempt.force);
  if (next.action !== 'wait' && (next.trigger === 'time' || next.trigger === 'ca')) {
    await refreshSuggestion(task);
    next = decide(attempt.force);
  }
  let renewed = false;
  try {
    if (next.action === 'renew') {
      // A clock that is ahead makes everything look due.
      await run.checkClock(spec);
      next = decide(attempt.force);
    }
    if (next.action === 'renew') {
      log.info(`ordering for ${listNames(spec.names)}: ${next.reason}`);
      await (await import('./issue.ts')).issue(task, { trigger: next.trigger, revalidate: attempt.revalidate });
      renewed = true;
      live = await observe(spec, store);
      await refreshSuggestion(task);
      next = decide();
    }
  } catch (error) {
    recordFailure(task, error, !renewed);
    const after = decide();
    return {
      renewed,
      error: withNextAttempt(toAcmeError(error), after.action === 'wait' ? after.at : undefined, clock.now()),
    };
  }
  if (next.action === 'wait') {
    const earlier = new AcmeError('refused', `due, but an earlier attempt failed: ${store.state.failure?.message}`);
    return { renewed, error: withNextAttempt(earlier, next.at, clock.now(), store.state.failure?.retryAfter?.until) };
  }
  if (next.warning) log.warn(next.warning);
  const until = typeof live === 'string' ? '' : `valid until ${formatDate(live.facts.notAfter)}; `;
  const text = `${until}renews from ${formatDate(next.at)}, when ${next.reason}`;
  if (renewed) log.done(`issued, ${text}`);
  else log.info(`not due: ${text}`);
  return { renewed };
}

/** What is done for a live certificate whether or not it is new. */
async function settle(task: Task, { renewed, error }: Outcome): Promise<void> {
  const { store, sets, hooks, context } = task;
  const { live } = store.state;
  if (!live || context.signal?.aborted) return;
  if (!renewed && !error) {
    await updateFormats(task);
    await sets.grantAccess();
  }
  if (live.deployOwed !== undefined) {
    if (!renewed) context.log.info('deploying, which an earlier run did not finish');
    await deploy(task, live, live.deployOwed);
  } else if (!error) {
    await hooks.emitToAll('unchangedCert', [certificateEvent(task)], context);
  }
  if (!store.state.inspection?.facts.selfSigned) await deployOcsp(task, live);
}

/** A Pi has no battery, and boots into the past. The CA knows the time, if its own certificate lets us ask. */
async function checkBackwardClock({ run, spec, context }: Task, latestKnown: number): Promise<void> {
  try {
    await run.checkClock(spec);
  } catch (cause) {
    if (codeOf(cause) === 'aborted') throw cause;
    const now = formatTime(context.clock.now());
    const message = `this machine's clock is wrong: it says ${now}, but it was ${formatTime(latestKnown)} before`;
    throw new AcmeError('wrong-clock', message, { hint: 'Set it, or have it set by NTP before this runs.', cause });
  }
}

function withNextAttempt(
  error: AcmeError,
  at: number | undefined,
  now: number,
  askedUntil = error.retryAt?.getTime(),
): AcmeError {
  if (at === undefined) return error;
  const why = askedUntil === at ? ', as the server asked.' : '; sooner with --force or changed settings.';
  const hint = [error.hint, `The next try is after ${formatTime(at)} (in ${formatDuration(at - now)})${why}`];
  return new AcmeError(error.code, error.message, {
    ...error,
    cause: error.cause,
    hint: hint.filter(Boolean).join(' '),
  });
}

function listNames(names: readonly string[]): string {
  return names.length <= 4 ? names.join(' ') : `${names.slice(0, 3).join(' ')} and ${names.length - 3} more`;
}
