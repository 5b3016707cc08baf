import { userInfo } from 'node:os';
import { type Context, Logger } from '../../base/context.ts';
import type { Flags } from '../../config/layer.ts';
import { jobInterval } from '../../renewal/planner.ts';
import { Invocation } from '../invocation.ts';
import { parse } from '../parser.ts';
import { type Job, USUAL_INTERVAL } from './schedules.ts';

/** Another of our commands, for `init` to run. `settings` are as if given by flags. */
export function subcommand(words: string[], context: Context, settings: Flags = {}): Invocation {
  const parsed = parse(words);
  if (!parsed) throw new Error(`"${words.join(' ')}" is no command`);
  return new Invocation({ ...parsed, settings: { ...parsed.settings, ...settings } }, context);
}

/** Settings that are not yet right get the usual interval. It prints nothing, since the output may go to crontab. */
export async function jobFor(configFile: string, { clock }: Context): Promise<Job> {
  // Reading the settings may make us their `user`.
  const user = userInfo().username;
  const facts = await subcommand(['status', '--config', configFile], { clock, log: new Logger() })
    .read('certificates')
    .then(async ({ config }) => ({
      interval: await jobInterval(config.certificates),
      certsDir: config.settings.certsDir,
    }))
    .catch(() => ({ interval: USUAL_INTERVAL }));
  return { configFile, user, ...facts };
}
