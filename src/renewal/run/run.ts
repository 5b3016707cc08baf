// One run: every chosen certificate goes down the line in renew.ts. The command, the daemon and the manager all call this.
import type { Solver } from '../../acme/solver.ts';
import { cached } from '../../base/concurrency.ts';
import { about, type Context } from '../../base/context.ts';
import { stagingTwinOf } from '../issue/other-cas.ts';
import { Job } from '../job.ts';
import { type CertificateOptions, renewCertificate } from '../renew.ts';
import type { DaemonRun } from '../report/end-run.ts';
import type { Report } from '../report/report.ts';
import type { Result } from '../result.ts';
import { Services } from '../services.ts';
import { accountStoreOf, type CertificateSpec, type Configuration } from '../settings.ts';
import { choose, forEachCertificate } from './batch.ts';
import { withRunLock } from './run-lock.ts';

export interface RenewOptions
  extends Pick<CertificateOptions, 'force' | 'revalidate' | 'isOneOff' | 'honorDeployHolds'> {
  dryRun?: boolean;
  /** Aliases. */
  only?: readonly string[];
  httpFallback?: Solver;
  /** Called after the start-up hook, which may have rewritten the list. It may change the configuration in place. */
  relist?(): Promise<void>;
  /** Called for each certificate as soon as it has been handled. */
  onResult?(result: Result): void;
  daemon?: DaemonRun;
}

/** Never throws. Every failure is logged, is in the report, and has been passed on to whoever is to hear of it. */
export function renew(config: Configuration, options: RenewOptions, outer: Context): Promise<Report> {
  const services = new Services(config, { command: 'sign_domains', httpFallback: options.httpFallback }, outer);
  const { clock, context } = services;
  const { daemon, only, dryRun } = options;
  const job = new Job(config, daemon ? [] : only);
  // Every plan asks for the gap, but only a corrected clock changes it.
  const gaps = new Map<unknown, number>();
  const gap = (): number => daemon?.gap ?? cached(gaps, clock.fault, () => job.gapAfter(clock.now()));
  const { file: configFile, caProviders } = config;
  const certificateOptions = { ...options, clock, gap, configFile, caProviders, lastRun: job.record.times.at(-1) };
  const run = dryRun ? undefined : { job, gap, keepsAll: !only || !!daemon, daemon };

  return withRunLock(config, services, run, async (report, remember) => {
    await options.relist?.();
    // A certificate whose settings are wrong may still own an `after_order` that is owed, so none is written off then.
    if (config.rejected.length === 0)
      await services.orderCommands.forgetRemoved([config, ...config.certificates], context).catch(report.fail);
    await cleanUpAfterKill(config, services);
    await registerIfAsked(config, services);
    const handle = async (spec: CertificateSpec, mayPass: boolean): Promise<Result | undefined> => {
      if (dryRun) return dryRunOf(spec, config, options.force, services);
      // On coming back, --force would replace the certificate that the other host has just got.
      const passIfBusy = mayPass && !options.force;
      const handled = await renewCertificate(spec, { ...certificateOptions, passIfBusy }, services);
      return handled.isPassedOver ? undefined : remember(handled);
    };
    const onResult = (result: Result): void => {
      report.add(result);
      options.onResult?.(result);
    };
    const isOutdated = (): boolean => {
      report.isOutdated = daemon?.isOutdated() ?? false;
      return report.isOutdated;
    };
    await forEachCertificate(choose(config, only), handle, onResult, context, isOutdated);
  });
}

/** Takes back the challenges that a killed run left published, whether or not anything is due now. */
async function cleanUpAfterKill(config: Configuration, services: Services): Promise<void> {
  // A store that cannot be reached is each certificate's failure in a moment.
  const leftovers = await services.store.notes.list('cleanup ').catch(() => undefined);
  if (!leftovers?.size) return;
  const { solvers, connections } = await services.network();
  const choices = [config, ...config.certificates].map((target) => ({
    ...target,
    http: connections.http(target.settings),
  }));
  await solvers.cleanUpLeftovers(choices, services.context);
}

/** `--accept-terms` registers even with nothing to order, as under dehydrated. */
async function registerIfAsked(config: Configuration, services: Services): Promise<void> {
  if (!config.settings.acceptTerms || config.certificates.length > 0 || accountStoreOf(config).key !== undefined)
    return;
  await (await services.network()).sessions.open(config);
}

async function dryRunOf(
  spec: CertificateSpec,
  { caProviders }: Pick<Configuration, 'caProviders'>,
  force: boolean | undefined,
  services: Services,
): Promise<Result> {
  const context = about(services.context, spec.alias);
  const [{ dryRun }, { issuers }] = await Promise.all([import('../issue/dry-run.ts'), services.network()]);
  const twin = stagingTwinOf(spec, caProviders);
  const target = twin ?? spec;
  await issuers.use(target, { hooks: services.hooks(spec), force }, context, (issuer) =>
    dryRun(target, issuer, twin !== undefined, context),
  );
  return { alias: spec.alias, renewed: false };
}
