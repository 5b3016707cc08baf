import { Semaphore } from '../base/concurrency.ts';
import type { Context } from '../base/context.ts';
import { AcmeError } from '../base/errors.ts';
import { MINUTE, SECOND } from '../base/time.ts';
import { asksForLongPause } from '../net/retry.ts';
import { isAboutWholeCa, isThrottled, statusOf } from './problem.ts';

export interface Rate {
  perSecond: number;
  burst: number;
}

/** Requests a second after the first refusal, and the fewest after any number of them. */
const CAUTIOUS = 5;
const SLOWEST = 0.5;
/** Each request that gets through speeds us up by this factor, so 140 of them undo one halving. */
const RECOVERY = 1.005;
/** Slowing down this often with nothing getting through takes 15 s, and shows that speed is not the trouble. */
const MAX_SLOWDOWNS = 6;

/** Monotonic, so that setting the clock cannot stall requests. */
export const uptime = (): number => process.uptime() * SECOND;

/** A token bucket that lets requests through as fast as a CA takes them, and none while it has asked for a pause. */
export class Pacer {
  readonly #published: Rate;
  readonly #queue = new Semaphore(1);
  #rate: Rate;
  /** When the bucket will be full again. */
  #fullAt = 0;
  #slowedAt = -1;
  /** Since a request last got through. */
  #slowdowns = 0;
  #pause: { until: number; error: AcmeError } | undefined;

  constructor(rate: Rate) {
    this.#published = rate;
    this.#rate = rate;
  }

  readonly canSlowDown = (): boolean => this.#slowdowns < MAX_SLOWDOWNS;

  throwIfPaused({ clock }: Context): void {
    if (this.#pause && clock.now() < this.#pause.until) throw this.#pause.error;
  }

  /** Sends one request in its turn, and learns from the reply. An `isOptional` service can be down while the CA issues. */
  async pace<T>(send: () => Promise<T>, context: Context, isOptional = false): Promise<T> {
    this.throwIfPaused(context);
    await this.takeToken(context);
    this.throwIfPaused(context);
    const sentAt = uptime();
    try {
      const result = await send();
      this.#slowdowns = 0;
      this.#rate = { ...this.#rate, perSecond: Math.min(this.#rate.perSecond * RECOVERY, this.#published.perSecond) };
      return result;
    } catch (error) {
      if (!(error instanceof AcmeError)) throw error;
      const now = context.clock.now();
      const isLong = asksForLongPause(error, now);
      if (!isLong && (isThrottled(error) || (statusOf(error) === 429 && error.retryAt))) this.#slowDown(sentAt);
      const mustPause = isLong ? isAboutWholeCa(error) : isThrottled(error) && !this.canSlowDown();
      if (mustPause && !isOptional) this.#pause = { until: isLong ? Number(error.retryAt) : now + MINUTE, error };
      throw error;
    }
  }

  /** One at a time, so that those who are waiting already follow a change of rate. */
  takeToken({ clock, signal }: Context): Promise<void> {
    return this.#queue.run(async () => {
      for (let slowedAt: number | undefined; slowedAt !== this.#slowedAt; ) {
        slowedAt = this.#slowedAt;
        const [interval, now] = [SECOND / this.#rate.perSecond, uptime()];
        this.#fullAt = Math.max(this.#fullAt, now) + interval;
        const delay = this.#fullAt - this.#rate.burst * interval - now;
        if (delay > 0) await clock.sleep(delay, signal);
      }
    });
  }

  /** Requests that were under way together count once, or one burst would halve the rate ten times. */
  #slowDown(sentAt: number): void {
    if (sentAt <= this.#slowedAt) return;
    this.#slowedAt = uptime();
    this.#rate = { perSecond: Math.max(Math.min(this.#rate.perSecond / 2, CAUTIOUS), SLOWEST), burst: 1 };
    this.#fullAt = this.#slowedAt + Math.min(++this.#slowdowns, 5) * SECOND;
  }
}
