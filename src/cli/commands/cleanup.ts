import { cleanUpStore } from '../../renewal/cleanup.ts';
import type { Invocation } from '../invocation.ts';

export async function run(invocation: Invocation): Promise<number> {
  const config = await invocation.load('settings');
  const deleting = invocation.has('--delete');
  return invocation.work(config, deleting ? 'cleanupdelete' : 'cleanup', async ({ context: { log } }) => {
    if ((await cleanUpStore(config.settings, deleting, log)) === 0) log.done('nothing to clean up');
  });
}
