// What the PEM files cannot tell us. Losing it costs a little knowledge, never a certificate.
// It changes only by the functions in transitions.ts. A field that is added must be optional.
import * as v from 'valibot';
import { tryJson } from '../base/json.ts';
import { withoutCredentials } from '../base/url.ts';

const Time = v.pipe(v.number(), v.minValue(0), v.maxValue(8e15));
const Timestamp = v.pipe(v.number(), v.integer(), v.minValue(0));

/** A stored "not before". renewal/plan/hold.ts makes and reads them. */
export const HoldSchema = v.object({
  /** What is held back. It is a fingerprint where changed settings should lift the hold. */
  scope: v.string(),
  reason: v.string(),
  at: Time,
  until: Time,
  /** Failures in a row, if it is a back-off. */
  failures: v.optional(v.number()),
});

const FactsSchema = v.object({
  serial: v.string(),
  names: v.array(v.string()),
  notBefore: Time,
  notAfter: Time,
  issuer: v.string(),
  keyType: v.string(),
  selfSigned: v.boolean(),
  renewalId: v.optional(v.string()),
  ocspUrl: v.optional(v.string()),
});

/** Earlier releases stored it with its credentials. */
const DirectoryUrl = v.pipe(v.string(), v.transform(withoutCredentials));

/** The settings that a certificate was ordered with, or first seen under. Changing one makes it due. */
const OriginSchema = v.object({
  ca: DirectoryUrl,
  /** Only if it was set explicitly. */
  keyType: v.optional(v.string()),
  profile: v.optional(v.string()),
  /** As ordered. The CA may have added others. */
  names: v.optional(v.array(v.string())),
  /** Wanted, but left out since they failed. */
  skipped: v.optional(v.array(v.string())),
  /** The CA that was wanted, if `ca` is its fallback. */
  fallbackFor: v.optional(DirectoryUrl),
  /** Set if the CA's renewal information had it replace a young certificate. */
  suggestedAt: v.optional(Time),
});

const InspectionSchema = v.object({
  /** Of the files, so that we parse them again only when they change. */
  checksum: v.string(),
  facts: FactsSchema,
  key: v.picklist(['matches', 'missing', 'mismatched', 'unreadable']),
  chain: v.picklist(['matches', 'mismatched']),
});

/** How one step of a deploy stands. Two jobs may keep one certificate, so the list can have the steps of both. */
const StepSchema = v.object({
  kind: v.string(),
  /** A hash of the kind and the step's settings. */
  fingerprint: v.string(),
  /** `outdated` is another job's step, or one that has left the settings. It is owed once a job has it again. */
  outcome: v.picklist(['untried', 'owed', 'outdated', 'passed']),
  /** When the certificate expires that its service is taken to have. */
  deliveredUntil: v.optional(Time),
  /** After a failure. */
  hold: v.optional(HoldSchema),
});

/** A copy of `install`, as it was written. It has an owner, group or mode only if its entry gave one. */
const CopySchema = v.object({
  to: v.string(),
  checksum: v.string(),
  uid: v.optional(v.number()),
  gid: v.optional(v.number()),
  mode: v.optional(v.number()),
});

/** What an endpoint was last seen to serve. */
const SightingSchema = v.object({
  /** As in `served_at`. */
  endpoint: v.string(),
  /** False for a port that was found on this machine. */
  isNamed: v.boolean(),
  finding: v.picklist(['live', 'earlier', 'no-chain', 'other', 'no-answer']),
  /** Since when it has been confirmed, or since when it has not. */
  since: Time,
  serial: v.optional(v.string()),
  notBefore: v.optional(Time),
  notAfter: v.optional(Time),
  /** What the owner has been told. */
  alarm: v.optional(v.picklist(['warned', 'failed'])),
});

/** What earlier releases stored in place of steps. The lists have one fingerprint for each job's deploy settings. */
const EarlierDeploySchema = v.object({
  live: v.object({
    ocspOwed: v.optional(Timestamp),
    reloadOwed: v.optional(v.boolean()),
    deployedWith: v.optional(v.string()),
    deployers: v.optional(v.array(v.string()), []),
    owedBy: v.optional(v.array(v.string()), []),
  }),
});

