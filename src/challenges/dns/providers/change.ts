// What the providers share: one change to one record, and the sets in which services keep a name's values.
import { AcmeError } from '../../../base/errors.ts';
import { withRetries } from '../../../net/retry.ts';
import type { ProviderTools } from '../definition.ts';
import type { DnsProvider, TxtRecord } from '../provider.ts';

export interface Change {
  verb: 'set' | 'remove';
  record: TxtRecord;
  signal?: AbortSignal;
}

/** For a provider that adds and removes in the same way. */
export function addAndRemove(apply: (change: Change) => Promise<void>): Pick<DnsProvider, 'add' | 'remove'> {
  return {
    add: (record, { signal }) => apply({ verb: 'set', record, signal }),
    remove: (record) => apply({ verb: 'remove', record }),
  };
}

/** Retries `attempt` after a temporary fault, so it must be safe to repeat. A failure names the record. */
export async function applyChange<T>(
  { clock, log }: ProviderTools,
  { verb, record, signal }: Change,
  attempt: () => Promise<T>,
): Promise<T> {
  try {
    return await withRetries({ clock, log, signal }, attempt);
  } catch (error) {
    if (!(error instanceof AcmeError) || error.code === 'aborted') throw error;
    const { code, message, retryAt, cause } = error;
    const hint = error.hint ?? (code === 'unreachable' ? 'If the service is down, try again later.' : undefined);
    throw new AcmeError(code, `cannot ${verb} the TXT record ${record.name}: ${message}`, { hint, retryAt, cause });
  }
}
