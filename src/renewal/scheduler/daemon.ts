// Runs whenever something is due, for the callers that stay alive: `acme daemon` and the manager.
import type { Context } from '../../base/context.ts';
import { MINUTE } from '../../base/time.ts';
import type { Report } from '../report/report.ts';
import { type RenewOptions, renew } from '../run/run.ts';
import type { Configuration } from '../settings.ts';
import { Timetable } from './timetable.ts';

export interface DaemonOptions extends Pick<RenewOptions, 'httpFallback' | 'onResult'> {
  /** A new configuration has come into force, and its first run is about to begin. */
  onConfiguration?(config: Configuration): void;
  onRun?(report: Report, nextAt: number): void;
}

export class Daemon {
  #queued: { config: Configuration; applied: (() => void)[] } | undefined;
  #wake = new AbortController();

  /** Until the context's signal fires. */
  async run(first: Configuration, options: DaemonOptions, context: Context): Promise<void> {
    context.signal?.addEventListener('abort', () => this.#wake.abort());
    for (let config = first; !context.signal?.aborted; ) {
      if (this.#queued) {
        config = this.#queued.config;
        options.onConfiguration?.(config);
        this.#release();
      }
      await this.#keep(config, options, context);
    }
    this.#release();
  }

  /** Until there is another configuration. */
  async #keep(config: Configuration, options: DaemonOptions, context: Context): Promise<void> {
    const { clock, signal } = context;
    const timetable = new Timetable(config.settings.daemonAt);
    const changed: string[] = [];
    const onRenewed = (alias: string): void => {
      changed.push(alias);
      this.#wake.abort();
    };
    const others = config.settings.store
      ? await (await import('./other-hosts.ts')).joinOtherHosts(config, onRenewed, context)
      : undefined;
    while (!signal?.aborted && !this.#queued) {
      this.#wake = new AbortController();
      for (const alias of changed.splice(0)) timetable.bringForward(alias);
      const turn = timetable.turnAt(clock.now());
      const { only, stillFailing } = turn;
      const daemon = { gap: timetable.gap, stillFailing };
      const running = renew(config, { ...options, only, honorDeployHolds: true, daemon }, context);
      others?.follow(running);
      const report = await running;
      if (signal?.aborted) break;
      const nextAt = timetable.after(turn, report, clock.now());
      options.onRun?.(report, nextAt);
      await sleepUntil(nextAt, { ...context, signal: this.#wake.signal });
    }
    await others?.leave();
  }

  /** Resolves when this configuration, or a later one, is in force. A run in progress is finished first. */
  reconfigure(config: Configuration): Promise<void> {
    return new Promise((resolve) => {
      this.#queued = { config, applied: [...(this.#queued?.applied ?? []), resolve] };
      this.#wake.abort();
    });
  }

  #release(): void {
    for (const resolve of this.#queued?.applied ?? []) resolve();
    this.#queued = undefined;
  }
}

/** Looks at the clock every minute, since a timer does not count a suspend or a clock that was set. */
async function sleepUntil(time: number, { clock, signal }: Context): Promise<void> {
  const began = clock.now();
  while (clock.now() < time && clock.now() >= began - MINUTE && !signal?.aborted) {
    await clock.sleep(Math.min(time - clock.now(), MINUTE), signal).catch(() => {});
  }
}
