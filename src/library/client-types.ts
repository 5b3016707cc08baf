import type { Registration } from '../acme/account.ts';
import type { CaProvider } from '../acme/ca.ts';
import type { OrderOptions } from '../acme/order.ts';
import type { Solver } from '../acme/solver.ts';
import type { LogRecord } from '../base/context.ts';

export interface Abortable {
  signal?: AbortSignal | undefined;
}

export interface AcmeClientOptions extends Registration {
  /** A preset's name, an `acme://` URI or a directory URL. */
  ca: string;
  /** PEM. Without one, the client makes a key and the account lasts only as long as the client. */
  accountKey?: string | undefined;
  /** Picks up an account without asking the CA for it. */
  accountUrl?: string | undefined;
  caProviders?: readonly CaProvider[] | undefined;
  /** PEM roots to trust beside Node's and the system's. */
  roots?: readonly string[] | undefined;
  onLog?: ((record: LogRecord) => void) | undefined;
}

export interface CertificateRequest extends OrderOptions, Abortable {
  names: readonly string[];
  /** Or the type of a solver that the CA's provider brings. */
  solver: Solver | string;
  /** PEM; by default a new P-256 key. */
  key?: string | undefined;
  /** The common name of the root that the chain should lead to. */
  preferredChain?: string | undefined;
}

export interface IssuedCertificate {
  /** PEM, as are `certificate`, `chain` and `fullchain`. */
  key: string;
  certificate: string;
  /** The issuers, nearest first. */
  chain: string;
  fullchain: string;
  notAfter: Date;
}
