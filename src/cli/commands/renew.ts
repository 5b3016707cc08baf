import { invalidInput } from '../../base/errors.ts';
import { renew } from '../../renewal/renew.ts';
import { hasFailed } from '../../renewal/report.ts';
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
  const report = await renew(config, { force, revalidate, dryRun, only: invocation.only(config) }, context);
  summarize(report, context.log, dryRun);
  return hasFailed(report) ? 1 : 0;
}
