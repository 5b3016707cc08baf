import { type ErrorCode, toAcmeError } from '../base/errors.ts';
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
  state.failure = { count: 0, ...previous, at, message: run.describe(error) };
  if (!whileIssuing || LOCAL.includes(error.code)) return;
  const fingerprints = fingerprintsOf(spec);
  const count = previous?.backOff?.fingerprint === fingerprints.settings ? previous.count + 1 : 1;
  const asked = error.retryAt?.getTime() ?? 0;
  // A DNS service's Retry-After only lengthens our own pause, so that choosing another service lifts it.
  const isFromCa = asked > at && error.code !== 'unreachable';
  state.failure = {
    ...state.failure,
    count,
    backOff: { until: Math.max(at + backOffAfter(count), asked), fingerprint: fingerprints.settings },
    retryAfter: isFromCa ? { until: asked, fingerprint: fingerprints.order } : undefined,
  };
}
