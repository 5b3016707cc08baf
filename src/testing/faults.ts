import { setTimeout as sleep } from 'node:timers/promises';
import type { Problem } from '../base/errors.ts';
import type { Endpoint, LoggedRequest, Reply } from './model.ts';
import { problemType, Refusal, retryAfterHeader } from './replies.ts';

/** What goes wrong with a request. `delay` combines with any one of `problem`, `reply`, `drop` and `rewrite`. */
export interface Fault {
  /** How many requests it affects. Default: 1. `Infinity` is all of them. */
  times?: number;
  /** Affects only the requests it returns true for. */
  when?: (request: LoggedRequest) => boolean;
  /** Real milliseconds to wait first. `Infinity` hangs until the CA stops. */
  delay?: number;
  /** Refuses without acting. A `type` may be short, as in `rateLimited`; `retryAfter` is seconds or an HTTP date. */
  problem?: Omit<Problem, 'identifier'> & { status?: number; retryAfter?: number | string };
  /** Answers without acting and without a nonce, as a proxy in the way would. */
  reply?: Partial<Reply>;
  /** Cuts the connection: before the CA acts (`request`) or after (`reply`). */
  drop?: 'request' | 'reply';
  /** Changes the real reply after the CA acted. What it leaves out stays as it was. */
  rewrite?: (reply: Reply, request: LoggedRequest) => Partial<Reply> | Promise<Partial<Reply>>;
}

/** `*` is every endpoint. `validation` is the CA's look at a challenge, which takes a `delay` and a `problem`. */
export type FaultTarget = Endpoint | '*' | 'validation';

export class Faults {
  readonly #armed = new Set<{ target: FaultTarget; fault: Fault; left: number }>();

  add(target: FaultTarget, fault: Fault): () => void {
    const entry = { target, fault, left: fault.times ?? 1 };
    this.#armed.add(entry);
    return () => void this.#armed.delete(entry);
  }

  /** Uses up the oldest fault that applies, so that several for one endpoint play out in order. */
  take(targets: readonly FaultTarget[], request: LoggedRequest): Fault {
    for (const entry of this.#armed) {
      if (entry.left > 0 && targets.includes(entry.target) && (entry.fault.when?.(request) ?? true)) {
        entry.left--;
        return entry.fault;
      }
    }
    return {};
  }
}

const LONGEST_TIMER = 2 ** 31 - 1;

/** Rejects if the CA stops meanwhile. */
export async function waitOut({ delay }: Fault, stopped: AbortSignal): Promise<void> {
  if (delay) await sleep(Math.min(delay, LONGEST_TIMER), undefined, { signal: stopped });
}

export function refusalFor({ type, detail, status, subproblems, retryAfter }: NonNullable<Fault['problem']>): Refusal {
  return new Refusal(type, detail ?? 'the test CA was told to fail', {
    status,
    subproblems: subproblems?.map((problem) => ({ ...problem, type: problemType(problem.type) })),
    headers: retryAfterHeader(retryAfter),
  });
}
