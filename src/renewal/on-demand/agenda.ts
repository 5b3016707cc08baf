// No config lists the names that are ordered on demand. The store's agenda does, with when each next needs a look.
import type { Context } from '../../base/context.ts';
import { HOUR, MINUTE, SECOND } from '../../base/time.ts';
import type { Agenda } from '../../store/store.ts';
import { FULL_ROUND } from '../scheduler/timetable.ts';

/** The time of a name that is not being renewed. It stays on the agenda, which so knows every on-demand folder. */
export const NEVER = Number.MAX_SAFE_INTEGER;
/** How long others leave a name to whoever works on it. That only saves work: the lease prevents a second order. */
export const CLAIM = 10 * MINUTE;

/** Other hosts add to the agenda too. */
const LONGEST_SLEEP = MINUTE;
const BATCH = 256;
/** We set no time beyond a full round, so one that is this far ahead came from a wrong clock. */
const HORIZON = 2 * FULL_ROUND;

interface Work {
  /** How many names at a time. */
  lanes: number;
  /** Never rejects. Unless it sets the name's next time, the name is due again when its claim ends. */
  look(name: string): Promise<void>;
  onError(error: unknown): void;
}

/** Goes through the agenda as its names come due, sharing the work with other processes. */
export class AgendaWorker {
  readonly #agenda: Agenda;
  readonly #context: Context;
  readonly #busy = new Set<Promise<void>>();
  #wakeAt = Infinity;
  #correctedAt = -Infinity;
  #wake = new AbortController();

  constructor(agenda: Agenda, context: Context) {
    this.#agenda = agenda;
    this.#context = context;
  }

  /** Until the context's signal fires. */
  async run(work: Work): Promise<void> {
    const { clock, signal } = this.#context;
    signal?.addEventListener('abort', () => this.#wake.abort(), { once: true });
    while (!signal?.aborted) {
      this.#wakeAt = clock.now() + LONGEST_SLEEP;
      await this.#startDue(work).catch(work.onError);
      await this.#sleep();
    }
    await Promise.all(this.#busy);
  }

  /** Something on the agenda is due at this time. */
  expect(at: number): void {
    if (at >= this.#wakeAt) return;
    this.#wakeAt = at;
    this.#wake.abort();
  }

  async #startDue({ lanes, look }: Work): Promise<void> {
    const { clock, signal } = this.#context;
    await this.#correctTimes();
    const entries = await this.#agenda.due(this.#wakeAt, BATCH);
    for (const { alias, at } of entries) {
      // Hosts that wake at the same instant would all claim the same name.
      if (at > clock.now()) return this.expect(at + Math.random() * SECOND);
      while (this.#busy.size >= lanes) await Promise.race(this.#busy);
      if (signal?.aborted) return;
      if (((await this.#agenda.get(alias)) ?? NEVER) > clock.now()) continue;
      await this.#agenda.set(alias, clock.now() + CLAIM);
      const looking = look(alias).finally(() => this.#busy.delete(looking));
      this.#busy.add(looking);
    }
    if (entries.length === BATCH) this.expect(0);
  }

  /** Once an hour, since the wrong clock may be ours, and two hosts would then keep each other busy. */
  async #correctTimes(): Promise<void> {
    const { clock, signal } = this.#context;
    const now = clock.now();
    if (Math.abs(now - this.#correctedAt) < HOUR) return;
    const entries = await this.#agenda.due(NEVER - 1, BATCH, now + HORIZON);
    for (const { alias } of entries) if (!signal?.aborted) await this.#agenda.set(alias, now);
    if (entries.length < BATCH) this.#correctedAt = now;
  }

  async #sleep(): Promise<void> {
    const { clock, signal } = this.#context;
    while (!signal?.aborted) {
      const wake = new AbortController();
      this.#wake = wake;
      await clock.sleep(Math.min(this.#wakeAt - clock.now(), LONGEST_SLEEP), wake.signal).catch(() => {});
      if (!wake.signal.aborted) return;
    }
  }
}
