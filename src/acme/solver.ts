import type { Problem } from '../base/errors.ts';
import type { Challenge } from './resources.ts';

/** What has to be published to pass one challenge. */
export interface Proof {
  type: string;
  /** The name or address, without `*.`. */
  domain: string;
  token: string;
  keyAuthorization: string;
  /** The TXT value for a DNS challenge, the hex digest for tls-alpn-01, and otherwise the key authorization. */
  value: string;
  /** For dns-01 and dns-account-01: the name of the TXT record, such as `_acme-challenge.example.com`. */
  recordName?: string;
  /** The challenge as the CA sent it. */
  challenge: Challenge;
}

type Abortable = { signal?: AbortSignal };

/** Publishes proofs of one challenge type. */
export interface Solver {
  type: string;
  /** Proofs in one slot are published one after another, across certificates too; all others together. */
  slot?(proof: Proof, options: Abortable): Promise<string | undefined> | string | undefined;
  present(proof: Proof, options: Abortable): Promise<void> | void;
  /** Resolves when the CA can be expected to see the proof. */
  wait?(proof: Proof, options: Abortable): Promise<void> | void;
  /** For a challenge type whose response is not the empty object. */
  response?(proof: Proof): object;
  /** @internal Whether the CA's resolver was behind ours. The proof then gets a new order, twice at most. */
  wasTooEarly?(proof: Proof, problem: Problem): boolean;
  /** Runs whatever happened before, even if `present` failed. */
  cleanUp(proof: Proof): Promise<void> | void;
}
