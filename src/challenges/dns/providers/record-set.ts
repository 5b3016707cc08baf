// For services that keep all TXT values of one name as a set, each in quotes as in a zone file.
import type { Change } from './change.ts';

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
