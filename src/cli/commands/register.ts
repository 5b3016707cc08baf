import { accountStoreOf, type Configuration, type Target } from '../../renewal/settings.ts';
import type { Invocation } from '../invocation.ts';

export async function run(invocation: Invocation): Promise<number> {
  const config = await invocation.load('accounts');
  return invocation.work(config, 'register', async (run) => {
    const { connections } = await run.network();
    for (const target of accountsOf(config)) {
      const { created, url } = await connections.session(target, true);
      if (!created) run.context.log.done(`already registered: ${url}`);
    }
  });
}

function accountsOf(config: Configuration): Target[] {
  const inUse = config.certificates.filter(({ settings }) => settings.enabled);
  return [
    ...new Map(
      (inUse.length > 0 ? inUse : [config]).map((target) => [accountStoreOf(target).keyFile, target]),
    ).values(),
  ];
}
