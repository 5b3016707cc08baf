/** Lets a fixed number of tasks run at once, first come first served. */
export class Semaphore {
  #free: number;
  readonly #waiting: (() => void)[] = [];

  constructor(size: number) {
    this.#free = size;
  }

  async run<T>(task: () => Promise<T>): Promise<T> {
    if (this.#free > 0) this.#free--;
    else await new Promise<void>((resolve) => this.#waiting.push(resolve));
    try {
      return await task();
    } finally {
      const next = this.#waiting.shift();
      if (next) next();
      else this.#free++;
    }
  }
}

/** Runs tasks that share a key one after another, and all others together. */
export class KeyedQueue {
  readonly #last = new Map<string, Promise<unknown>>();

  /** A task joins the queues of all its keys in one step, so two tasks can never wait for each other. */
  async run<T>(keys: readonly string[], task: (waited: boolean) => Promise<T>): Promise<T> {
    const ahead = keys.flatMap((key) => this.#last.get(key) ?? []);
    const turn = Promise.allSettled(ahead).then(() => task(ahead.length > 0));
    for (const key of keys) this.#last.set(key, turn);
    try {
      return await turn;
    } finally {
      for (const key of keys) if (this.#last.get(key) === turn) this.#last.delete(key);
    }
  }
}

/** Like `Promise.all`, but nothing is still running when it rejects. */
export async function settleAll<T>(tasks: readonly (Promise<T> | T)[]): Promise<T[]> {
  return (await Promise.allSettled(tasks)).map((result) => {
    if (result.status === 'rejected') throw result.reason;
    return result.value;
  });
}

/** Like `finally`, but if both fail, the task's error is the one that is thrown. */
export async function thenAlways<T>(task: Promise<T>, last: () => Promise<unknown>): Promise<T> {
  await task.then(last, () => last().catch(() => {}));
  return task;
}

/** The map's value for a key, made on first use. */
export function cached<K, V>(map: Map<K, V>, key: K, create: () => V): V {
  const value = map.get(key) ?? create();
  map.set(key, value);
  return value;
}

/** Calls with the same key share one task for as long as it is under way. */
export function share<T>(underWay: Map<string, Promise<T>>, key: string, task: () => Promise<T>): Promise<T> {
  return cached(underWay, key, () => task().finally(() => underWay.delete(key)));
}
