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
  const handler = (await importExports(path))[name];
  if (typeof handler !== 'function') return '';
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
  const called = (async (): Promise<unknown> => handler(event))().catch((cause: unknown) => {
    throw new AcmeError('hook-failed', `${label} failed: ${messageOf(cause)}`, { cause });
  });
  const result = await Promise.race([called, givenUp]).finally(release);
  return typeof result === 'string' ? result : '';
}
