import type { Policy } from './policy.ts';
import type { Directory } from './resources.ts';
import type { Solver } from './solver.ts';

/** Where a CA is, and how it differs from the plain protocol. */
export interface Ca {
  directoryUrl: string;
  /** PEM roots for the CA's own TLS certificate. With `pinned`, no others count. */
  trust?: { roots: string[]; pinned?: boolean };
  amendDirectory?(directory: Directory): Directory;
  /** Solvers for challenge types of its own, chosen by the `challenge` setting. */
  solvers?: Solver[];
  /** The CA that `--dry-run` uses instead, named as in the `ca` setting. */
  staging?: string;
  /** Where a form POST of `email` returns `eab_kid` and `eab_hmac_key`. */
  bindingUrl?: string;
  /** @internal The setting as it was written, if that has a user or password. `directoryUrl` is shown, and has none. */
  urlWithCredentials?: string;
  /** @internal It is for trials, and its limits are far higher. */
  isStaging?: boolean;
  /** @internal It has no OCSP responder, and refuses must-staple CSRs. */
  noOcsp?: boolean;
  /** @internal The most orders that it takes from one account in three hours. */
  orderLimit?: number;
  /** @internal The most requests it takes, if that is fewer than Let's Encrypt does. */
  rate?: { perSecond: number; burst: number };
  /** @internal It reads from replicas, so even an order or account of an earlier run may be too new for it. */
  hasReplicas?: boolean;
  /** @internal What it is known to refuse. */
  policy?: Policy;
}

export interface CaProvider {
  name: string;
  /** Is shown `acme://` URIs and directory URLs. */
  accepts(uri: URL): boolean;
  resolve(uri: URL): Ca;
}
