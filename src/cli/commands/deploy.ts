import { plural } from '../../base/time.ts';
import { cronWarning } from '../../diagnosis/programs.ts';
import { hasDeploySettings } from '../../renewal/deploy/steps.ts';
import { choose } from '../../renewal/run/batch.ts';
import { deployNow } from '../../renewal/run/deploy-now.ts';
import type { Invocation } from '../invocation.ts';

export async function run(invocation: Invocation): Promise<number> {
  const { context, parsed } = invocation;
  const config = await invocation.load('certificates');
  const aliases = invocation.aliases(config, parsed.arguments) ?? invocation.only(config);
  const chosen = choose(config, aliases);
  const report = await deployNow(chosen, context);
  const deployed = chosen.certificates.filter((spec) => spec.settings.enabled && hasDeploySettings(spec));
  for (const reload of new Set(deployed.flatMap(({ settings }) => settings.reload ?? []))) {
    const warning = cronWarning(reload, config);
    if (warning) context.log.warn(`reload: ${warning}`);
  }
  if (!report.hasFailed) context.log.done(`deployed ${plural(deployed.length, 'certificate')}`);
  return Number(report.hasFailed);
}
