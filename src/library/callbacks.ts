// Calling the application's own functions, which may throw, hang or return anything.
import type { Proof, Solver } from '../acme/solver.ts';
import { Semaphore } from '../base/concurrency.ts';
import { AcmeError, messageOf } from '../base/errors.ts';
import { within } from '../base/signal.ts';
import { formatDuration, MINUTE, SECOND } from '../base/time.ts';
import type { OnDemand } from './types.ts';

const ALLOW_TIMEOUT = 10 * SECOND;
/** When a call of `allow` that never ends gives up its slot. */
const ALLOW_ABANDONED = MINUTE;
/** How many calls may be under way for handshakes, and as many again for all else. */
const ALLOW_CALLS = 32;
/** How many handshakes may wait for an answer. */
const ALLOW_QUEUE = 1000;

/** A listener that throws or rejects must not end a renewal or skip a clean-up, nor fail unseen. */
export function callListener(name: string, listener: () => unknown): void {
  (async () => listener())().catch((error: unknown) =>
    warn(`the ${name} listener failed: ${messageOf(error)}`, error instanceof Error ? error.stack : undefined),
  );
}

/** Node prints these unless the application handles or silences them. */
export function warn(message: string, detail?: string): void {
  process.emitWarning(message, { type: 'AcmeWarning', detail });
}

/**
 * Asks `onDemand.allow`, a few names at a time. Anybody can send handshakes for made-up names, and each call may cost
 * the application a query, so they have a queue of their own and cannot hold up renewals or `ensure`.
 */
export class AllowQueue {
  readonly #onDemand: OnDemand;
  readonly #slots = { handshake: new Semaphore(ALLOW_CALLS), other: new Semaphore(ALLOW_CALLS) };
  #handshakes = 0;

  constructor(onDemand: OnDemand) {
    this.#onDemand = onDemand;
  }

  /** Throws `hook-failed` if the application gives no clear answer, since that is no reason to stop renewing. */
  async isAllowed(name: string, isForHandshake = false): Promise<boolean> {
    const answer = await (isForHandshake ? this.#askForHandshake(name) : this.#ask(name, this.#slots.other));
    // An empty list of rows, or a response with status 404, would otherwise count as a yes.
    if (answer && answer !== true) throw allowFailure('must return true or false');
    return answer === true;
  }

  /** A client does not wait long, so here the time in the queue counts too. */
  async #askForHandshake(name: string): Promise<unknown> {
    if (this.#handshakes >= ALLOW_QUEUE)
      throw allowFailure(`was not asked, since ${ALLOW_QUEUE} names are waiting for it`);
    let hasGivenUp = false;
    this.#handshakes++;
    const asking = this.#ask(name, this.#slots.handshake, () => hasGivenUp).finally(() => this.#handshakes--);
    return within(ALLOW_TIMEOUT, noAnswer, undefined, () => asking).finally(() => {
      hasGivenUp = true;
    });
  }

  /** A call that has timed out still burdens the application, so it keeps its slot for a while. */
  #ask(name: string, slots: Semaphore, hasGivenUp = (): boolean => false): Promise<unknown> {
    return new Promise((resolve) => {
      void slots.run(async () => {
        if (hasGivenUp()) return resolve(false);
        const call = (async () => this.#onDemand.allow(name))().catch((cause: unknown) => {
          throw allowFailure(`failed: ${messageOf(cause)}`, cause);
        });
        resolve(within(ALLOW_TIMEOUT, noAnswer, undefined, () => call));
        await new Promise((release) => {
          const timer = setTimeout(release, ALLOW_ABANDONED).unref();
          void call.catch(() => {}).then(() => release(clearTimeout(timer)));
        });
      });
    });
  }
}

function allowFailure(text: string, cause?: unknown): AcmeError {
  return new AcmeError('hook-failed', `onDemand.allow ${text}`, { cause });
}

function noAnswer(): AcmeError {
  return allowFailure(`gave no answer in ${formatDuration(ALLOW_TIMEOUT)}`);
}

/** Tells when a solver has nothing left published, which is all that an aborted call must wait for. */
export function trackProofs(solver: Solver): { solver: Solver; cleanedUp(): Promise<unknown> } {
  const releases = new Map<Proof, () => void>();
  const published: Promise<void>[] = [];
  return {
    solver: {
      ...solver,
      present(proof, options) {
        published.push(new Promise((resolve) => releases.set(proof, resolve)));
        return solver.present(proof, options);
      },
      async cleanUp(proof) {
        try {
          await solver.cleanUp(proof);
        } finally {
          releases.get(proof)?.();
        }
      },
    },
    cleanedUp: () => Promise.all(published),
  };
}
