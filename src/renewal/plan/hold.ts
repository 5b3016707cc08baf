// Every "not before" that outlives a process is a Hold: our own back-off, a CA's Retry-After, a spent order budget,
// the rest between tries of a deploy step. A hold on one certificate is kept in its state, and any other in a note.
import * as v from 'valibot';
import { HOUR, MINUTE } from '../../base/time.ts';
import type { Failure, Hold, State } from '../../store/state.ts';
import type { Notes } from '../../store/store.ts';

const MAX_FINGERPRINTS = 8;

/** A record from the future was timed by a wrong clock, and would otherwise hold for as long as the clock was wrong. */
export function unlessFutureDated<T extends { at: number }>(record: T | undefined, now: number): T | undefined {
  return record && record.at <= now + HOUR ? record : undefined;
}

/** When the hold ends, or 0 if there is none on this scope. Work may go ahead once this is not after `now`. */
export function heldUntil(hold: Hold | undefined, scope: string, now: number): number {
  return hold?.scope === scope ? (unlessFutureDated(hold, now)?.until ?? 0) : 0;
}

/** The hold after one more failure. It grows while the scope stays the same. `timeLeft` is the certificate's. */
export function backOff(
  previous: Hold | undefined,
  { scope, reason, at }: Pick<Hold, 'scope' | 'reason' | 'at'>,
  timeLeft?: number,
): Hold {
  const failures = (previous?.scope === scope ? (unlessFutureDated(previous, at)?.failures ?? 0) : 0) + 1;
  return { scope, reason, at, failures, until: at + backOffAfter(failures, timeLeft) };
}

/**
 * The wait after this many failures in a row, as Let's Encrypt suggests it. The longest is short of a day, so that a
 * daily job never skips a try. It shrinks as the certificate's end comes near, and grows again after that.
 */
export function backOffAfter(failures: number, timeLeft: number = Infinity): number {
  const minutes = [1, 10, 100][failures - 1];
  const wait = minutes === undefined ? 23 * HOUR : minutes * MINUTE;
  return Math.min(wait, Math.max(Math.round(Math.abs(timeLeft) / 4), 15 * MINUTE));
}

// Holds in notes. Hosts of earlier releases read a CA's pause under this key and with these fields.

const NoteSchema = v.object({
  at: v.number(),
  until: v.number(),
  message: v.string(),
  failures: v.optional(v.number()),
});

/** It may have ended; `heldUntil` tells. The scope of a pause for a whole CA is its directory URL. */
export async function readHold(notes: Notes, scope: string): Promise<Hold | undefined> {
  const note = await notes.get(`pause ${scope}`);
  if (!v.is(NoteSchema, note)) return undefined;
  return { scope, reason: note.message, at: note.at, until: note.until, failures: note.failures };
}

/** `expires` is for a hold that must be remembered after its end, so that the next one is longer. */
export function saveHold(notes: Notes, { scope, reason, ...times }: Hold, expires = times.until): Promise<void> {
  return notes.update(`pause ${scope}`, () => ({ value: { ...times, message: reason }, expires }));
}

export function liftHold(notes: Notes, scope: string): Promise<void> {
  return notes.update(`pause ${scope}`, () => undefined);
}

// Holds on ordering one certificate. They are stored in its `failure`, where earlier releases look for them.

/** The scopes of the two holds on ordering. Once a fingerprint changes, its hold no longer applies. */
export interface Fingerprints {
  /** For our own back-off: a hash of whatever a user might change to mend a failure. */
  settings: string;
  /** For the CA's Retry-After: a hash of what its rate limits count by. */
  order: string;
}

/** Until when we hold an order back, and until when the CA does. */
export function orderHeldUntil(
  state: State,
  scopes: Fingerprints | undefined,
  now: number,
): { byUs: number; byCa: number } {
  const failure = unlessFutureDated(state.failure, now);
  if (!failure || !scopes) return { byUs: 0, byCa: 0 };
  const { at, backOff, retryAfter } = failure;
  const byUs = backOff && settingsTried(failure).includes(scopes.settings) ? backOff.until : 0;
  return {
    byUs: Math.min(byUs, latestRetry(at, state)),
    byCa: retryAfter?.fingerprint === scopes.order ? retryAfter.until : 0,
  };
}

/** The latest that a hold from `at` may end, so that another try comes while the certificate is still valid. */
export function latestRetry(at: number, state: State): number {
  const end = expiryOf(state) ?? 0;
  return at + MINUTE < end ? Math.max(at + MINUTE, (at + end) / 2) : Infinity;
}

/** A try at getting a certificate that did not get one. */
export interface FailedTry {
  at: number;
  message: string;
  /** It placed an order or ran `before_order`, or the CA refused it for a reason. Any other try harms nobody. */
  isCostly: boolean;
  /** There is no point in trying before this: the order budget is spent, or a DNS service has said so. */
  notBefore?: number;
  /** The CA's Retry-After. */
  retryAfter?: number;
  fingerprints: Fingerprints;
  /** The config file that is part of the fingerprint. */
  configFile?: string;
}

/** The failure to store, with the holds that it has earned. */
export function failureAfter(state: State, failed: FailedTry): Failure {
  const { at, message, isCostly, notBefore = 0, retryAfter = 0, fingerprints, configFile } = failed;
  const previous = unlessFutureDated(state.failure, at);
  const tried = settingsTried(previous);
  const isRepeat = tried.includes(fingerprints.settings);
  const count = (isRepeat ? (previous?.count ?? 0) : 0) + Number(isCostly);
  const end = expiryOf(state);
  const wait = isCostly ? backOffAfter(count, end && end - at) : (isRepeat ? 5 : 1) * MINUTE;
  const others = tried.filter((other) => other !== fingerprints.settings).slice(0, MAX_FINGERPRINTS);
  const standing = previous?.retryAfter && previous.retryAfter.until > at ? previous.retryAfter : undefined;
  return {
    at,
    message,
    count,
    backOff: { until: Math.max(at + wait, notBefore), fingerprint: fingerprints.settings, others, configFile },
    retryAfter: retryAfter > at ? { until: retryAfter, fingerprint: fingerprints.order } : standing,
  };
}

/** For a failure that is mended on this machine, such as a deploy hook's. It leaves any hold as it is. */
export function failureWithoutPause(state: State, at: number, message: string): Failure {
  return { count: 0, ...unlessFutureDated(state.failure, at), at, message };
}

function settingsTried(failure: Failure | undefined): string[] {
  return failure?.backOff ? [failure.backOff.fingerprint, ...(failure.backOff.others ?? [])] : [];
}

function expiryOf({ live, inspection }: State): number | undefined {
  return live && inspection?.facts.notAfter;
}
