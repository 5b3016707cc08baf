// What a daemon does between its runs when it shares a store with other hosts.
import { checksumOf } from '../../base/checksum.ts';
import type { Context } from '../../base/context.ts';
import { attempt } from '../../base/errors.ts';
import { within } from '../../base/signal.ts';
import { SECOND } from '../../base/time.ts';
import { keepListening } from '../../challenges/listeners.ts';
import { openReader, openStore } from '../../store/open.ts';
import type { Report } from '../report/report.ts';
import type { Configuration } from '../settings.ts';

export interface OtherHosts {
  /** The store also announces what this run orders or fetches, which must not cause another run. */
  follow(run: Promise<Report>): void;
  leave(): Promise<void>;
}

/**
 * Reports each of our certificates that another host renews, since this host then has to deploy it. Also answers the
 * other hosts' challenges, since a load balancer may send the CA here.
 */
export async function joinOtherHosts(
  { settings, umask, certificates, secrets }: Configuration,
  onRenewed: (alias: string) => void,
  outer: Context,
): Promise<OtherHosts> {
  const log = outer.log.masking(secrets);
  const [store, files] = [openStore(settings, { umask }), openReader(settings.certsDir)];
  const watching = new AbortController();
  /** A hash of the chain that each certificate had after its last run. */
  const chains = new Map<string, string>();
  let running = Promise.resolve();
  const reportIfNew = async (alias: string): Promise<void> => {
    await running;
    if (!chains.has(alias) || watching.signal.aborted) return;
    const live = await store.readLive(alias).catch(() => undefined);
    if (!live || checksumOf(live.fullchain) !== chains.get(alias)) onRenewed(alias);
  };
  await store.watch(reportIfNew, { ...outer, log, signal: watching.signal });

  // A port that before_order frees belongs to another server between orders.
  const all = [settings, ...certificates.map((spec) => spec.settings)];
  const listening = all.filter(({ enabled, listen, beforeOrder }) => enabled && listen && !beforeOrder);
  const stopListening = await keepListening(listening, store.notes).catch((error: unknown) => {
    log.warn(`not answering other hosts' challenges: ${log.describe(error)}`);
  });
  return {
    follow(run) {
      running = run.then(({ results }) => {
        for (const { alias } of results) chains.set(alias, checksumOf(attempt(() => files.readLive(alias))?.fullchain));
      });
    },
    async leave() {
      watching.abort();
      await stopListening?.();
      // A container that is being replaced never comes back under its name. A database that is down must not delay it.
      const signOff = (): Promise<void> => store.close(0);
      if (outer.signal?.aborted) await within(2 * SECOND, () => new Error(), undefined, signOff).catch(() => {});
      await store.close();
    },
  };
}
