// The types that the library's callers see.

import type { SecureContextOptions } from 'node:tls';
import type { Registration } from '../acme/account.ts';
import type { CaProvider } from '../acme/ca.ts';
import type { OrderOptions } from '../acme/order.ts';
import type { Solver } from '../acme/solver.ts';
import type { LogRecord } from '../base/context.ts';
import type { AcmeError } from '../base/errors.ts';
import type { Plugin } from '../config/plugins.ts';
import type { Condition } from '../monitoring/status.ts';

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

export interface ManagerOptions extends Plugin, Abortable {
  /** Such as `ca` for client certificates, or `minVersion`. They take the place of the server's own. */
  tls?: Omit<SecureContextOptions, 'key' | 'cert' | 'pfx'> | undefined;
  /** Takes the place of `process.env`: for `ACME_*` settings, proxies, and the programs that hooks run. */
  env?: NodeJS.ProcessEnv | undefined;
  /** Orders a certificate at the first handshake for a name that the settings do not list. */
  onDemand?: OnDemand | undefined;
}

export interface OnDemand {
  /** Whether this name may have a certificate. It is a well-formed host name, in lower case and in ASCII. */
  allow(name: string): boolean | Promise<boolean>;
}

export interface CertificateInService {
  alias: string;
  names: string[];
  notAfter: Date;
}

export interface ManagerEvents {
  /** A certificate has gone into service: stored, newly issued, or renewed by another process. */
  certificate: [CertificateInService];
  /** Without an alias, the run as a whole failed. */
  failure: [{ alias?: string; error: AcmeError }];
  /** A run has ended. */
  idle: [{ nextRun: Date }];
  log: [LogRecord];
}

export interface CertificateStatus {
  alias: string;
  names: string[];
  /** `pending` is an on-demand name whose first order is under way. */
  state: Condition | 'pending';
  onDemand: boolean;
  notAfter?: Date | undefined;
  /** Why the last try failed. */
  lastError?: string | undefined;
}

/** Some of the on-demand names, in the order of the alphabet. */
export interface Page {
  /** The last alias of the page before. */
  after?: string | undefined;
  limit?: number | undefined;
}
