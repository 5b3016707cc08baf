// Every way in which a certificate's state changes. Each is used as `certificate.apply(ordered(…))`.

import type { LiveFiles } from './host.ts';
import type { CopyState, Failure, LiveState, OrderState, Origin, Sighting, State, StepState } from './state.ts';

export type Transition = (state: State) => State;

/** How many records are kept of other jobs, and of settings that have since changed. */
const MAX_OTHERS = 24;

// A transition that changes nothing should return the state that it was given. Copying it, and then comparing the copy
// with the file, is much of what a certificate with nothing due costs.

function changeLive(change: Partial<LiveState>): Transition {
  return (state) => {
    const live: Record<string, unknown> | undefined = state.live;
    if (!state.live || Object.entries(change).every(([field, value]) => live?.[field] === value)) return state;
    return { ...state, live: { ...state.live, ...change } };
  };
}

// What the files show. They are the truth, and the state follows them.

/** `origin` is what a certificate that we meet for the first time counts as ordered with. */
export function inspected({ live, timestamp }: LiveFiles, origin: Origin): Transition {
  return (before) => {
    if (typeof live === 'string') return { ...before, inspection: undefined, live: undefined };
    const state = before.inspection === live ? before : { ...before, inspection: live };
    const { serial } = live.facts;
    // A run ended between the switch and its note of it.
    if (state.order && state.order.timestamp === timestamp && live.chain === 'matches') return issued(serial)(state);
    if (state.live?.serial !== serial) return adopted(serial, origin)(state);
    return state.live.origin.names
      ? state
      : changeLive({ origin: { ...state.live.origin, names: origin.names } })(state);
  };
}

function adopted(serial: string, origin: Origin): Transition {
  return (state) => ({ ...state, live: { serial, origin } });
}

export function csrSourceSeen(isFromHook: boolean): Transition {
  return changeLive({ foreignCsr: isFromHook || undefined });
}

export function preferredChainNoted(preferredChain: string | undefined): Transition {
  return changeLive({ preferredChain });
}

// Issuing.

export function renewalInfoChecked(renewalInfo: LiveState['renewalInfo']): Transition {
  return changeLive({ renewalInfo });
}

export function ordered(order: OrderState): Transition {
  return (state) => ({ ...state, order });
}

export function orderUnknownToCa(now: number): Transition {
  return (state) => ({ ...state, order: state.order && { unknownSince: now, ...state.order } });
}

export const orderAbandoned: Transition = (state) => ({ ...state, order: undefined });

/** The set of the order in flight is live, so what remains is to tell the services. */
export function issued(serial: string, madeWith: Pick<LiveState, 'formats' | 'preferredChain'> = {}): Transition {
  return ({ order, ...state }) => {
    if (!order) return state;
    const live = {
      serial,
      origin: order.origin,
      deployOwed: order.timestamp,
      steps: state.live?.steps,
      served: state.live?.served,
      ...madeWith,
    };
    // Names that were left out still fail, and their back-off goes on.
    return { ...state, live, failure: order.origin.skipped && state.failure };
  };
}

export function failed(failure: Failure): Transition {
  return (state) => ({ ...state, failure });
}

/** Ends our own back-off now. The count of failures stays, and so does the CA's Retry-After. */
export const ownHoldLifted: Transition = (state) => {
  const { failure } = state;
  return failure?.backOff
    ? { ...state, failure: { ...failure, backOff: { ...failure.backOff, until: failure.at } } }
    : state;
};

export const passed: Transition = (state) => (state.failure ? { ...state, failure: undefined } : state);

// Deploying. Each step is owed until it passes.

export function formatsWritten(formats: string | undefined): Transition {
  return changeLive({ formats, copies: undefined });
}

export interface WantedStep extends Pick<StepState, 'kind' | 'fingerprint'> {
  /** With each new certificate; also as soon as it appears in the settings; or only when it asks to be. */
  owedOn: 'renewal' | 'sight' | 'request';
}

