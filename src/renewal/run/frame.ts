// The frame around a run's certificates: the lock and the start-up hook before them, and the reloads after.
import { toAcmeError } from '../../base/errors.ts';
import { finishDeploys, hasLaterSteps } from '../deploy/deploy.ts';
import { endRun } from '../report/end.ts';
import { Report } from '../report/report.ts';
import type { Monitored } from '../report/tell-owner.ts';
import type { Handled, Result } from '../result.ts';
import type { Services } from '../services.ts';
import type { Configuration } from '../settings.ts';

/** Fills the report. It passes each certificate to `remember`, for the steps that come after all of them. */
type Work = (report: Report, remember: (handled: Handled) => Result) => Promise<void>;

/** However the work ends, and if it cannot even begin, the run ends in `endRun`. */
export async function withRunLock(
  config: Configuration,
  services: Services,
  monitored: Monitored | undefined,
  work: Work,
): Promise<Report> {
  const { context, store, orderCommands } = services;
  const report = new Report(context.log);
  const deployed: Handled[] = [];
  const remember = (handled: Handled): Result => {
    if (hasLaterSteps(handled)) deployed.push(handled);
    return handled.result;
  };
  const begin = async (): Promise<void> => {
    await services.hooks().emit('startup', [{}], context);
    await work(report, remember);
  };

  let hasBegun = false;
  try {
    await store.lock(context, async () => {
      hasBegun = true;
      await begin().catch(report.fail);
      for (const error of await orderCommands.after([config, ...config.certificates], context)) report.fail(error);
      await finishDeploys(deployed, ({ settings }) => services.hooks({ settings }), context);
      await endRun({ report, deployed, hasBegun }, config, services, monitored);
    });
  } catch (cause) {
    const error = toAcmeError(cause);
    // A daemon that finds a healthy run at work only waits its turn.
    const isWaiting = monitored?.daemon && error.code === 'locked' && error.retryAt;
    if (isWaiting) report.errors.push(error);
    else report.fail(error);
    if (!isWaiting && !hasBegun) await endRun({ report, deployed, hasBegun }, config, services, monitored);
  }
  await services.close().catch(report.fail);
  return report;
}
