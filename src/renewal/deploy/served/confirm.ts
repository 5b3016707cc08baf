// What a run does about its looks: when it waits, when it deploys again, when it warns and when it fails.
import type { Context } from '../../../base/context.ts';
import { AcmeError, codeOf } from '../../../base/errors.ts';
import { DAY, formatDuration, MINUTE, SECOND } from '../../../base/time.ts';
import { describeEndpoint, type Endpoint, formatEndpoint, parseEndpoint } from '../../../net/endpoint.ts';
import type { Sighting } from '../../../store/state.ts';
import type { StoredCertificate } from '../../../store/store.ts';
import { endpointSeen } from '../../../store/transitions.ts';
import type { CaChoice } from '../copies/existing.ts';
import type { StepInput } from '../step.ts';
import {
  describeLook,
  type Expected,
  expectedIn,
  isSparedByTrial,
  isStale,
  type Look,
  likelyCause,
  look,
  usualEndpoints,
} from './look.ts';

/** A run holds the lock, so it leaves any longer wait to later runs. */
const LONGEST_WAIT = 2 * MINUTE;
/** Long enough for nginx or HAProxy to start their new workers. */
const USUAL_RELOAD = 2 * SECOND;
/** For a cron line that reloads after we have ended, and for a machine that is off over the weekend. */
const GRACE = 2 * DAY;
/** The least time between two turns that a daemon takes only to look again. */
const SOON = 10 * MINUTE;

/** An entry of `served_at`. */
interface NamedEndpoint {
  endpoint: Endpoint;
  /** `served_within`. */
  within: number;
}

/**
 * Before the deploy: looks at a named endpoint, and owes the deploy again if it serves the wrong certificate. A service
 * that missed its reload, or went back to an old certificate, is so put right within the run.
 */
export async function reviewNamed(
  { endpoint, within }: NamedEndpoint,
  choice: CaChoice,
  input: StepInput,
  context: Context,
): Promise<void> {
  const { certificate } = input;
  const expected = expectedIn(certificate.folder.paths, certificate.state.live?.served);
  if (!expected) return;
  const before = sightingAt(endpoint, certificate);
  const seen = await look(endpoint, expected, context.signal);
  const now = context.clock.now();
  if (seen.finding === 'no-answer' || isSparedByTrial(seen, choice, now)) return;
  // Recorded before the deploy, which may restart the service and so hide for a while what it serves.
  const sighting = sightingOf(seen, before, true, context);
  const alarm = seen.finding === 'live' ? undefined : before?.alarm;
  certificate.apply(endpointSeen(sighting.endpoint, { ...sighting, alarm }));
  const isStillInTime = before && before.finding !== 'live' && now < deadlineOf(sighting, within);
  if (seen.finding === 'live' || isStillInTime) return;
  // A hook that took the key away would fail on finding none, and then be owed for ever.
  const hasKey = certificate.folder.has('privkey.pem') || certificate.state.live?.foreignCsr;
  await input.owe(hasKey ? 'deploy' : 'reload');
}

