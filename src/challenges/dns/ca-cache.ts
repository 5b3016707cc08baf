// The CA's resolver caches a record for its TTL, and would miss a new value until then. So we note in the store when
// the CA last looked at each name, and this run or a later one waits out the TTL.
import * as v from 'valibot';
import { cached } from '../../base/concurrency.ts';
import { type Context, pause } from '../../base/context.ts';
import { MINUTE, SECOND } from '../../base/time.ts';
import type { Notes } from '../../store/store.ts';
import type { TxtRecord } from './provider.ts';

/** For when no name server told us the TTL. It is DuckDNS's. */
const DEFAULT_TTL = MINUTE;
/** CAs cap how long their resolvers cache, so a zone's default of an hour need not be sat out. */
const LONGEST_TTL = 5 * MINUTE;

/** When the CA may last have looked, and which of our values it found. */
const LookUpSchema = v.object({ at: v.number(), values: v.array(v.string()) });

const keyOf = (name: string): string => `dns look-up ${name}`;

/** unbound counts in whole seconds, and a CA's other vantage points look a little later. */
function cacheTime(ttl = DEFAULT_TTL): number {
  return Math.min(ttl, LONGEST_TTL) * 1.05 + 2 * SECOND;
}

export class CaCache {
  readonly #notes: Notes;
  /** The values that this run has at each name, of all its certificates. */
  readonly #published = new Map<string, Set<string>>();

  constructor(notes: Notes) {
    this.#notes = notes;
  }

  added({ name, value }: TxtRecord): void {
    cached(this.#published, name, () => new Set()).add(value);
  }

  removed({ name, value }: TxtRecord): void {
    this.#published.get(name)?.delete(value);
  }

  /** Waits until the CA has forgotten any answer without this value. Returns whether it had cached such an answer. */
  async waitOut(record: TxtRecord, findTtl: () => Promise<number | undefined>, context: Context): Promise<boolean> {
    const { clock } = context;
    let lookedAt = await this.#lastMiss(record);
    if (lookedAt === undefined || Math.abs(clock.now() - lookedAt) > cacheTime(LONGEST_TTL)) return false;
    const duration = cacheTime(await findTtl());
    for (let waitedFor: number | undefined; lookedAt !== undefined && lookedAt !== waitedFor; ) {
      // The clock may have been set back since.
      const left = Math.min(lookedAt + duration - clock.now(), duration);
      if (left > 0) await pause(context, left, `for the CA to forget the previous value of ${record.name}`);
      // Another certificate's validation may have ended meanwhile.
      [waitedFor, lookedAt] = [lookedAt, await this.#lastMiss(record)];
    }
    return true;
  }

  /** The CA is about to look for this value, or has just done so. */
  async lookedUp({ name, value }: TxtRecord, ourNow: number): Promise<void> {
    const now = ourNow + (await this.#notes.clockOffset());
    return this.#notes.update(keyOf(name), (note) => {
      // An answer that held this value may still be the one in its cache.
      const isCached = v.is(LookUpSchema, note) && note.values.includes(value);
      const values = isCached ? note.values : [...(this.#published.get(name) ?? [])];
      return { value: { at: now, values }, expires: now + cacheTime(LONGEST_TTL) };
    });
  }

  async #lastMiss({ name, value }: TxtRecord): Promise<number | undefined> {
    const note = await this.#notes.get(keyOf(name));
    return v.is(LookUpSchema, note) && !note.values.includes(value)
      ? note.at - (await this.#notes.clockOffset())
      : undefined;
  }
}
