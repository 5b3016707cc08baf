// What to do about one certificate now. Everything in this folder is a pure function of its arguments.
import { MINUTE } from '../../base/time.ts';
import type { Live } from '../../store/host.ts';
import type { State } from '../../store/state.ts';
import { type Cause, causeToReplace, type Wanted } from './causes.ts';
import { deadlineFor, nearEndAt } from './deadline.ts';
import { type Fingerprints, orderHeldUntil } from './hold.ts';
import type { Deadlines } from './limits.ts';
import { safeSpan } from './schedule.ts';

export interface PlanInput {
  wanted: Wanted;
  live: Live;
  state: State;
  now: number;
  /** How long the next run may be away. */
  gap: number;
  force?: boolean;
  /** What a stored pause is compared with; needed only if there is one. */
  fingerprints?: Fingerprints;
}

export interface Plan extends Cause {
  /** `wait` means due, but held back until `at`. */
  action: 'keep' | 'renew' | 'wait';
  at: number;
  warning?: string;
  /** There is nothing to serve, or soon will not be, so the last resorts may be used. */
  isUrgent?: boolean;
  /** The CA has asked us to stay away, so only the fallback CA may be asked. */
  isFallbackOnly?: boolean;
  /** For the order budget, if there is a certificate to replace. */
  deadlines?: Deadlines;
}

export function plan(input: PlanInput): Plan {
  const { wanted, live, state, now, gap, force } = input;
  const due = dueFrom(input);
  if (due.at > now) return { ...due, action: 'keep' };

  const isServable = typeof live === 'object' && due.trigger !== 'damaged' && !live.facts.selfSigned;
  const urgentAt = isServable ? nearEndAt(live.facts, gap) : now;
  const held = orderHeldUntil(state, input.fingerprints, now);
  // Finishing an order costs no rate limit, so only its own CA can hold that back.
  const ourPauseEnds = force || state.order ? 0 : held.byUs;
  const caPauseEnds = state.order?.origin.fallbackFor ? 0 : held.byCa;
  const fallbackAt = wanted.hasFallbackCa ? Math.max(urgentAt, force ? 0 : held.byUs) : Infinity;
  const at = Math.min(Math.max(ourPauseEnds, caPauseEnds), fallbackAt);
  if (at > now) return { ...due, action: 'wait', at };
  return {
    ...due,
    action: 'renew',
    isUrgent: urgentAt <= now,
    isFallbackOnly: caPauseEnds > now,
    deadlines: deadlinesOf(input),
  };
}

function deadlinesOf({ wanted, live, state, now, gap }: PlanInput): Deadlines | undefined {
  if (typeof live === 'string' || live.facts.selfSigned) return undefined;
  const dueAt = deadlineFor(live.facts, state.live, { now, gap, ...wanted }).at;
  return { dueAt, lastTryAt: live.facts.notAfter - Math.max(safeSpan(gap), 5 * MINUTE) };
}

/** Whether only the passing of time makes it due, which the CA's renewal window has a say in. */
export function dependsOnRenewalInfo({ action, trigger }: Plan): boolean {
  return action !== 'wait' && (trigger === 'time' || trigger === 'ca');
}

function dueFrom({ wanted, live, state, now, gap, force }: PlanInput): Omit<Plan, 'action'> {
  if (state.order) return { at: now, trigger: 'resume', reason: 'an earlier run left its order unfinished' };
  if (live === 'missing') return { at: now, trigger: 'missing', reason: 'there is no certificate yet' };
  if (live === 'unreadable') return { at: now, trigger: 'damaged', reason: 'cert.pem cannot be read' };
  const cause = causeToReplace(live, state.live?.origin, wanted);
  if (cause) return { at: now, ...cause };
  if (force) return { at: now, trigger: 'forced', reason: 'renewal was forced' };
  return deadlineFor(live.facts, state.live, { now, gap, ...wanted });
}
