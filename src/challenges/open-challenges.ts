// Each published challenge has a note in the store, so that any process can answer for it, and so that the run after
// a kill can remove it.

import { randomUUID } from 'node:crypto';
import * as v from 'valibot';
import type { Proof, Solver } from '../acme/solver.ts';
import { cached, Semaphore } from '../base/concurrency.ts';
import type { Context } from '../base/context.ts';
import { busy, waitForLock } from '../base/fs/lock.ts';
import { HEARTBEAT, livingHolder, thisProcess } from '../base/fs/lock-owner.ts';
import { DAY, MINUTE } from '../base/time.ts';
import type { Note, Notes } from '../store/store.ts';

const PREFIX = 'cleanup ';
const CLAIM = 'claim dns slots';
/** Long enough for a monthly cron job to find it. */
const LIFETIME = 40 * DAY;
/** An older note counts as left over even if its process is alive, which may have lost the store before removing it. */
const MAX_HEARTBEAT_AGE = 2 * MINUTE;

const PublishedSchema = v.variant('kind', [
  v.object({ kind: v.literal('http-01'), answer: v.string(), file: v.optional(v.string()) }),
  v.object({
    kind: v.literal('tls-alpn-01'),
    domain: v.string(),
    value: v.string(),
    folder: v.optional(v.string()),
  }),
  v.object({ kind: v.literal('dns'), provider: v.string(), domain: v.string(), name: v.string(), value: v.string() }),
]);

const HolderSchema = v.object({ run: v.string(), process: v.looseObject({ host: v.string() }), touched: v.number() });
const ChallengeSchema = v.object({ ...HolderSchema.entries, published: PublishedSchema });

export type Published = v.InferOutput<typeof PublishedSchema>;

export interface Leftover {
  id: string;
  published: Published;
  isThisHost: boolean;
}

/** What any process has published under an id. */
export async function findPublished(notes: Pick<Notes, 'get'>, id: string): Promise<Published | undefined> {
  const note = await notes.get(PREFIX + id);
  return v.is(ChallengeSchema, note) ? note.published : undefined;
}

/** One run's notes. Each gets a heartbeat, since another host cannot tell otherwise whether the run is alive. */
export class OpenChallenges {
  readonly #notes: Notes;
  readonly #holder = { run: randomUUID(), process: thisProcess() };
  readonly #heartbeats = new Map<string, NodeJS.Timeout>();
  readonly #claiming = new Semaphore(1);
  #claimants = 0;
  #clockOffset = 0;

  constructor(notes: Notes) {
    this.#notes = notes;
  }

  /** Call it before publishing, so that a kill leaves no challenge without a note. */
  async add(id: string, published: Published): Promise<void> {
    await this.#syncClock();
    await this.#notes.update(PREFIX + id, () => this.#touched({ published }));
    this.#keepAlive(PREFIX + id);
  }

  /** If `withdraw` fails, the note stays as a leftover. */
  async remove(id: string, withdraw: () => Promise<void> | void): Promise<void> {
    const key = PREFIX + id;
    try {
      await withdraw();
    } catch (error) {
      await this.#release(key, (note) => ({ value: { ...note, touched: 0 }, expires: Date.now() + LIFETIME }));
      throw error;
    }
    await this.#release(key, () => undefined);
  }

  /** The same solver, with a note for each proof while it is published. */
  withNotes(solver: Solver, describe: (proof: Proof) => { id: string; published: Published }): Solver {
    return {
      type: solver.type,
      slot: solver.slot?.bind(solver),
      present: async (proof, options) => {
        const { id, published } = describe(proof);
        await this.add(id, published);
        await solver.present(proof, options);
      },
      cleanUp: (proof) => this.remove(describe(proof).id, () => solver.cleanUp(proof)),
    };
  }

  /** What runs that have ended left behind. Another process's open challenge is not among them. */
  async leftovers(): Promise<Leftover[]> {
    await this.#syncClock();
    return [...(await this.#notes.list(PREFIX))].flatMap(([key, note]) => {
      if (!v.is(ChallengeSchema, note) || livingHolderOf(note, this.#clockOffset)) return [];
      const isThisHost = note.process.host === this.#holder.process.host;
      return { id: key.slice(PREFIX.length), published: note.published, isThisHost };
    });
  }

  forget({ id }: Leftover): Promise<void> {
    return this.#change(
      PREFIX + id,
      (note) => !livingHolderOf(note, this.#clockOffset),
      () => undefined,
    );
  }

  /**
   * Waits until no other run uses a DNS service that holds one value at a time, and returns the function that ends our
   * turn. One claim covers all such slots, so that two hosts can never each hold one that the other waits for.
   */
  async claimSlots(context: Context): Promise<() => Promise<void>> {
    await this.#claiming.run(async () => {
      if (this.#claimants === 0) await waitForLock(() => this.#takeClaim(), context);
      this.#claimants++;
    });
    return () =>
      this.#claiming.run(async () => {
        if (--this.#claimants === 0) await this.#release(CLAIM, () => undefined);
      });
  }

  async #takeClaim(): Promise<void> {
    let other: string | undefined;
    await this.#syncClock();
    await this.#notes.update(CLAIM, (note) => {
      other =
        v.is(HolderSchema, note) && note.run !== this.#holder.run ? livingHolderOf(note, this.#clockOffset) : undefined;
      return other ? unchanged(note) : this.#touched({});
    });
    if (other) throw busy(`${other} has yet to finish its DNS challenges`);
    this.#keepAlive(CLAIM);
  }

  /** By its own clock, a host that is a minute fast would take the others' open challenges for leftovers. */
  async #syncClock(): Promise<void> {
    this.#clockOffset = await this.#notes.clockOffset();
  }

  #touched(content: object): Note {
    return {
      value: { ...content, ...this.#holder, touched: Date.now() + this.#clockOffset },
      expires: Date.now() + LIFETIME,
    };
  }

  #keepAlive(key: string): void {
    // A store that is down fails the run's next real write.
    const touch = (): void =>
      void this.#syncClock()
        .then(() => this.#changeOwn(key, (note) => this.#touched(note)))
        .catch(() => {});
    cached(this.#heartbeats, key, () => setInterval(touch, 2 * HEARTBEAT).unref());
  }

  async #release(key: string, change: (note: Holder) => Note | undefined): Promise<void> {
    clearInterval(this.#heartbeats.get(key));
    if (this.#heartbeats.delete(key)) await this.#changeOwn(key, change);
  }

  #changeOwn(key: string, change: (note: Holder) => Note | undefined): Promise<void> {
    return this.#change(key, ({ run }) => run === this.#holder.run, change);
  }

  #change(key: string, applies: (note: Holder) => boolean, change: (note: Holder) => Note | undefined): Promise<void> {
    return this.#notes.update(key, (note) => {
      if (!v.is(HolderSchema, note)) return undefined;
      return applies(note) ? change(note) : unchanged(note);
    });
  }
}

type Holder = v.InferOutput<typeof HolderSchema>;

/** Describes the process that holds a note; undefined if it is gone. */
function livingHolderOf({ process, touched: stored }: Holder, clockOffset: number): string | undefined {
  const touched = stored - clockOffset;
  return Date.now() - touched < MAX_HEARTBEAT_AGE ? livingHolder(JSON.stringify(process), touched)?.name : undefined;
}

function unchanged(value: unknown): Note {
  return { value, expires: Date.now() + LIFETIME };
}
