// One run: every chosen certificate goes down the line in renew.ts. The command, the daemon and the manager all call this.
import type { Solver } from '../../acme/solver.ts';
import { cached } from '../../base/concurrency.ts';
import { about, type Context } from '../../base/context.ts';
import { stagingTwinOf } from '../issue/other-cas.ts';
import { Job } from '../job.ts';
import { type CertificateOptions, renewCertificate } from '../renew.ts';
import type { Report } from '../report/report.ts';
import type { Result } from '../result.ts';
import { Services } from '../services.ts';
import { accountStoreOf, type CertificateSpec, type Configuration } from '../settings.ts';
import { choose, forEachCertificate } from './batch.ts';
import { withRunLock } from './frame.ts';

export interface RenewOptions
  extends Pick<CertificateOptions, 'force' | 'revalidate' | 'isOneOff' | 'honorDeployHolds'> {
  dryRun?: boolean;
  /** Aliases. */
  only?: readonly string[];
  httpFallback?: Solver;
  /** Called after the start-up hook, which may have rewritten the list. It changes the configuration in place. */
  relist?(): Promise<void>;
  /** Hears of each certificate as soon as it has been handled. */
  onResult?(result: Result): void;
  /** From a caller that stays alive. Its runs are one job, though each handles only what is due. */
  daemon?: {
    /** The time to its next run. */
    gap: number;
    /** The certificates that failed before, and are not part of this run. */
    stillFailing: readonly Result[];
  };
}

/** Never throws. Every failure is logged, is in the report, and has been passed on to whoever is to hear of it. */
export function renew(config: Configuration, options: RenewOptions, outer: Context): Promise<Report> {
  const services = new Services(config, { command: 'sign_domains', httpFallback: options.httpFallback }, outer);
  const { clock, context } = services;
  const job = new Job(config, options.daemon ? [] : options.only);
  // Every plan asks for it, but only a corrected clock changes it.
  const gaps = new Map<unknown, number>();
  const gap = (): number => options.daemon?.gap ?? cached(gaps, clock.fault, () => job.gapAfter(clock.now()));
  const occasion = {
    ...options,
    clock,
    gap,
    configFile: config.file,
    caProviders: config.caProviders,
    lastRun: job.record.times.at(-1),
  };
  const monitored = options.dryRun
    ? undefined
    : { job, gap, isWhole: !options.only || !!options.daemon, daemon: options.daemon };

  return withRunLock(config, services, monitored, async (report, remember) => {
    await options.relist?.();
    // A certificate whose settings are wrong may still have its command.
    if (config.rejected.length === 0)
      await services.orderCommands.writeOffLost([config, ...config.certificates], context).catch(report.fail);
    await cleanUpAfterKill(config, services);
    await registerIfAsked(config, services);
    const handle = options.dryRun
      ? (spec: CertificateSpec) => dryRunOf(spec, config, options.force, services)
      : (spec: CertificateSpec) => renewCertificate(spec, occasion, services).then(remember);
    const onResult = (result: Result): void => {
      report.add(result);
      options.onResult?.(result);
    };
    await forEachCertificate(choose(config, options.only), handle, onResult, context);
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
