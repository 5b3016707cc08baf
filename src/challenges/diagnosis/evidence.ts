// What a diagnosis goes by. look-up.ts, visit.ts and verdict.ts gather it, and causes.ts draws the conclusions.
import type { Proof } from '../../acme/solver.ts';
import type { Advice } from '../../base/advice.ts';
import type { Sighting } from '../dns/propagation.ts';
import type { ChallengeSettings } from '../settings.ts';

/** A part that is missing was not looked at, or took too long. */
export interface Evidence {
  /** As it is ordered, with its `*.` if it has one. */
  name: string;
  settings: ChallengeSettings;
  ca: CaFacts;
  dns?: DnsFacts;
  caa?: CaaFacts;
  txt?: TxtFacts;
  /** One for each of the name's addresses. */
  visits?: Visit[];
  /** The same request, sent straight to this machine after one of `visits` has failed. */
  localVisit?: Visit;
  /** What the CA said. `check` has none. */
  verdict?: Verdict;
}

export interface CaFacts {
  directoryUrl: string;
  /** It sees only the public DNS, and reaches only public addresses. */
  isPublic: boolean;
  /** What it is called in CAA records, if it says. */
  identities: readonly string[];
  accountUrl?: string;
}

export interface DnsFacts {
  /** By our resolver. */
  addresses: string[];
  /** By the zone's public servers. They are asked only if our resolver gives a private address. */
  publicAddresses?: string[];
  /** Why the addresses could not be looked up. Without `isRemote`, our own resolver is at fault. */
  failure?: { message: string; isRemote: boolean };
  /** The registered domain or the top-level domain, if that does not exist at all. */
  missingDomain?: string;
  /** What is wrong with the signatures. */
  dnssecFault?: string;
}

/** The nearest CAA records up the tree. With none at all, there is no `owner`. */
export interface CaaFacts {
  owner?: string;
  records: CaaRecord[];
  failure?: { message: string; isRemote: boolean };
}

export interface CaaRecord {
  flags: number;
  tag: string;
  value: string;
}

export interface TxtFacts {
  proof: Pick<Proof, 'token' | 'value'>;
  recordName: string;
  /** Where the CA's look-up ends, after any CNAMEs. */
  end: string;
  sighting: Sighting;
  /** What each of the zone's servers has at `end`. */
  values: { server: string; values: string[] }[];
  /** A name with the zone twice, at which the value is. */
  doubledAt?: string;
}

export type Outcome =
  | 'passed'
  | 'wrong-status'
  | 'wrong-content'
  | 'refused'
  | 'no-answer'
  | 'not-http'
  | 'not-tls'
  | 'tls-failed'
  | 'no-alpn'
  | 'unresolved'
  | 'redirect-without-slash'
  | 'redirect-to-port'
  | 'redirect-to-private'
  | 'redirect-loop'
  | 'redirect-unusable';

/** One try to fetch the proof from one address. */
export interface Visit {
  address: string;
  port: number;
  outcome: Outcome;
  /** The URL that was asked for, then each that a redirect named. Empty for tls-alpn-01. */
  urls: string[];
  status?: number;
  /** The reply's Server header. */
  server?: string;
  body?: string;
  /** The connection's error. */
  reason?: string;
}

export interface Verdict {
  topic: 'caa' | 'look-up' | 'proof';
  detail: string;
  /** The port that it connected to, if its words tell. */
  port?: number;
  /** The CA's own try, as far as its words tell. */
  visit?: Visit;
}

export interface Finding {
  cause: string;
  fix?: Advice;
  /** A validation may pass all the same. */
  isWarning?: boolean;
}

/** A row of the table of causes. It returns a finding if the evidence shows that cause. */
export type Cause<Facts = Evidence> = (evidence: Facts) => Finding | undefined | false;
