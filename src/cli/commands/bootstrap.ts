import { explain } from '../../base/errors.ts';
import { placeHolder } from '../../renewal/bootstrap.ts';
import { openTask } from '../../renewal/task.ts';
import type { Invocation } from '../invocation.ts';

export async function run(invocation: Invocation): Promise<number> {
  const config = invocation.narrow(await invocation.load('certificates'));
  await invocation.work(config, 'bootstrap', async (run) => {
    for (const spec of config.certificates.filter(({ settings }) => settings.enabled)) {
      const task = await openTask(run, spec);
      if (task.store.has('cert.pem')) {
        task.context.log.info('has a certificate already');
      } else {
        await placeHolder(task);
        task.context.log.done(
          `put a self-signed placeholder in ${task.store.paths.folder}; the next renew replaces it`,
        );
      }
    }
  });
  for (const { alias, error } of config.rejected) invocation.context.log.about(alias).error(explain(error));
  return config.rejected.length > 0 ? 1 : 0;
}
