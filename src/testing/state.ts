import { type KeyObject, randomBytes } from 'node:crypto';
import { setMaxListeners } from 'node:events';
import { sameKey } from '../pki/keys.ts';
import type { Authority } from './authority.ts';
import { Faults } from './faults.ts';
import type { Account, Authorization, Certificate, Endpoint, LoggedRequest, Order } from './model.ts';
import type { TestCaOptions } from './options.ts';

/** Everything one running CA knows. Records are keyed by URL, oldest first. */
export class State {
  readonly accounts = new Map<string, Account>();
  readonly orders = new Map<string, Order>();
  readonly authorizations = new Map<string, Authorization>();
  /** From a challenge's URL to its authorization. */
  readonly challenges = new Map<string, Authorization>();
  readonly certificates = new Map<string, Certificate>();
  readonly requests: LoggedRequest[] = [];
  /** Handed out and not yet used. */
  readonly nonces = new Set<string>();
  readonly faults = new Faults();
  readonly stopping = new AbortController();
  readonly origin: string;
  readonly authority: Authority;
  options: TestCaOptions;
  clockOffset = 0;

  constructor(origin: string, authority: Authority, options: TestCaOptions) {
    this.origin = origin;
    this.authority = authority;
    this.options = options;
    // Every validation and delay in flight listens, and a hundred at once is no leak.
    setMaxListeners(0, this.stopping.signal);
  }

  now(): number {
    return (this.options.now ?? Date.now)() + this.clockOffset;
  }

  /** Every path is an endpoint's name, followed by an id if it is a resource's. */
  url(endpoint: Endpoint, id?: string): string {
    return `${this.origin}/${endpoint}${id ? `/${id}` : ''}`;
  }

  /** Unguessable (RFC 8555 §10.5). */
  newUrl(endpoint: Endpoint): string {
    return this.url(endpoint, randomBytes(12).toString('hex'));
  }

  /** The same id under another endpoint: from an order to its finalize URL, or back. */
  sibling(url: string, endpoint: Endpoint): string {
    return this.url(endpoint, url.slice(url.lastIndexOf('/') + 1));
  }

  newNonce(): string {
    const nonce = randomBytes(16).toString('base64url');
    this.nonces.add(nonce);
    return nonce;
  }

  accountWithKey(key: KeyObject): Account | undefined {
    return [...this.accounts.values()].find((account) => sameKey(account.key, key));
  }

  certificateWithId(renewalId: string | undefined): Certificate | undefined {
    return [...this.certificates.values()].find((certificate) => certificate.renewalId === renewalId);
  }
}
