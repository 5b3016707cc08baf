// The one place that every ending of a run passes: it tells the exit hook, the history, the metrics and the alerts.
import { about, type Context, uninterruptible } from '../../base/context.ts';
import { abortError, toAcmeError } from '../../base/errors.ts';
import { acceptDeployChanges } from '../deploy/steps/files.ts';
import { Job } from '../job.ts';
import type { Handled } from '../result.ts';
import { Services } from '../services.ts';
import type { Configuration } from '../settings.ts';
import { failuresOf, Report } from './report.ts';
import { httpForAlerts, type Monitored, tellOwner } from './tell-owner.ts';

interface Ending {
  report: Report;
  deployed: readonly Handled[];
  /** It had the lock. */
  hasBegun: boolean;
}

/** Never throws, and no step depends on another having worked. */
export async function endRun(
  ending: Ending,
  config: Configuration,
  services: Services,
  monitored: Monitored | undefined,
): Promise<void> {
  const { report, deployed, hasBegun } = ending;
  const {
    context,
    clock: { fault },
  } = services;
  const { log, signal } = context;
  if (signal?.aborted && !report.errors.some(({ code }) => code === 'aborted')) report.fail(abortError(signal));
  if (fault && report.results.some(({ renewed }) => renewed)) log.warn(log.describe(fault));
  else if (fault) report.fail(fault);

  // A hook that calls us is locked out by its own run, and must not be called again for that.
  if (hasBegun || !isInHookOf(config)) {
    const error =
      failuresOf(report, log)
        .map((failure) => failure.error)
        .join('\n') || undefined;
    await services.hooks().announce('exit', { error }, uninterruptible(context));
  }
  for (const { spec, certificate } of deployed) {
    await acceptDeployChanges(spec, certificate, about(context, spec.alias))
      .then(() => certificate.save())
      .catch(report.fail);
  }
  // Stopping a daemon is no failure, unless it is an exception that stops it.
  const isStopped = signal?.reason instanceof DOMException;
  if (!monitored || (monitored.daemon && isStopped)) return;

  const isComplete = hasBegun && !signal?.aborted;
  const { autoCleanup, autoCleanupDelete } = config.settings;
  if (isComplete && autoCleanup) await services.store.cleanUp(context, autoCleanupDelete).catch(report.fail);
  // What closing fails at has to be in the report too.
  await services.store.close().catch(report.fail);
  const means = { agenda: services.store.agenda, http: () => httpForAlerts(config.settings, services) };
  await tellOwner(report, isComplete, config, monitored, means, context).catch(report.fail);
}

/** For a run whose settings are wrong. `config` is as much as could be read, and the caller shows the error. */
export async function endUnstarted(config: Configuration, error: unknown, context: Context): Promise<void> {
  const services = new Services(config, { command: 'sign_domains' }, context);
  const report = new Report(services.context.log);
  const job = new Job(config);
  report.errors.push(toAcmeError(error));
  const monitored = { job, gap: () => job.gapAfter(context.clock.now()), isWhole: true };
  await endRun({ report, deployed: [], hasBegun: false }, config, services, monitored);
  await services.close();
}

export function isInHookOf({ settings }: Pick<Configuration, 'settings'>): boolean {
  return process.env.COMMAND === 'sign_domains' && process.env.CERTDIR === settings.certsDir;
}