/** Brings the records into line with the steps of the job that is running. `job` finds what an earlier release stored. */
export function deployBegan(wanted: readonly WantedStep[], job: () => string, isForced: boolean): Transition {
  return (state) => {
    const { steps = [], deployOwed } = state.live ?? {};
    const isNew = isForced || deployOwed !== undefined;
    const find = (fingerprint: string): StepState | undefined => steps.find((step) => step.fingerprint === fingerprint);
    const isSettled = ({ fingerprint }: WantedStep): boolean =>
      (find(fingerprint)?.outcome ?? 'outdated') !== 'outdated';
    const isIdle = !isNew && steps.every(({ outcome }) => outcome !== 'owed');
    if (isIdle && steps.length <= wanted.length + MAX_OTHERS && wanted.every(isSettled)) return state;
    const others = steps.filter((step) => !wanted.some(({ fingerprint }) => fingerprint === step.fingerprint));
    const ours = wanted.map(({ kind, fingerprint, owedOn }): StepState => {
      const known = find(fingerprint);
      // A step that was edited while it was owed has a new fingerprint, and is still owed.
      const isEdited = !known && others.some((other) => other.kind === kind && other.outcome === 'owed');
      const outcome = known?.outcome ?? (owedOn === 'sight' ? 'owed' : find(job())?.outcome) ?? 'untried';
      const isOwed = isEdited || (owedOn !== 'request' && (isNew || outcome === 'outdated'));
      const step = known ?? {
        kind,
        fingerprint,
        deliveredUntil: isOwed ? undefined : state.inspection?.facts.notAfter,
      };
      return { ...step, outcome: isOwed ? 'owed' : outcome, hold: isNew ? undefined : known?.hold };
    });
    const outdate = (step: StepState): StepState =>
      isNew || step.outcome === 'owed' ? { ...step, outcome: 'outdated' } : step;
    // Each record keeps its place, or two jobs would rewrite the state in turn.
    const all = new Map([...steps, ...others.map(outdate), ...ours].map((step) => [step.fingerprint, step]));
    for (const { fingerprint } of others.slice(0, -MAX_OTHERS)) all.delete(fingerprint);
    return changeLive({ deployOwed: undefined, steps: [...all.values()] })(state);
  };
}

export function stepsChanged(chosen: readonly WantedStep[], change: Partial<StepState>): Transition {
  const changed = (step: StepState): StepState =>
    chosen.some(({ fingerprint }) => fingerprint === step.fingerprint) ? { ...step, ...change } : step;
  return (state) => changeLive({ steps: state.live?.steps?.map(changed) })(state);
}

/** Undefined forgets the endpoint. */
export function endpointSeen(endpoint: string, sighting: Sighting | undefined): Transition {
  return (state) => {
    const all = new Map(state.live?.served?.map((known) => [known.endpoint, known]));
    if (sighting) all.set(endpoint, sighting);
    else all.delete(endpoint);
    return changeLive({ served: all.size > 0 ? [...all.values()] : undefined })(state);
  };
}

/** The user's own deploy moved or changed the files. What we knew of them stands for them as they are now. */
export function filesChangedByDeploy(checksum: string): Transition {
  return (state) => ({ ...state, inspection: state.inspection && { ...state.inspection, checksum } });
}

/** The record of a copy that has left the settings stays, since its entry may come back with less in it. */
export function copiesWritten(written: CopyState[]): Transition {
  return (state) => {
    const others = state.copies?.filter((copy) => !written.some(({ to }) => to === copy.to)) ?? [];
    return { ...state, copies: [...others.slice(-MAX_OTHERS), ...written] };
  };
}

export function copiesSeen(copies: string | undefined): Transition {
  return changeLive({ copies });
}

// Many hosts. They share what the CA has done, and each owes its own deploy.

export function sharedPart({ version, live, order, failure }: State): State {
  const { serial, origin, renewalInfo, preferredChain, foreignCsr } = live ?? {};
  return {
    version,
    live: serial !== undefined && origin ? { serial, origin, renewalInfo, preferredChain, foreignCsr } : undefined,
    order,
    failure: failure?.backOff && failure,
  };
}

/** `timestamp` is that of the shared set, which this host has yet to deploy if its serial is new here. */
export function received(shared: State, timestamp: number | undefined): Transition {
  return (own) => {
    const isKnown = own.live !== undefined && own.live.serial === shared.live?.serial;
    const owed = isKnown ? own.live : { deployOwed: timestamp, steps: own.live?.steps, served: own.live?.served };
    const failure = shared.failure ?? (own.failure?.backOff ? undefined : own.failure);
    return { ...own, live: shared.live ? { ...owed, ...shared.live } : own.live, order: shared.order, failure };
  };
}

/** Joins two states that both came from `base`, part by part. A part that both changed is the winner's. */
export function mergeStates(base: State, winner: State, other: State): State {
  const merged: { -readonly [Part in keyof State]: State[Part] } = { ...other };
  const take = <Part extends keyof State>(part: Part): void => {
    if (JSON.stringify(winner[part]) !== JSON.stringify(base[part])) merged[part] = winner[part];
  };
  const parts = { ...base, ...winner };
  for (const part of Object.keys(parts).filter((name): name is keyof State => name in parts)) take(part);
  return merged;
}
