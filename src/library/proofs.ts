import type { Proof, Solver } from '../acme/solver.ts';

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
