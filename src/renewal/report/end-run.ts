// The one place that every ending of a run passes. It tells the exit hook, the job's history, the metrics and the alerts.
import { about, type Context, uninterruptible } from '../../base/context.ts';
import { type AcmeError, abortError, attempt, toAcmeError } from '../../base/errors.ts';
import { SECOND } from '../../base/time.ts';
import type { HttpClient } from '../../net/http.ts';
import { acceptDeployChanges } from '../deploy/steps/files.ts';
import { Job, stoppedAfter } from '../job.ts';
import type { Handled, Result } from '../result.ts';
import { Services } from '../services.ts';
import { type Configuration, listedAliases, type NetworkSettings } from '../settings.ts';
import { abandonedSince } from './abandoned.ts';
import { failuresOf, Report } from './report.ts';
import { abandonedButServed } from './still-served.ts';

/** How long alerts may take after an interrupt. Whoever sent the signal will not wait long. */
const ALERT_TIMEOUT = 10 * SECOND;

/** A run that is part of a job, which somebody relies on without watching it. */
export interface JobRun {
  job: Job;
  /** How long the next run may be away. */
  gap(): number;
  /** The job keeps every certificate in its settings, not just those of `--only`. */
  keepsAll: boolean;
  daemon?: DaemonRun;
}

/** A daemon's runs are one job, though each handles only what is due. */
export interface DaemonRun {
  /** How long a certificate that comes due may have to wait. */
  gap: number;
  /** The certificates whose last run failed. Those that this run leaves out still count as failing. */
  failing: readonly Result[];
  /** Why the run has older settings than the files do. The caller logs it. */
  settingsError?: AcmeError;
  /** The settings' files have changed. The run then starts no more certificates, and leaves the alerts to the next. */
  isOutdated(): boolean;
}

/** Never throws, and no step depends on another having worked. */
export async function endRun(
  { report, deployed, hadLock }: { report: Report; deployed: readonly Handled[]; hadLock: boolean },
  config: Configuration,
  services: Services,
  run: JobRun | undefined,
): Promise<void> {
  const { context, clock, store } = services;
  const { log, signal } = context;
  if (signal?.aborted && !report.errors.some(({ code }) => code === 'aborted')) report.fail(abortError(signal));
  if (run?.daemon?.settingsError) report.errors.push(run.daemon.settingsError);
  if (clock.fault && report.results.some(({ renewed }) => renewed)) log.warn(log.describe(clock.fault));
  else if (clock.fault) report.fail(clock.fault);
  if (hadLock && run?.keepsAll && !report.isOutdated && !signal?.aborted)
    await abandonedButServed(config, run.job, store.agenda, context).then(
      (errors) => errors.forEach(report.fail),
      report.fail,
    );

  // A hook that calls us is locked out by its own run, and must not be called again for that.
  if (hadLock || !isInHookOf(config)) {
    const errors = failuresOf(report, log).map(({ error }) => error);
    await services.hooks().announce('exit', { error: errors.join('\n') || undefined }, uninterruptible(context));
  }
  for (const { spec, certificate } of deployed) {
    await acceptDeployChanges(spec, certificate, about(context, spec.alias))
      .then(() => certificate.save())
      .catch(report.fail);
  }
  // Stopping a daemon is no failure, unless it is an exception that stops it.
  if (!run || report.isOutdated || (run.daemon && signal?.reason instanceof DOMException)) return;

  const isComplete = hadLock && !signal?.aborted;
  const { autoCleanup, autoCleanupDelete } = config.settings;
  if (isComplete && autoCleanup) await store.archive.cleanUp(context, autoCleanupDelete).catch(report.fail);
  // Closed before the alerts, so that they include a failure to close.
  await store.close(isComplete && run.keepsAll ? stoppedAfter(run.gap()) : undefined).catch(report.fail);
  await tellOwner(report, isComplete, config, run, services).catch(report.fail);
}

/** For a run whose settings are wrong. `config` is as much as could be read, and the caller shows the error. */
export async function endUnstarted(
  config: Configuration,
  error: unknown,
  context: Context,
  only?: string[],
): Promise<void> {
  const services = new Services(config, { command: 'sign_domains' }, context);
  const [report, job] = [new Report(services.context.log), new Job(config, only)];
  report.errors.push(toAcmeError(error));
  const run = { job, gap: () => job.gapAfter(context.clock.now()), keepsAll: !only };
  await endRun({ report, deployed: [], hadLock: false }, config, services, run);
  await services.close();
}

export function isInHookOf({ settings }: Pick<Configuration, 'settings'>): boolean {
  return process.env.COMMAND === 'sign_domains' && process.env.CERTDIR === settings.certsDir;
}

/** Saves the job's history, and sends the metrics and alerts. A complete run had the lock and was not interrupted. */
async function tellOwner(
  report: Report,
  isComplete: boolean,
  config: Configuration,
  { job, gap, keepsAll, daemon }: JobRun,
  services: Pick<Services, 'store' | 'network' | 'context'>,
): Promise<void> {
  const [{ settings }, { context }] = [config, services];
  const now = context.clock.now();
  if (isComplete && keepsAll) await job.takeOverStoppedJobs(now).catch(report.fail);
  const aliases = isComplete && keepsAll ? listedAliases(config) : job.record.aliases;
  const notices = await abandonedSince(job, aliases ?? [], services.store.agenda, settings.certsDir, context);
  for (const notice of notices) context.log.warn(notice);

  const isMonitored = settings.metricsFile || settings.notifyUrl || settings.heartbeatUrl;
  const errors = [...report.errors, ...report.results.map(({ error }) => error)];
  const isClockRight = !errors.some((error) => error?.code === 'wrong-clock');
  // The job keeps an abandoned alias until the notice has been delivered, so that one that is lost is sent again.
  const mayForget = !isMonitored || notices.length === 0;
  if (isComplete)
    await job.save({ ...(isClockRight && job.withRunAt(now)), ...(mayForget && { aliases }) }).catch(report.fail);
  if (!isMonitored) return;
  // Each is raised only once, so the job keeps it until it has been delivered.
  const staleNotices = [
    ...(job.record.staleNotices ?? []),
    ...report.results.flatMap((result) => result.notices ?? []),
  ];

  const [{ publish }, { readStatuses }] = await Promise.all([
    import('../../monitoring/publish.ts'),
    import('./statuses.ts'),
  ]);
  const latest = new Map([...(daemon?.failing ?? []), ...report.results].map((result) => [result.alias, result]));
  const results = [...new Set([...report.results, ...latest.values()])];
  const { notified } = job;
  const outcome = {
    failures: failuresOf({ errors: report.errors, results }, context.log),
    notices,
    staleNotices,
    notified,
  };
  const sources = { statuses: () => readStatuses(config, now, gap()), http: () => httpForAlerts(settings, services) };
  const signal = context.signal?.aborted ? AbortSignal.timeout(ALERT_TIMEOUT) : context.signal;
  const published = await publish(outcome, settings, sources, { ...context, signal });
  published.errors.forEach(report.fail);
  if (published.isDelivered && (published.notified !== notified || !mayForget))
    await job.save({ notified: published.notified, aliases });
  if (staleNotices.length > 0) await job.save({ staleNotices: published.isDelivered ? undefined : staleNotices });
}

/** A `ca_bundle` that cannot be read is one of the things to report, so it must not stand in the way. */
export async function httpForAlerts(
  settings: NetworkSettings,
  services: Pick<Services, 'network'>,
): Promise<HttpClient> {
  const { connections } = await services.network();
  return attempt(() => connections.http(settings)) ?? connections.http({ ...settings, caBundle: undefined });
}
