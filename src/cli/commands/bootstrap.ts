import { explain, throwIfAborted } from '../../base/errors.ts';
import { bootstrap } from '../../renewal/bootstrap.ts';
import { openTask } from '../../renewal/task.ts';
import type { Invocation } from '../invocation.ts';

export async function run(invocation: Invocation): Promise<number> {
  const config = invocation.narrow(await invocation.load('certificates'));
  const { log, signal } = invocation.context;
  const failures: { alias: string; error: unknown }[] = [...config.rejected];
  await invocation.work(config, 'bootstrap', async (run) => {
    for (const spec of config.certificates.filter(({ settings }) => settings.enabled)) {
      throwIfAborted(signal);
      await openTask(run, spec)
        .then(bootstrap)
        .catch((error: unknown) => failures.push({ alias: spec.alias, error }));
    }
  });
  for (const { alias, error } of failures) log.about(alias).error(explain(error));
  return failures.length > 0 ? 1 : 0;
}