/** After the deploy: passes once the endpoint serves the live certificate, and fails once it has had its time. */
export async function confirmNamed(
  { endpoint, within }: NamedEndpoint,
  choice: CaChoice,
  input: StepInput,
  context: Context,
): Promise<void> {
  const { certificate, hasDelivered } = input;
  const { clock, log } = context;
  const expected = expectedIn(certificate.folder.paths, certificate.state.live?.served);
  if (!expected) return;
  const before = sightingAt(endpoint, certificate);
  const isFirstTry = !before || before.finding === 'live';
  const began = clock.now();
  // A service that answered before and now refuses connections is probably restarting.
  const mayBeRestarting = hasDelivered && before !== undefined && before.finding !== 'no-answer';
  const mayChange = (seen: Look): boolean =>
    seen.finding === 'no-answer'
      ? mayBeRestarting && codeOf(seen.error) === 'unreachable'
      : seen.finding !== 'live' && !isSparedByTrial(seen, choice, began);
  // With nothing just deployed, waiting is only worth it if this run can then give the verdict.
  const timeLeft = isFirstTry || hasDelivered ? within : before.since + within - began;
  // A reload that is still owed has just failed. That fails the run already, and minutes of waiting would change nothing.
  const isReloadOwed = certificate.state.live?.steps?.some(
    ({ kind, outcome }) => kind === 'reload' && outcome === 'owed',
  );
  const longest = isReloadOwed ? USUAL_RELOAD : LONGEST_WAIT;
  const maxWait = isFirstTry || hasDelivered || timeLeft <= longest ? Math.min(timeLeft, longest) : 0;
  let seen = await lookUntil(endpoint, expected, mayChange, Math.min(maxWait, USUAL_RELOAD), context);
  const waitLeft = began + maxWait - clock.now();
  if (mayChange(seen) && maxWait > USUAL_RELOAD && waitLeft > 0) {
    // Whoever watches would otherwise sit through minutes of silence before they learn what to look at.
    const waiting = `${describeLook(seen, clock.now())}; waiting up to ${formatDuration(maxWait)} for that to change`;
    log.info(log.advise(waiting, causeOf(seen, input)));
    seen = await lookUntil(endpoint, expected, mayChange, waitLeft, context);
  }

  const now = clock.now();
  if (isSparedByTrial(seen, choice, now)) return log.warn(`this is a trial, and ${describeLook(seen, now)}`);
  const wasConfirmed = before?.finding === 'live' && before.serial === expected.facts.serial;
  if (seen.finding === 'no-answer' && wasConfirmed) return;
  const sighting = sightingOf(seen, before, true, context, began);
  const deadline = deadlineOf(sighting, within);
  // A service that has failed to serve it does not recover by going down.
  const isStillFailing = seen.finding === 'no-answer' && before?.alarm === 'failed';
  const isLate = isStillFailing || (seen.finding !== 'live' && now >= deadline);
  certificate.apply(endpointSeen(sighting.endpoint, { ...sighting, alarm: isLate ? 'failed' : undefined }));
  if (seen.finding === 'live') return log.done(`confirmed: ${describeLook(seen, now)}`);
  const [message, hint] = [describeLook(seen, now), causeOf(seen, input)];
  if (isLate) throw new AcmeError('not-served', message, { hint });
  if (seen.finding === 'no-answer') log.warn(log.advise(message, hint));
  else log.info(`${message}; a later run looks again`);
  input.postpone();
  input.revisitAt(Math.min(deadline, now + Math.max(SOON, now - sighting.since)));
}

/** When a named endpoint that is not confirmed fails the run. No `served_within` lets an earlier certificate expire. */
function deadlineOf(sighting: Sighting, within: number): number {
  const { finding, since } = sighting;
  if (finding === 'no-answer') return Math.min(since + GRACE, nearExpiry(sighting));
  return Math.min(since + within, finding === 'earlier' ? nearExpiry(sighting) : Infinity);
}

/** After a renewal: looks at the usual ports of this machine. On later runs: at those that were stale. */
export async function watchLocalPorts(
  named: readonly Endpoint[],
  choice: CaChoice,
  input: StepInput,
  context: Context,
): Promise<void> {
  const { certificate, isOwed, hasDelivered } = input;
  const known = (certificate.state.live?.served ?? []).filter(({ isNamed }) => !isNamed);
  const stale = known.filter(isStale).flatMap(({ endpoint }) => parseEndpoint(endpoint) ?? []);
  const endpoints = isOwed ? await usualEndpoints(named) : stale;
  const expected = expectedIn(certificate.folder.paths, certificate.state.live?.served);
  if (!expected) return;
  const maxWait = hasDelivered ? USUAL_RELOAD : 0;
  const isBehind = (seen: Look): boolean => isStale(seen) && !isSparedByTrial(seen, choice, context.clock.now());
  const looks = await Promise.all(endpoints.map((each) => lookUntil(each, expected, isBehind, maxWait, context)));

  for (const { endpoint } of isOwed ? known : known.filter(isStale))
    certificate.apply(endpointSeen(endpoint, undefined));
  const failures: Look[] = [];
  for (const seen of looks.filter((each) => each.finding === 'live' || isBehind(each))) {
    const before = known.find(
      ({ endpoint, notAfter }) => endpoint === formatEndpoint(seen.endpoint) && notAfter === seen.served?.notAfter,
    );
    if (recordFoundPort(seen, before, input, context) === 'fails') failures.push(seen);
  }
  const [first] = failures;
  if (!first) return;
  const message = failures.map((seen) => describeLook(seen, context.clock.now())).join('; ');
  throw new AcmeError('not-served', message, { hint: causeOf(first, input) });
}

