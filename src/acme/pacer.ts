import type { Context } from '../base/context.ts';
import { SECOND } from '../base/time.ts';

export interface Rate {
  perSecond: number;
  burst: number;
}

/** A token bucket: spaces requests so that they stay inside a CA's published rate. */
export class Pacer {
  readonly #interval: number;
  readonly #allowance: number;
  /** When the bucket will be full again. Monotonic, so that setting the clock cannot stall requests. */
  #fullAt = 0;

  constructor({ perSecond, burst }: Rate) {
    this.#interval = SECOND / perSecond;
    this.#allowance = burst * this.#interval;
  }

  async wait({ clock, signal }: Context): Promise<void> {
    const now = process.uptime() * SECOND;
    this.#fullAt = Math.max(this.#fullAt, now) + this.#interval;
    const delay = this.#fullAt - this.#allowance - now;
    if (delay > 0) await clock.sleep(delay, signal);
  }
}
