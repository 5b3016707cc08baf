// When a process that stays alive acts next. An agenda says when each certificate needs a turn, and the scheduler
// sleeps until one does. daemon.ts keeps its agenda in memory; on-demand.ts shares the store's with other processes.
import type { Context } from '../../base/context.ts';
import { DAY, HOUR, MINUTE } from '../../base/time.ts';
import type { Agenda } from '../../store/store.ts';
import type { Result } from '../result.ts';

/** Files can be changed or lost behind our back, so every certificate gets a turn at least this often. */
export const FULL_ROUND = 12 * HOUR;
/** No turn is scheduled further ahead than this, so one that is was timed by a wrong clock. */
export const HORIZON = 2 * DAY;
/** The time of an entry that stays on the agenda but gets no turn. */
export const NEVER = Number.MAX_SAFE_INTEGER;
/** The wait after a failure that stores no hold of its own. */
export const RETRY_DELAY = 10 * MINUTE;
/** A timer does not count a suspend or a clock that was set, and other hosts add to a shared agenda. */
const LONGEST_SLEEP = MINUTE;

interface SchedulerOptions {
  /** The most entries to read at a time. */
  batchSize: number;
  /** Wake up to this much late. Hosts that woke at the same instant would all take the same entry. */
  jitter: number;
  /** Gives these entries their turn. It must move each to a later time, or the entry is due again at once. */
  onDue(aliases: string[]): Promise<void>;
  onError(error: unknown): void;
}

export class Scheduler {
  readonly #agenda: Pick<Agenda, 'due' | 'set'>;
  readonly #options: SchedulerOptions;
  #wakeAt = Infinity;
  #wake = new AbortController();
  #correctedAt = -Infinity;

  constructor(agenda: Pick<Agenda, 'due' | 'set'>, options: SchedulerOptions) {
    this.#agenda = agenda;
    this.#options = options;
  }

  /** Hands out turns until the signal fires, and resolves when the one in progress has ended. */
  async run({ clock, signal }: Context): Promise<void> {
    signal?.addEventListener('abort', () => this.#wake.abort(), { once: true });
    for (let lastSeen = clock.now(); !signal?.aborted; ) {
      const now = clock.now();
      this.#wakeAt = now + LONGEST_SLEEP;
      await this.#startDue(now, now < lastSeen - MINUTE, signal).catch(this.#options.onError);
      lastSeen = clock.now();
      // `wakeBy` interrupts the sleep, which then goes on until the new, earlier time.
      for (let wasInterrupted = true; wasInterrupted && !signal?.aborted && this.#wakeAt > clock.now(); ) {
        this.#wake = new AbortController();
        await clock.sleep(Math.min(this.#wakeAt - clock.now(), LONGEST_SLEEP), this.#wake.signal).catch(() => {});
        wasInterrupted = this.#wake.signal.aborted;
      }
    }
  }

  async schedule(alias: string, at: number): Promise<void> {
    await this.#agenda.set(alias, at);
    this.wakeBy(at);
  }

  /** Reads the agenda again no later than this. */
  wakeBy(at: number): void {
    if (at >= this.#wakeAt) return;
    this.#wakeAt = at;
    this.#wake.abort();
  }

  async #startDue(now: number, wasClockSetBack: boolean, signal: AbortSignal | undefined): Promise<void> {
    const { batchSize, jitter, onDue } = this.#options;
    // Entries that a wrong clock put too far ahead are made due now. That is done only once an hour, since the wrong
    // clock may be ours, and two hosts would then keep each other busy.
    if (wasClockSetBack || Math.abs(now - this.#correctedAt) >= HOUR) {
      const mistimed = await this.#agenda.due(NEVER - 1, batchSize, wasClockSetBack ? now : now + HORIZON + HOUR);
      for (const { alias } of mistimed) if (!signal?.aborted) await this.#agenda.set(alias, now);
      if (mistimed.length < batchSize) this.#correctedAt = now;
    }
    const entries = await this.#agenda.due(now + LONGEST_SLEEP, batchSize);
    const due = entries.filter(({ at }) => at <= now).map(({ alias }) => alias);
    if (due.length > 0 && !signal?.aborted) await onDue(due);
    this.wakeBy(due.length > 0 ? 0 : (entries[0]?.at ?? Infinity) + Math.random() * jitter);
  }
}

/** When a certificate next needs renewing, deploying, and asking for renewal information. Its turn began at `began`. */
export function nextTurn(result: Result, began: number, now: number): { renew: number; deploy: number; ask: number } {
  const { error, renewed, isHeldBack, renewAt = 0, deployAt = 0, checkAt = 0 } = result;
  // A certificate that is still due after its turn would get another at once, for ever. So it waits ten minutes.
  // One that came due during its turn may have been passed over, and need not wait.
  const isAhead = renewAt > (renewed || (error && !isHeldBack) ? now : Math.min(began, now));
  const hasNoHold = error && !isHeldBack && !deployAt;
  return {
    renew: Math.min(isAhead ? renewAt : now + RETRY_DELAY, hasNoHold ? now + RETRY_DELAY : Infinity),
    deploy: !deployAt ? Infinity : deployAt > Math.min(began, now) ? deployAt : now + RETRY_DELAY,
    ask: checkAt > now ? checkAt : Infinity,
  };
}
