import type { Context } from '../base/context.ts';
import { AcmeError, abortError, messageOf, throwIfAborted } from '../base/errors.ts';
import { importExports } from '../base/modules.ts';
import type { EventName } from './events.ts';
import { DEFAULT_TIMEOUT, timedOut } from './process.ts';

/** Calls a JavaScript hook's function for an event, if it exports one, and returns any text that it returns. */
export async function callModule(
  path: string,
  name: EventName,
  event: object,
  { signal }: Context,
  timeout: number = DEFAULT_TIMEOUT,
): Promise<string> {
  throwIfAborted(signal);
  const label = `${name} of the hook ${path}`;
  let release = (): void => {};
  // A function cannot be stopped; we can only stop waiting for it.
  const givenUp = new Promise<never>((_, reject) => {
    const abort = (): void => signal && reject(abortError(signal));
    const timer = setTimeout(() => reject(timedOut(label, timeout)), timeout);
    signal?.addEventListener('abort', abort);
    release = () => {
      clearTimeout(timer);
      signal?.removeEventListener('abort', abort);
    };
  });
  // Loading is timed too, since a module can wait at its top level.
  const called = importExports(path).then(async ({ [name]: handler }): Promise<unknown> => {
    try {
      return typeof handler === 'function' ? await handler(event) : '';
    } catch (cause) {
      throw new AcmeError('hook-failed', `${label} failed: ${messageOf(cause)}`, { cause });
    }
  });
  const result = await Promise.race([called, givenUp]).finally(release);
  return typeof result === 'string' ? result : '';
}
