import type { Challenge } from './resources.ts';

/** What has to be published to pass one challenge. */
export interface Proof {
  type: string;
  /** The name or address, without `*.`. */
  domain: string;
  token: string;
  keyAuthorization: string;
  /** The TXT value for dns-01, the hex digest for tls-alpn-01, and otherwise the key authorization. */
  value: string;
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
  /** Runs whatever happened before, even if `present` failed. */
  cleanUp(proof: Proof): Promise<void> | void;
}
