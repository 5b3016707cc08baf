// Which alerts a run is worth, and their words.
import { hostname } from 'node:os';
import { HOUR } from '../base/time.ts';
import { sameNames } from '../pki/names.ts';

/** Just short of a day, so that a daily job reminds daily. */
const REMINDER = 23 * HOUR;

export interface Failure {
  /** Null for a failure of the run as a whole. */
  alias: string | null;
  error: string;
}

/** The body that `notify_url` gets, unless its service wants another. These fields are a promise. */
export interface Alert {
  event: 'failure' | 'recovery' | 'warning' | 'test';
  host: string;
  text: string;
  failures: Failure[];
}

/** The failure that was last reported. */
export interface Notified {
  at: number;
  aliases: string[];
}

export function outcomeAlert(failures: Failure[]): Alert {
  const host = hostname();
  if (failures.length === 0)
    return { event: 'recovery', host, text: `Certificate renewal works again on ${host}.`, failures };
  const lines = failures.map(({ alias, error }) => (alias ? `${alias}: ${error}` : error));
  return {
    event: 'failure',
    host,
    text: [`Certificate renewal is failing on ${host}.`, ...lines].join('\n'),
    failures,
  };
}

export function warningAlert(heading: string, notices: readonly string[]): Alert {
  const host = hostname();
  return {
    event: 'warning',
    host,
    text: [`${heading} on ${host}.`, ...notices].join('\n'),
    failures: [],
  };
}

export function testAlert(): Alert {
  const host = hostname();
  return {
    event: 'test',
    host,
    text: `This is a test. Alerts about certificates on ${host} will arrive like this.`,
    failures: [],
  };
}

export function notifiedOf(failures: readonly Failure[], now: number): Notified | undefined {
  return failures.length > 0 ? { at: now, aliases: failures.map(({ alias }) => alias ?? '') } : undefined;
}

/** A person hears when what fails has changed, daily while it has not, and on recovery. */
export function isNews(current: Notified | undefined, last: Notified | undefined): boolean {
  if (!current || !last) return current !== last;
  return Math.abs(current.at - last.at) >= REMINDER || !sameNames(last.aliases, current.aliases);
}
