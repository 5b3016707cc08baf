// Every certificate's status, from this host's files alone: no network, no hooks, no writes.
import { explain } from '../../base/errors.ts';
import { DAY } from '../../base/time.ts';
import type { Condition, Status } from '../../monitoring/status.ts';
import type { Live } from '../../store/host.ts';
import { openReader } from '../../store/open.ts';
import { isDeployOwed, type State } from '../../store/state.ts';
import { sightingsOf } from '../deploy/steps/served.ts';
import type { Plan } from '../plan/plan.ts';
import { inspectedFor, planFor } from '../planner.ts';
import type { CertificateSpec, Configuration } from '../settings.ts';

export async function readStatuses(
  { certificates, rejected }: Pick<Configuration, 'certificates' | 'rejected'>,
  now: number,
  gap: number,
): Promise<Status[]> {
  const statuses: Status[] = [];
  for (const spec of certificates) statuses.push(await readStatus(spec, now, gap));
  return [...statuses, ...rejected.map(({ alias, error }) => unknownStatus(alias, 'misconfigured', error))];
}

function unknownStatus(alias: string, state: Condition, error: unknown): Status {
  return { alias, names: [], state, lastError: { message: explain(error) }, deployOwed: false };
}

async function readStatus(spec: CertificateSpec, now: number, gap: number): Promise<Status> {
  try {
    const { files, state: stored } = await openReader(spec.settings.certsDir).peek(spec.alias);
    const state = (await inspectedFor(spec, files, stored))(stored);
    const names = (state.live?.foreignCsr && state.live.origin.names) || spec.names;
    return statusOf({ ...spec, names }, state, files.live, now, gap);
  } catch (error) {
    return unknownStatus(spec.alias, 'damaged', error);
  }
}

function statusOf(spec: CertificateSpec, state: State, live: Live, now: number, gap: number): Status {
  const next = planFor(spec, state, live, { now, gap });
  const facts = typeof live === 'string' ? undefined : live.facts;
  const { failure } = state;
  const status: Status = {
    alias: spec.alias,
    names: spec.names,
    state: 'disabled',
    issuer: facts?.issuer,
    notBefore: facts?.notBefore,
    notAfter: facts?.notAfter,
    lastError: failure && { at: failure.at, message: failure.message },
    deployOwed: isDeployOwed(state),
  };
  if (!spec.settings.enabled) return status;
  status.served = sightingsOf(spec.settings, state);
  const condition = facts?.selfSigned ? 'placeholder' : conditionOf(status, state, next, now, gap);
  return { ...status, state: condition, renewAt: next.at, reason: next.reason, action: next.action };
}

function conditionOf(
  { notBefore, notAfter, served = [], lastError }: Status,
  state: State,
  next: Plan,
  now: number,
  gap: number,
): Condition {
  if (next.trigger === 'damaged') return 'damaged';
  if (notBefore === undefined || notAfter === undefined) return 'missing';
  if (notAfter <= now) return 'expired';
  // A step that fails is the cause, and what is served only the effect. An endpoint that still has time needs nobody.
  if (isDeployOwed(state, ['served', 'watch'])) return 'deploy-owed';
  if (served.some(({ alarm }) => alarm)) return 'not-served';
  if (lastError) return 'failing';
  if (next.action === 'keep') return 'valid';
  // Due for longer than a run should take to come, or nearly out of time: the job is probably not running.
  const isLate = now - next.at > 2 * Math.max(gap, DAY) || notAfter - now < (notAfter - notBefore) / 10;
  return isLate ? 'overdue' : 'due';
}
