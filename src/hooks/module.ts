import type { Context } from '../base/context.ts';
import { AcmeError, messageOf } from '../base/errors.ts';
import { importExports } from '../base/modules.ts';
import { within } from '../base/signal.ts';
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
  const label = `${name} of the hook ${path}`;
  const call = async (): Promise<unknown> => {
    const { [name]: handler } = await importExports(path);
    try {
      return typeof handler === 'function' ? await handler(event) : '';
    } catch (cause) {
      throw new AcmeError('hook-failed', `${label} failed: ${messageOf(cause)}`, { cause });
    }
  };
  // A function cannot be stopped; we can only stop waiting. Loading counts too, since a module can wait at its top level.
  const result = await within(timeout, () => timedOut(label, timeout), signal, call);
  return typeof result === 'string' ? result : '';
}
