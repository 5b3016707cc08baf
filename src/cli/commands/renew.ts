import { attempt, invalidInput } from '../../base/errors.ts';
import { readDomainFiles } from '../../config/domains/domains-txt.ts';
import { Job } from '../../renewal/job.ts';
import { renew } from '../../renewal/run/run.ts';
import type { Configuration } from '../../renewal/settings.ts';
import type { Invocation } from '../invocation.ts';
import { summarize } from '../summary.ts';

export async function run(invocation: Invocation): Promise<number> {
  const { context } = invocation;
  const [force, revalidate, dryRun] = ['--force', '--force-validation', '--dry-run'].map((flag) =>
    invocation.has(flag),
  );
  if (revalidate && !force) throw invalidInput('--force-validation needs --force (-x)');

  const config = await (dryRun ? invocation.load('renewal') : invocation.loadUnattended());
  if (config.certificates.length + config.rejected.length === 0) {
    context.log.warn(`${config.settings.domainsTxt} lists no certificate`);
  }
  const isOneOff = invocation.has('--domain') && isUnscheduled(config);
  const relist = config.settings.hook.length > 0 ? relisting(config, invocation) : undefined;
  const report = await renew(
    config,
    { force, revalidate, dryRun, isOneOff, relist, only: invocation.only(config) },
    context,
  );
  if (report.results.length > 0 || !report.hasFailed) summarize(report, context.log, dryRun);
  return Number(report.hasFailed);
}

/** dehydrated reads domains.txt after the start-up hook, and some hooks write it. */
function relisting(config: Configuration, invocation: Invocation): () => Promise<void> {
  const read = (): string => JSON.stringify(attempt(() => readDomainFiles(config.settings.domainsTxt, false, true)));
  const before = read();
  return async () => {
    if (read() === before) return;
    const { certificates, rejected } = await invocation.load('renewal');
    Object.assign(config, { certificates, rejected });
  };
}

/** Whether names from the command line are neither in domains.txt too, nor known to come from a cron line. */
function isUnscheduled(config: Configuration): boolean {
  const listed = attempt(() => readDomainFiles(config.settings.domainsTxt, false, true)) ?? [];
  const isListed = config.certificates.every(({ alias }) => listed.some((line) => line.alias === alias));
  return !isListed && new Job(config).record.times.length < 2;
}
