import { setMaxListeners } from 'node:events';
import { abortError, throwIfAborted } from './errors.ts';

const followers = new WeakMap<AbortSignal, AbortSignal>();

/**
 * Each request and wait of a run listens to one signal, and Node warns of a leak from the eleventh on. The caller's
 * signal gets one listener however often it is used. `AbortSignal.any` would not do: it holds its source weakly, so
 * an `AbortSignal.timeout` could be collected before it fires.
 */
export function sharedSignal(signal: AbortSignal): AbortSignal {
  const known = followers.get(signal);
  if (known) return known;
  const follower = new AbortController();
  setMaxListeners(0, follower.signal);
  if (signal.aborted) follower.abort(signal.reason);
  else signal.addEventListener('abort', () => follower.abort(signal.reason), { once: true });
  followers.set(signal, follower.signal);
  return follower.signal;
}

/** Rejects as soon as the signal fires, even if the task is waiting in a queue. The task must heed it too. */
export async function untilAborted<T>(signal: AbortSignal | undefined, task: () => Promise<T>): Promise<T> {
  throwIfAborted(signal);
  if (!signal) return task();
  const shared = sharedSignal(signal);
  let abort = (): void => {};
  const aborted = new Promise<never>((_, reject) => {
    abort = () => reject(abortError(signal));
  });
  shared.addEventListener('abort', abort);
  try {
    return await Promise.race([aborted, task()]);
  } finally {
    shared.removeEventListener('abort', abort);
  }
}

/** Stops waiting for a task when the signal fires, or with `late()` after the time-out. Ending it is up to the caller. */
export async function within<T>(
  timeout: number,
  late: () => Error,
  signal: AbortSignal | undefined,
  task: () => Promise<T>,
): Promise<T> {
  let timer: NodeJS.Timeout | undefined;
  const expiry = (): Promise<never> =>
    new Promise((_, reject) => {
      timer = setTimeout(() => reject(late()), timeout);
    });
  return untilAborted(signal, () => Promise.race([task(), expiry()])).finally(() => clearTimeout(timer));
}
