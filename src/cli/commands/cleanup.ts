import { isInHookOf } from '../../renewal/report/end-run.ts';
import type { Invocation } from '../invocation.ts';

export async function run(invocation: Invocation): Promise<number> {
  const loaded = await invocation.load('settings');
  // dehydrated cleans up without the lock, so hooks call it. Their run holds the lock, and is waiting for them.
  const config = isInHookOf(loaded) ? { ...loaded, settings: { ...loaded.settings, lock: false } } : loaded;
  const deleting = invocation.has('--delete');
  return invocation.work(config, deleting ? 'cleanupdelete' : 'cleanup', async ({ store, context }) => {
    if ((await store.archive.cleanUp(context, deleting)) === 0) context.log.done('nothing to clean up');
  });
}
