import { AcmeError, type ErrorCode, toAcmeError } from '../base/errors.ts';
import { formatDuration, formatTime } from '../base/time.ts';
import type { Plan } from './plan.ts';
import { backOffAfter } from './schedule.ts';
import { fingerprintsOf } from './situation.ts';
import type { Task } from './task.ts';

/** These cost the CA nothing, and are mended outside the settings, so the next run may try at once. */
const LOCAL: ErrorCode[] = ['invalid-input', 'no-account', 'system', 'wrong-clock', 'locked'];

/** Notes a failure in the state. One that came of asking for a certificate also holds the next attempt back. */
export function recordFailure(
  { run, spec, store: { state }, context }: Task,
  cause: unknown,
  whileIssuing: boolean,
): void {
  const error = toAcmeError(cause);
  if (error.code === 'aborted') return;
  const at = context.clock.now();
  const previous = state.failure;
  // A pause that was timed by a clock that ran ahead must not come back to life with the new time.
  const kept = previous && previous.at <= at ? previous : undefined;
  state.failure = { count: 0, ...kept, at, message: run.describe(error) };
  if (!whileIssuing || LOCAL.includes(error.code) || error.problem?.type.endsWith(':accountDoesNotExist')) return;

  // A shell config also holds what is no setting of ours: a hook's credentials, or the hook itself.
  const configFile = spec.settings.hook.length > 0 ? run.config.file : undefined;
  const fingerprints = fingerprintsOf(spec, configFile);
  const count = kept?.backOff?.fingerprint === fingerprints.settings ? kept.count + 1 : 1;
  const pause = backOffAfter(count, state.live && state.inspection && state.inspection.facts.notAfter - at);
  const asked = error.retryAt?.getTime() ?? 0;
  // A DNS service's Retry-After only lengthens our own pause, so that choosing another service lifts it.
  const isFromCa = asked > at && error.code !== 'unreachable';
  state.failure = {
    ...state.failure,
    count,
    backOff: { until: Math.max(at + pause, asked), fingerprint: fingerprints.settings, configFile },
    retryAfter: isFromCa ? { until: asked, fingerprint: fingerprints.order } : undefined,
  };
}

/** The error, saying when the next try is if the plan holds that back. */
export function withNextTry({ store, context }: Task, error: AcmeError, { action, at }: Plan): AcmeError {
  if (action !== 'wait') return error;
  const isAsked = store.state.failure?.retryAfter?.until === at;
  const when = `The next try is after ${formatTime(at)} (in ${formatDuration(at - context.clock.now())})`;
  const why = isAsked ? ', as the server asked.' : '; sooner with --force or changed settings.';
  const hint = [error.hint, when + why].filter(Boolean).join(' ');
  return new AcmeError(error.code, error.message, { ...error, cause: error.cause, hint });
}
