import { Logger, type LogRecord } from '../../src/base/context.ts';
import { AcmeError, throwIfAborted } from '../../src/base/errors.ts';
import type { Address } from '../../src/net/address.ts';
import { HttpClient, type HttpOptions } from '../../src/net/http.ts';
import { Resolver } from '../../src/net/resolver.ts';
import { cleanUpLater } from './programs.ts';

/** A clock whose sleeps take no time: it notes them and jumps ahead. */
export function instantClock(start = Date.now()) {
  const sleeps: number[] = [];
  return {
    sleeps,
    now: () => sleeps.reduce((time, duration) => time + duration, start),
    async sleep(duration: number, signal?: AbortSignal) {
      throwIfAborted(signal);
      sleeps.push(duration);
    },
  };
}

/** A context whose log masks nothing, so that a test sees a secret that was handed to it. */
export function testContext(start?: number) {
  const records: LogRecord[] = [];
  return { clock: instantClock(start), log: new Logger({ write: (record) => records.push(record) }), records };
}

/** A client that is blind to the developer's proxy and trust variables. */
export function httpClient(options: HttpOptions = {}): HttpClient {
  const http = new HttpClient({ env: {}, ...options });
  cleanUpLater(() => http.close());
  return http;
}

export function providerTools(resolver: Address, start?: number) {
  return { ...testContext(start), http: httpClient(), resolver: new Resolver([resolver]) };
}

/** The error of something that must fail with one of ours. */
export async function failureOf(action: unknown): Promise<AcmeError> {
  try {
    await action;
  } catch (error) {
    if (error instanceof AcmeError) return error;
    throw error;
  }
  throw new Error('it succeeded, and should have failed');
}
