// What a daemon does between its runs when it shares a store with other hosts.
import { checksumOf } from '../../base/checksum.ts';
import type { Context } from '../../base/context.ts';
import { attempt } from '../../base/errors.ts';
import { readText } from '../../base/fs/disk.ts';
import { keepListening } from '../../challenges/listeners.ts';
import { Layout } from '../../store/layout.ts';
import { openStore } from '../../store/open.ts';
import type { Report } from '../report/report.ts';
import type { Configuration } from '../settings.ts';

interface OtherHosts {
  /** What this run orders or fetches is no news, though the store tells of it. */
  follow(run: Promise<Report>): void;
  leave(): Promise<void>;
}

/**
 * Tells of each of our aliases that another host renews, since this host then owes a deploy, and answers their
 * challenges, since a load balancer may send the CA here.
 */
export async function joinOtherHosts(
  { settings, umask, certificates, secrets }: Configuration,
  onRenewed: (alias: string) => void,
  outer: Context,
): Promise<OtherHosts> {
  const log = outer.log.masking(secrets);
  const store = openStore(settings, { umask });
  const watching = new AbortController();
  const ours = new Set(certificates.map(({ alias }) => alias));
  /** Stands for the chain that each alias had after its last run. */
  const handled = new Map<string, string>();
  let running = Promise.resolve();
  const tellIfNews = async (alias: string): Promise<void> => {
    await running;
    if (watching.signal.aborted) return;
    const live = await store.readLive(alias).catch(() => undefined);
    const isNews = !live || checksumOf(live.fullchain) !== handled.get(alias);
    if (isNews && !watching.signal.aborted) onRenewed(alias);
  };
  await store.watch((alias) => ours.has(alias) && tellIfNews(alias), { ...outer, log, signal: watching.signal });

  // A port that before_order frees is not ours to hold.
  const all = [settings, ...certificates.map((spec) => spec.settings)];
  const listening = all.filter(({ enabled, listen, beforeOrder }) => enabled && listen && !beforeOrder);
  const stopListening = await keepListening(listening, store.notes).catch((error: unknown) => {
    log.warn(`not answering other hosts' challenges: ${log.describe(error)}`);
  });
  const chainOf = (alias: string): string | undefined =>
    attempt(() => readText(new Layout(settings.certsDir, alias).live('fullchain.pem')));
  return {
    follow(run) {
      running = run.then(({ results }) => {
        for (const { alias } of results) handled.set(alias, checksumOf(chainOf(alias)));
      });
    },
    async leave() {
      watching.abort();
      await stopListening?.();
      await store.close();
    },
  };
}
