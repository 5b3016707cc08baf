// What a run leaves for its owner: the job's history, the metrics and the alerts.
import type { Context } from '../../base/context.ts';
import { SECOND } from '../../base/time.ts';
import type { MonitoringSettings } from '../../monitoring/settings.ts';
import type { HttpClient } from '../../net/http.ts';
import type { Agenda, StoreSettings } from '../../store/store.ts';
import type { Job } from '../job.ts';
import type { Result } from '../result.ts';
import type { Services } from '../services.ts';
import type { Configuration, NetworkSettings } from '../settings.ts';
import { abandonedSince, listedAliases } from './abandoned.ts';
import { failuresOf, type Report } from './report.ts';

/** Whoever sent the signal will not wait long. */
const AFTER_INTERRUPT = 10 * SECOND;

/** A run that is part of a job, which somebody relies on without watching it. */
export interface Monitored {
  job: Job;
  gap(): number;
  /** The job keeps every certificate in its settings, as opposed to a choice of them. */
  isWhole: boolean;
  daemon?: { stillFailing: readonly Result[] };
}

type Owned = Pick<Configuration, 'certificates' | 'rejected'> & {
  settings: MonitoringSettings & Pick<StoreSettings, 'certsDir'>;
};

interface Means {
  agenda: Agenda;
  http(): Promise<HttpClient>;
}

/** `isComplete` is for a run that had the lock and was not interrupted. */
export async function tellOwner(
  report: Report,
  isComplete: boolean,
  config: Owned,
  { job, gap, isWhole, daemon }: Monitored,
  { agenda, http }: Means,
  context: Context,
): Promise<void> {
  const { settings } = config;
  const now = context.clock.now();
  if (isComplete && isWhole) await job.takeOverStoppedJobs(now).catch(report.fail);
  const aliases = isComplete && isWhole ? listedAliases(config) : job.record.aliases;
  const notices = await abandonedSince(job, aliases, agenda, settings.certsDir, now);
  for (const notice of notices) context.log.warn(notice);

  const isMonitored = settings.metricsFile || settings.notifyUrl || settings.heartbeatUrl;
  const errors = [...report.errors, ...report.results.map(({ error }) => error)];
  const isClockRight = !errors.some((error) => error?.code === 'wrong-clock');
  // A notice that has not arrived comes again, since the job then still lists its alias.
  const mayForget = !isMonitored || notices.length === 0;
  if (isComplete)
    await job.save({ ...(isClockRight && job.withRunAt(now)), ...(mayForget && { aliases }) }).catch(report.fail);
  if (!isMonitored) return;

  const [{ publish }, { readStatuses }] = await Promise.all([
    import('../../monitoring/publish.ts'),
    import('./statuses.ts'),
  ]);
  const failures = [
    ...failuresOf(report, context.log),
    ...failuresOf({ errors: [], results: daemon?.stillFailing ?? [] }, context.log),
  ];
  const { notified } = job;
  const outcome = { failures, notices, notified };
  const sources = { statuses: () => readStatuses(config, now, gap()), http };
  const signal = context.signal?.aborted ? AbortSignal.timeout(AFTER_INTERRUPT) : context.signal;
  const published = await publish(outcome, settings, sources, { ...context, signal });
  published.errors.forEach(report.fail);
  if (published.isDelivered && (published.notified !== notified || !mayForget))
    await job.save({ notified: published.notified, aliases });
}

/** A `ca_bundle` that cannot be read is one of the things to report, so it must not stand in the way. */
export async function httpForAlerts(
  settings: NetworkSettings,
  services: Pick<Services, 'network'>,
): Promise<HttpClient> {
  const { connections } = await services.network();
  try {
    return connections.http(settings);
  } catch {
    return connections.http({ ...settings, caBundle: undefined });
  }
}
