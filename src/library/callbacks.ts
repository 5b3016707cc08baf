// Calling the application's own functions, which may throw, hang or return anything.
import type { Proof, Solver } from '../acme/solver.ts';
import { AcmeError, messageOf } from '../base/errors.ts';
import { within } from '../base/signal.ts';
import { formatDuration, SECOND } from '../base/time.ts';
import type { OnDemand } from './types.ts';

const ALLOW_TIMEOUT = 10 * SECOND;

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

/** Throws `hook-failed` if the application gives no clear answer, since that is no reason to stop renewing. */
export async function isAllowed(onDemand: OnDemand, name: string): Promise<boolean> {
  const failure = (text: string, cause?: unknown): AcmeError =>
    new AcmeError('hook-failed', `onDemand.allow ${text}`, { cause });
  const ask = (): Promise<unknown> =>
    (async () => onDemand.allow(name))().catch((cause) =>
      Promise.reject(failure(`failed: ${messageOf(cause)}`, cause)),
    );
  const late = (): AcmeError => failure(`gave no answer in ${formatDuration(ALLOW_TIMEOUT)}`);
  const answer = await within(ALLOW_TIMEOUT, late, undefined, ask);
  // An empty list of rows, or a response with status 404, would otherwise count as a yes.
  if (answer && answer !== true) throw failure('must return true or false');
  return answer === true;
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
