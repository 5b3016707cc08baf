import { remove } from '../../base/fs/disk.ts';
import { SECOND, systemClock } from '../../base/time.ts';

/** Long enough for a reader that was half-way through a path to have come out of it. */
const GRACE = 20;

/** The hidden folders of finished switches. One that cannot be removed is left for the next run. */
export class Leftovers {
  readonly #timers = new Map<string, NodeJS.Timeout>();
  #latest = 0;

  has(folder: string): boolean {
    return this.#timers.has(folder);
  }

  /** A process that lives on does not wait for `clear`. */
  add(folder: string): void {
    clearTimeout(this.#timers.get(folder));
    this.#timers.set(folder, setTimeout(() => this.#remove(folder), SECOND).unref());
    this.#latest = performance.now();
  }

  /** For a switch that is about to be made again. */
  forget(folder: string): void {
    clearTimeout(this.#timers.get(folder));
    this.#timers.delete(folder);
  }

  async clear(): Promise<void> {
    if (this.#timers.size === 0) return;
    await systemClock.sleep(this.#latest + GRACE - performance.now());
    await Promise.all([...this.#timers.keys()].map((folder) => this.#remove(folder)));
  }

  async #remove(folder: string): Promise<void> {
    await remove(folder).catch(() => {});
    this.forget(folder);
  }
}
