// What surrounds a run's certificates: the lock and the start-up hook before them, and the reloads after.
import { isBusy } from '../../base/fs/lock.ts';
import { finishDeploys, hasLaterSteps } from '../deploy/deploy.ts';
import { endRun, type JobRun } from '../report/end-run.ts';
import { Report } from '../report/report.ts';
import type { Handled, Result } from '../result.ts';
import type { Services } from '../services.ts';
import type { Configuration } from '../settings.ts';

/**
 * `work` fills the report, and passes each certificate to `remember` for the steps that come after all of them.
 * However it ends, and if it cannot even begin, the run ends in `endRun`.
 */
export async function withRunLock(
  config: Configuration,
  services: Services,
  run: JobRun | undefined,
  work: (report: Report, remember: (handled: Handled) => Result) => Promise<void>,
): Promise<Report> {
  const { context, store, orderCommands } = services;
  const ending = { report: new Report(context.log), deployed: [] as Handled[], hadLock: false };
  const { report, deployed } = ending;
  const remember = (handled: Handled): Result => {
    if (hasLaterSteps(handled)) deployed.push(handled);
    return handled.result;
  };
  try {
    await store.lock(context, async () => {
      ending.hadLock = true;
      const startup = services.hooks().emit('startup', [{}], context);
      await startup.then(() => work(report, remember)).catch(report.fail);
      for (const error of await orderCommands.after([config, ...config.certificates], context, report.results))
        report.fail(error);
      await finishDeploys(deployed, ({ settings }) => services.hooks({ settings }), context);
      await endRun(ending, config, services, run);
    });
  } catch (error) {
    // A daemon that finds a healthy run at work only waits its turn.
    if (run?.daemon && isBusy(error)) report.waitingFor = error;
    else report.fail(error);
    if (!report.waitingFor && !ending.hadLock) await endRun(ending, config, services, run);
  }
  await services.close().catch(report.fail);
  return report;
}