/** A stale port is left in peace for two days, then warned of once, and fails near its end. */
function recordFoundPort(
  seen: Look,
  before: Sighting | undefined,
  input: StepInput,
  context: Context,
): 'fails' | undefined {
  const { clock, log } = context;
  const now = clock.now();
  const sighting = sightingOf(seen, before, false, context);
  if (seen.finding === 'live') {
    input.certificate.apply(endpointSeen(sighting.endpoint, sighting));
    return void log.info(`confirmed: ${describeLook(seen, now)}`);
  }
  const [warnsAt, failsAt] = [sighting.since + GRACE, nearExpiry(sighting)];
  const alarm = now >= failsAt ? 'failed' : now >= warnsAt && !input.isForced ? 'warned' : before?.alarm;
  input.certificate.apply(endpointSeen(sighting.endpoint, { ...sighting, alarm }));
  if (now >= failsAt) return 'fails';
  const warning = log.advise(describeLook(seen, now), causeOf(seen, input));
  if (alarm && !before?.alarm) input.notify(warning);
  else if (input.isForced) log.warn(warning);
  input.revisitAt(now < warnsAt ? Math.min(warnsAt, failsAt) : failsAt);
  return undefined;
}

/**
 * When an old certificate that is still served becomes urgent: half the time that it had left when it was found has
 * passed, and it is in the last quarter of its life. That is never in the run that finds it, since the cron line may
 * reload the service right after we end.
 */
function nearExpiry({ since, notBefore, notAfter }: Sighting): number {
  if (notBefore === undefined || notAfter === undefined) return Infinity;
  return Math.max((since + notAfter) / 2, notAfter - (notAfter - notBefore) / 4, since + SOON);
}

async function lookUntil(
  endpoint: Endpoint,
  expected: Expected,
  mayChange: (seen: Look) => boolean,
  maxWait: number,
  { clock, log, signal }: Context,
): Promise<Look> {
  const end = clock.now() + maxWait;
  for (let pause = SECOND / 10; ; pause = Math.min(2 * pause, 5 * SECOND)) {
    const seen = await look(endpoint, expected, signal);
    if (!mayChange(seen) || clock.now() >= end) return seen;
    const hide = log.show(`waiting for ${describeEndpoint(endpoint)} to serve it`, end);
    await clock.sleep(Math.min(pause, end - clock.now()), signal).finally(hide);
  }
}

/** An endpoint that does not answer is taken to have what it last served. */
function sightingOf(
  { endpoint, finding, served }: Look,
  before: Sighting | undefined,
  isNamed: boolean,
  { clock }: Context,
  began = clock.now(),
): Sighting {
  const { serial, notBefore, notAfter } = served ?? before ?? {};
  const isUnchanged =
    before && (finding === 'live' ? before.finding === 'live' && before.serial === serial : before.finding !== 'live');
  // A time from a clock that was ahead would put the alarm off.
  const since = Math.min(isUnchanged ? before.since : began, began);
  return { endpoint: formatEndpoint(endpoint), isNamed, finding, since, serial, notBefore, notAfter };
}

function sightingAt(endpoint: Endpoint, { state }: StoredCertificate): Sighting | undefined {
  return state.live?.served?.find((sighting) => sighting.isNamed && sighting.endpoint === formatEndpoint(endpoint));
}

function causeOf(seen: Look, { certificate, canDeliver }: StepInput): string {
  return likelyCause(seen, certificate.folder.paths.live('fullchain.pem'), canDeliver());
}
