import { createPublicKey, type KeyObject } from 'node:crypto';
import { invalidInput } from '../base/errors.ts';
import { readCsr } from '../pki/csr.ts';
import { publicKeyOf } from '../pki/keys.ts';
import { normalizeName } from '../pki/names.ts';
import type { Fault, FaultTarget } from './faults.ts';
import { addAccount, addCertificate, addOrder, catchUp, completeOrder, settleAuthorization } from './lifecycle.ts';
import type { Account, Authorization, Certificate, LoggedRequest, Order, RenewalWindow } from './model.ts';
import { checkOptions, type TestCaOptions } from './options.ts';
import { isEndpoint } from './routes.ts';
import { type Running, serve } from './server.ts';
import type { State } from './state.ts';

/** PEM or a key object; either half will do. */
type Key = string | KeyObject;

const toPublicKey = (key: Key): KeyObject => (typeof key === 'string' ? createPublicKey(key) : publicKeyOf(key));

function toNames(names: readonly string[]): string[] {
  if (names.length === 0) throw invalidInput('at least one name is needed');
  return [...new Set(names.map(normalizeName))];
}

/**
 * An ACME server for tests, in this process and on 127.0.0.1. It checks signatures, nonces, challenges and CSRs as a
 * real CA does, and signs real chains under a root of its own. Times are milliseconds since the epoch.
 */
export class TestCa {
  readonly directoryUrl: string;
  /** PEM. Issued chains lead to it, and so does the server's own with `tls`. */
  readonly rootCertificate: string;
  readonly #running: Running;

  private constructor(running: Running) {
    this.#running = running;
    this.directoryUrl = running.state.url('directory');
    this.rootCertificate = running.state.authority.root;
  }

  static async start(options: TestCaOptions = {}): Promise<TestCa> {
    checkOptions(options);
    return new TestCa(await serve({ ...options }));
  }

  /** Closes the port and every connection, and ends delays and validations. Stopping twice is harmless. */
  stop(): Promise<void> {
    return this.#running.stop();
  }

  /** Changes the given options and leaves the others. `undefined` restores a default. */
  configure(options: Omit<TestCaOptions, 'tls'>): void {
    checkOptions(options);
    Object.assign(this.#state.options, options);
  }

  /** Oldest first, as are the other lists. */
  get accounts(): Account[] {
    return [...this.#state.accounts.values()];
  }

  get orders(): Order[] {
    return [...this.#state.orders.values()];
  }

  get authorizations(): Authorization[] {
    return [...this.#state.authorizations.values()];
  }

  get certificates(): Certificate[] {
    return [...this.#state.certificates.values()];
  }

  /** Refused and dropped ones too. */
  get requests(): LoggedRequest[] {
    return [...this.#state.requests];
  }

  /** The account with this key, made if there is none. */
  createAccount(key: Key, contact: readonly string[] = []): Account {
    const fields = { key: toPublicKey(key), contact: [...contact] };
    return this.#state.accountWithKey(fields.key) ?? addAccount(this.#state, fields);
  }

  /** A new order, as if the account had placed it. Given the certificate's `key`, it is valid and ready to download. */
  createOrder({ account, names, key }: { account: Account; names: readonly string[]; key?: Key }): Order {
    const order = addOrder(this.#state, { account, names: toNames(names) });
    if (key) {
      this.setStatus(order, 'ready');
      completeOrder(this.#state, order, toPublicKey(key));
    }
    return order;
  }

  /** Signs a certificate without an order. Only the `account` given here can name it in `replaces`. */
  createCertificate(fields: {
    names: readonly string[];
    key: Key;
    notBefore?: number;
    notAfter?: number;
    account?: Account;
  }): Certificate {
    return addCertificate(this.#state, { ...fields, names: toNames(fields.names), key: toPublicKey(fields.key) });
  }

  /**
   * Forces a status, with what follows from it: an authorization takes its challenge and open orders along, an order
   * that is `ready` or later has valid authorizations, and a finalized order that is `valid` has its certificate.
   */
  setStatus<T extends Account | Order | Authorization | Certificate>(record: T, status: T['status']): void {
    const state = this.#state;
    const authorization = state.authorizations.get(record.url);
    const order = state.orders.get(record.url);
    if (order && status !== 'pending' && status !== 'invalid') {
      for (const each of order.authorizations) if (each.status !== 'valid') settleAuthorization(state, each, 'valid');
      if (status === 'valid' && order.finalized && !order.certificate) {
        completeOrder(state, order, readCsr(order.finalized.csr).publicKey);
      }
    }
    record.status = status;
    if (authorization) settleAuthorization(state, authorization, authorization.status);
  }

  /** Sent as given, even if it ends before it starts. `undefined` restores the usual window. */
  setRenewalWindow(certificate: Certificate, window: RenewalWindow | undefined): void {
    certificate.renewalWindow = window;
  }

  /**
   * Makes the next request to an endpoint go wrong, or the next `times` requests. Faults for one endpoint play out in
   * the order they were injected. The returned function withdraws the fault.
   */
  inject(target: FaultTarget, fault: Fault): () => void {
    if (target !== '*' && target !== 'validation' && !isEndpoint(target)) {
      throw invalidInput(`the test CA has no endpoint "${target}"`);
    }
    return this.#state.faults.add(target, fault);
  }

  /** The CA's time, which its Date headers, certificates and expiries follow. */
  now(): number {
    return this.#running.state.now();
  }

  /** The clock runs on from there. */
  setTime(time: number): void {
    this.advanceTime(time - this.now());
  }

  advanceTime(duration: number): void {
    this.#running.state.clockOffset += duration;
    catchUp(this.#running.state);
  }

  /** Brought up to date, so that a test sees what a client would. */
  get #state(): State {
    catchUp(this.#running.state);
    return this.#running.state;
  }
}
