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

/** Services that keep all TXT values of a name as a set want each in quotes, as in a zone file. */
export function quoted({ record }: Change): string {
  return `"${record.value}"`;
}

/** Whether the set already is as the change wants it, as after an attempt whose reply was lost. */
export function isApplied(change: Change, values: readonly string[]): boolean {
  return values.includes(quoted(change)) === (change.verb === 'set');
}

/** The set's values after a change. Those of others are left exactly as they are spelled. */
export function valuesAfter(change: Change, values: readonly string[]): string[] {
  const others = values.filter((value) => value !== quoted(change));
  return change.verb === 'set' ? [...others, quoted(change)] : others;
}

/** What comes before the zone's name; empty for the zone's own name. */
export function nameWithin(zone: string, name: string): string {
  return name.slice(0, -zone.length - 1);
}