const StateSchema = v.object({
  version: v.literal(1),
  inspection: v.optional(InspectionSchema),
  /** All of this is void once a certificate with another serial is live. */
  live: v.optional(
    v.object({
      serial: v.string(),
      origin: OriginSchema,
      renewalInfo: v.optional(
        v.object({
          checkAfter: Time,
          window: v.optional(v.object({ start: Time, end: Time, chosen: Time })),
        }),
      ),
      /** Stands for the settings that the extra formats were written with. */
      formats: v.optional(v.string()),
      /** The `preferred_chain` that it was ordered with, or that the user has been told it lacks. */
      preferredChain: v.optional(v.string()),
      /** Its CSR came from a hook, which so decides its names and keeps its key. */
      foreignCsr: v.optional(v.boolean()),
      /** The timestamp of a set that has gone live, until a run has made its steps owed. */
      deployOwed: v.optional(Timestamp),
      steps: v.optional(v.array(StepSchema)),
      served: v.optional(v.array(SightingSchema)),
      /** Stands for the `install` setting and its copies, as the last deploy left them. */
      copies: v.optional(v.string()),
    }),
  ),
  copies: v.optional(v.array(CopySchema)),
  /** The order in flight. Its key and CSR are in the set with this timestamp. */
  order: v.optional(
    v.object({
      url: v.pipe(v.string(), v.url()),
      timestamp: Timestamp,
      account: v.string(),
      origin: OriginSchema,
      /** When the CA first said that it has no such order. */
      unknownSince: v.optional(Time),
    }),
  ),
  failure: v.optional(
    v.object({
      at: Time,
      message: v.string(),
      count: v.number(),
      /** Our own pause. It holds while the settings, and the config file if one is named, have this fingerprint. */
      backOff: v.optional(
        v.object({
          until: Time,
          fingerprint: v.string(),
          /** Of other settings that have failed too, such as another job's or another host's. */
          others: v.optional(v.array(v.string())),
          configFile: v.optional(v.string()),
        }),
      ),
      /** The CA's pause. It holds while the CA, account and names have this fingerprint. */
      retryAfter: v.optional(v.object({ until: Time, fingerprint: v.string() })),
    }),
  ),
});

/** Lists are left as they are, since other code takes them as plain arrays. */
type Frozen<T> = T extends unknown[] ? T : { readonly [Field in keyof T]: Frozen<T[Field]> };

export type State = Frozen<v.InferOutput<typeof StateSchema>>;
export type Hold = v.InferOutput<typeof HoldSchema>;
export type Origin = v.InferOutput<typeof OriginSchema>;
export type Inspection = v.InferOutput<typeof InspectionSchema>;
export type StepState = v.InferOutput<typeof StepSchema>;
export type CopyState = v.InferOutput<typeof CopySchema>;
export type Sighting = v.InferOutput<typeof SightingSchema>;
export type Finding = Sighting['finding'];
export type LiveState = NonNullable<State['live']>;
export type OrderState = NonNullable<State['order']>;
export type Failure = NonNullable<State['failure']>;

export function parseState(text: string | undefined): State {
  const state = tryJson(StateSchema, text ?? '') ?? { version: 1 };
  if (!state.live || state.live.steps) return state;
  const steps = earlierSteps(text ?? '');
  return steps.length > 0 ? { ...state, live: { ...state.live, steps } } : state;
}

/** A record of the kind `job` stands for all the steps of one job, until that job has run. */
function earlierSteps(text: string): StepState[] {
  const {
    ocspOwed,
    reloadOwed,
    deployedWith,
    deployers = [],
    owedBy = [],
  } = tryJson(EarlierDeploySchema, text)?.live ?? {};
  const job = (fingerprint: string): StepState => {
    const outcome = fingerprint === deployedWith ? 'passed' : owedBy.includes(fingerprint) ? 'outdated' : 'untried';
    return { kind: 'job', fingerprint, outcome };
  };
  const owed = [...(ocspOwed === undefined ? [] : ['ocsp']), ...(reloadOwed ? ['reload'] : [])];
  return [
    ...[...new Set([...deployers, ...owedBy])].map(job),
    ...owed.map((kind): StepState => ({ kind, fingerprint: kind, outcome: 'owed' })),
  ];
}

/** `except` names kinds of step that do not count. */
export function isDeployOwed({ live }: State, except: readonly string[] = []): boolean {
  const isOwed = ({ kind, outcome }: StepState): boolean => outcome === 'owed' && !except.includes(kind);
  return live?.deployOwed !== undefined || (live?.steps?.some(isOwed) ?? false);
}

/**
 * Whether a certificate is from this CA, or from a fallback that stood in for it. No other may replace a good
 * certificate, wherever that is kept: a staging CA's looks as sound as any, and no visitor trusts it.
 */
export function isFromCa({ ca, fallbackFor }: Origin, directoryUrl: string): boolean {
  return ca === directoryUrl || fallbackFor === directoryUrl;
}
