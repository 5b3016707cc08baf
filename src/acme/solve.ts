import type { Advice } from '../base/advice.ts';
import { type KeyedQueue, settleAll } from '../base/concurrency.ts';
import type { Context } from '../base/context.ts';
import { AcmeError, codeOf, type Problem, throwIfAborted } from '../base/errors.ts';
import type { Session } from './account.ts';
import { authorizationFailure, failedChallenge, getAuthorization, validate } from './authorization.ts';
import { nameOf, proofFor } from './proof.ts';
import type { Authorization } from './resources.ts';
import { StaleProofError } from './retry-rules.ts';
import type { Proof, Solver } from './solver.ts';

/** Hears of proofs in batches, the way hooks do. It may be the one that really publishes them. */
export interface ChallengeObserver {
  presented(proofs: Proof[]): Promise<void>;
  /** The solver failed to publish it, so the CA was never asked. */
  notPresented?(proof: Proof): void;
  /** The CA came to no verdict in time. */
  undecided?(proof: Proof): void;
  rejected(proof: Proof, reply: string): Promise<void>;
  /** Why the CA has rejected a proof, which is still published. `name` has its `*.`, if it has one. */
  diagnose?(rejection: { name: string; proof: Proof; problem: Problem }): Promise<Advice>;
  cleanedUp(proofs: Proof[]): Promise<void>;
}

export interface Solving {
  solver: Solver;
  /** Shared by everything that may use the same slots. */
  slots: KeyedQueue;
  observer?: ChallengeObserver;
  validationTimeout?: number;
}

interface Task {
  authorization: Authorization;
  proof: Proof;
  slot: string;
}

/** Makes pending authorizations valid, as many at a time as their slots allow. */
export async function solve(
  session: Session,
  pending: Authorization[],
  solving: Solving,
  context: Context,
): Promise<void> {
  const { solver, slots } = solving;
  const tasks = await settleAll(
    pending.map(async (authorization): Promise<Task> => {
      const proof = proofFor(authorization, solver.type, session);
      // Two orders can share an authorization, so that is the slot of a proof that names none.
      const slot = (await solver.slot?.(proof, { signal: context.signal })) ?? authorization.url;
      return { authorization, proof, slot };
    }),
  );
  for (const round of intoRounds(tasks)) {
    const keys = round.map(({ slot }) => slot);
    await slots.run(keys, async (waited) => {
      const open = waited ? await stillOpen(session, round, context) : round;
      const proofs = open.map(({ proof }) => proof);
      if (open.length === 0) return;
      await published(proofs, solving, context, async () => {
        await settleAll(proofs.map(async (proof) => solver.wait?.(proof, { signal: context.signal })));
        await validateAll(session, open, solving, context);
      });
    });
  }
}

/** The first task of each slot, then the second of each, and so on. */
function intoRounds(tasks: Task[]): Task[][] {
  const rounds: Task[][] = [];
  for (const task of tasks) {
    const free = rounds.find((round) => round.every(({ slot }) => slot !== task.slot));
    if (free) free.push(task);
    else rounds.push([task]);
  }
  return rounds;
}

/** Whoever had the slot before us may have settled the very same authorization. */
async function stillOpen(session: Session, round: Task[], context: Context): Promise<Task[]> {
  const current = await settleAll(
    round.map(({ authorization }) => getAuthorization(session, authorization.url, context)),
  );
  const failed = current.find(({ status }) => status === 'invalid');
  if (failed) throw authorizationFailure(failed);
  return round.filter((_, index) => current[index]?.status !== 'valid');
}

/** Keeps proofs published while a task runs, and cleans up whatever happens. */
export async function published<T>(
  proofs: Proof[],
  { solver, observer }: Pick<Solving, 'solver' | 'observer'>,
  { signal, log }: Context,
  task: () => Promise<T>,
): Promise<T> {
  throwIfAborted(signal);
  const present = async (proof: Proof): Promise<void> => {
    try {
      await solver.present(proof, { signal });
    } catch (error) {
      observer?.notPresented?.(proof);
      throw error;
    }
  };
  let presented = false;
  try {
    await settleAll(proofs.map(present));
    presented = true;
    await observer?.presented(proofs);
    return await task();
  } finally {
    // A failure here must neither hide the first one nor waste validations that passed.
    const report = (error: unknown): void =>
      log[presented ? 'warn' : 'debug'](`could not clean up a challenge: ${log.describe(error)}`);
    await Promise.all(proofs.map((proof) => (async () => solver.cleanUp(proof))().catch(report)));
    if (presented) await observer?.cleanedUp(proofs).catch(report);
  }
}

/** Only the first failure is thrown, so only that one is worth a diagnosis. */
async function validateAll(session: Session, tasks: Task[], solving: Solving, context: Context): Promise<void> {
  for (const result of await Promise.allSettled(tasks.map((task) => validateTask(session, task, solving, context)))) {
    if (result.status === 'rejected') throw result.reason;
    if (!result.value) continue;
    const { authorization, proof } = result.value;
    const failure = authorizationFailure(authorization);
    const { code, message, problem, advice } = failure;
    if (!problem) throw failure;
    const hint = (await solving.observer?.diagnose?.({ name: nameOf(authorization), proof, problem })) ?? advice;
    const isStale = solving.solver.wasTooEarly?.(proof, problem);
    throw new (isStale ? StaleProofError : AcmeError)(code, message, { problem, hint });
  }
}

/** Returns the task, with the CA's verdict in its authorization, if it has failed. */
async function validateTask(
  session: Session,
  task: Task,
  solving: Solving,
  context: Context,
): Promise<Task | undefined> {
  const { authorization, proof } = task;
  const options = { payload: solving.solver.response?.(proof), timeout: solving.validationTimeout };
  const result = await validate(session, authorization, proof.challenge, options, context).catch((error: unknown) => {
    if (codeOf(error) === 'timeout') solving.observer?.undecided?.(proof);
    throw error;
  });
  if (result.status === 'valid') return void context.log.info(`${nameOf(authorization)} passed ${proof.type}`);
  await solving.observer?.rejected(proof, JSON.stringify(failedChallenge(result) ?? result));
  return { ...task, authorization: result };
}
