import type { KeyObject } from 'node:crypto';
import { createAccount, findAccount, requestBinding, type Session, updateAccount } from '../acme/account.ts';
import { authorizationFailure, getAuthorizations, validate } from '../acme/authorization.ts';
import type { Ca } from '../acme/ca.ts';
import { downloadChain, getRenewalInfo, type RenewalInfo, revokeCertificate } from '../acme/certificate.ts';
import { authorizeOrder, completeOrder, orderSlot } from '../acme/issuance.ts';
import { createOrder, finalizeOrder, getOrder, type OrderOptions, orderFailure } from '../acme/order.ts';
import { resolveCa } from '../acme/presets.ts';
import { nameOf, proofFor } from '../acme/proof.ts';
import type { Account, Authorization, Order, RevocationReason } from '../acme/resources.ts';
import type { Proof, Solver } from '../acme/solver.ts';
import { Transport } from '../acme/transport.ts';
import { KeyedQueue, Semaphore } from '../base/concurrency.ts';
import { type Context, Logger } from '../base/context.ts';
import { invalidInput, libraryError } from '../base/errors.ts';
import { sharedSignal, untilAborted } from '../base/signal.ts';
import { systemClock } from '../base/time.ts';
import { guardProviders, guardSolver } from '../config/plugins.ts';
import type { HttpClient } from '../net/http.ts';
import { withRoots } from '../net/trust.ts';
import { factsOf, readCertificate } from '../pki/certificate.ts';
import { createCsr, readCsr } from '../pki/csr.ts';
import type { Curve } from '../pki/key-type.ts';
import { generateKey as generate, readKey } from '../pki/keys.ts';
import { normalizeName } from '../pki/names.ts';
import { check } from './arguments.ts';
import { callListener, trackProofs } from './callbacks.ts';
import type { Abortable, AcmeClientOptions, CertificateRequest, IssuedCertificate } from './types.ts';

/** One account at one CA. It stores nothing. */
export class AcmeClient {
  readonly #options: AcmeClientOptions;
  readonly #ca: Ca;
  readonly #log: Logger;
  readonly #slots = new KeyedQueue();
  /** Calls that come together must not each register: some bindings work only once. */
  readonly #opening = new Semaphore(1);
  #network: Promise<{ http: HttpClient; transport: Transport }> | undefined;
  #key: KeyObject | undefined;
  #session: Session | undefined;

  constructor(options: AcmeClientOptions) {
    check('clientOptions', options);
    const { ca, caProviders, accountKey, accountUrl, onLog } = options;
    if (accountUrl && !accountKey) throw invalidInput('accountUrl needs accountKey');
    this.#options = { ...options };
    this.#key = accountKey === undefined ? undefined : readKey(accountKey, 'accountKey');
    this.#ca = resolveCa(ca, guardProviders({ caProviders }, 'options').caProviders);
    this.#log = new Logger({ audience: 'client', write: (record) => callListener('onLog', () => onLog?.(record)) });
  }

  /** Orders, proves, finalizes, downloads and checks one certificate. It settles only after the solver's clean-up. */
  async obtainCertificate(request: CertificateRequest): Promise<IssuedCertificate> {
    check('request', request);
    const names = normalize(request.names);
    const { solver, cleanedUp } = trackProofs(this.#solverFor(request.solver));
    const key = request.key ?? (await generateKey('prime256v1', { signal: request.signal }));
    const csr = createCsr(readKey(key), names);
    const { certificate, issuers, facts } = await this.#signed(request, (session, context) =>
      this.#slots.run([orderSlot(names)], async () => {
        const order = await authorizeOrder(session, names, { ...request, solver, slots: this.#slots }, context);
        return completeOrder(session, order, csr, request, context);
      }),
    ).finally(cleanedUp);
    return { key, certificate, chain: issuers, fullchain: certificate + issuers, notAfter: new Date(facts.notAfter) };
  }

  /** Finds the key's account, or with `acceptTerms` creates it. Every other method does so too when it has to. */
  async getAccount(options: Abortable = {}): Promise<Account> {
    check('abortable', options);
    return this.#signed(options, (session, context) => updateAccount(session, undefined, context));
  }

  async createOrder(names: readonly string[], options: OrderOptions & Abortable = {}): Promise<Order> {
    check('names', names, 'names');
    check('orderOptions', options);
    const normalized = normalize(names);
    return this.#signed(options, (session, context) => createOrder(session, normalized, options, context));
  }

  /** Picks an order up again from its URL. */
  async getOrder(url: string, options: Abortable = {}): Promise<Order> {
    check('url', url, 'url');
    check('abortable', options);
    return this.#signed(options, (session, context) => getOrder(session, url, context));
  }

  async getAuthorizations(order: Order, options: Abortable = {}): Promise<Authorization[]> {
    check('order', order, 'order');
    check('abortable', options);
    return this.#signed(options, (session, context) => getAuthorizations(session, order, context));
  }

  /** What to publish for the authorization's challenge of that type. */
  async getProof(authorization: Authorization, type: string, options: Abortable = {}): Promise<Proof> {
    check('authorization', authorization, 'authorization');
    check('abortable', options);
    return this.#signed(options, async (session) => proofFor(authorization, type, session));
  }

  /**
   * Has the CA check a published proof, and resolves once the authorization is valid. `response` is for a challenge
   * type whose response is not the empty object.
   */
  async validate(
    authorization: Authorization,
    proof: Proof,
    options: { response?: object } & Abortable = {},
  ): Promise<Authorization> {
    check('authorization', authorization, 'authorization');
    check('proof', proof, 'proof');
    check('validateOptions', options);
    return this.#signed(options, async (session, context) => {
      const result = await validate(session, authorization, proof.challenge, { payload: options.response }, context);
      if (result.status !== 'valid') throw authorizationFailure(result);
      return result;
    });
  }

  /** Sends a PEM CSR, or one made with a PEM key, and resolves once the order is valid. */
  async finalize(
    order: Order,
    options: ({ csr: string; key?: undefined } | { key: string; csr?: undefined }) & Abortable,
  ): Promise<Order> {
    check('order', order, 'order');
    check('finalizeOptions', options);
    const names = order.identifiers.map(({ value }) => value);
    const csr = options.csr === undefined ? createCsr(readKey(options.key), normalize(names)) : readCsr(options.csr);
    return this.#signed(options, async (session, context) => {
      const current = order.status === 'pending' ? await getOrder(session, order.url, context) : order;
      if (current.status === 'pending') await requireAnswers(session, current, context);
      return finalizeOrder(session, current, csr.der, context);
    });
  }

  /** The full chain of a valid order, as PEM. */
  async download(order: Order, options: { preferredChain?: string } & Abortable = {}): Promise<string> {
    check('order', order, 'order');
    check('downloadOptions', options);
    return this.#signed(options, async (session, context) => {
      const current = order.certificate ? order : await getOrder(session, order.url, context);
      if (current.status === 'invalid') throw orderFailure(current);
      if (current.status !== 'valid') throw invalidInput(`the order is ${current.status}`, 'Call finalize first.');
      return downloadChain(session, current, options.preferredChain, context);
    });
  }

  /** With the certificate's own `key`, no account is needed. */
  async revoke(
    certificate: string,
    options: { reason?: RevocationReason; key?: string } & Abortable = {},
  ): Promise<void> {
    check('revokeOptions', options);
    const { raw } = readCertificate(certificate);
    const key = options.key === undefined ? undefined : readKey(options.key);
    return this.#call(options, async (transport, context) =>
      revokeCertificate(transport, key ? { key } : await this.#open(context), raw, options.reason, context),
    );
  }

  /** When the CA would like a certificate renewed, and its `id` for `replaces`. Undefined if the CA does not say. */
  async getRenewalInfo(
    certificate: string,
    options: Abortable = {},
  ): Promise<(RenewalInfo & { id: string }) | undefined> {
    check('abortable', options);
    const { renewalId: id } = factsOf(readCertificate(certificate));
    return this.#call(options, async (transport, context) => {
      const info = id ? await getRenewalInfo(transport, id, context) : undefined;
      return id && info ? { ...info, id } : undefined;
    });
  }

  /** Closes the connections. Idle ones would not keep the process alive, and a later call opens new ones. */
  async close(): Promise<void> {
    await (await this.#network)?.http.close();
  }

  #solverFor(solver: Solver | string): Solver {
    if (typeof solver !== 'string') return guardSolver(solver);
    const provided = this.#ca.solvers?.find(({ type }) => type === solver);
    if (provided) return provided;
    throw invalidInput(`the CA's provider has no solver for "${solver}"`, 'Pass an object with present and cleanUp.');
  }

  #signed<T>(options: Abortable, task: (session: Session, context: Context) => Promise<T>): Promise<T> {
    return this.#call(options, async (_, context) => task(await this.#open(context), context));
  }

  async #call<T>({ signal }: Abortable, task: (transport: Transport, context: Context) => Promise<T>): Promise<T> {
    const context = { clock: systemClock, log: this.#log, signal: signal && sharedSignal(signal) };
    try {
      return await untilAborted(signal, async () => task((await this.#connect()).transport, context));
    } catch (error) {
      throw libraryError(error, 'client');
    }
  }

  /** Loading undici sets globals, which importing this package must not do. */
  #connect(): Promise<{ http: HttpClient; transport: Transport }> {
    this.#network ??= import('../net/http.ts').then(({ HttpClient }) => {
      const http = new HttpClient({ trust: withRoots(this.#ca.trust, () => this.#options.roots ?? []) });
      return { http, transport: new Transport(this.#ca, http) };
    });
    return this.#network;
  }

  #open(context: Context): Promise<Session> {
    return this.#opening.run(async () => {
      if (this.#session) return this.#session;
      const { transport } = await this.#connect();
      // An account that exists needs neither the terms nor a binding again.
      const url = this.#options.accountUrl ?? (this.#key && (await findAccount(transport, this.#key, context))?.url);
      this.#key ??= readKey(await generateKey());
      this.#session = { transport, key: this.#key, url: url ?? (await this.#register(this.#key, context)).url };
      return this.#session;
    });
  }

  async #register(key: KeyObject, context: Context): Promise<Account> {
    const { http, transport } = await this.#connect();
    const { acceptTerms, contact = [] } = this.#options;
    const { bindingUrl } = this.#ca;
    const externalAccount =
      this.#options.externalAccount ??
      (acceptTerms && bindingUrl && contact[0]
        ? await requestBinding(http, bindingUrl, contact[0], context)
        : undefined);
    return createAccount(transport, key, { acceptTerms, contact, externalAccount }, context);
  }
}

/** A new private key for an account or a certificate, as PKCS#8 PEM. */
export async function generateKey(
  type: Curve | `rsa-${2048 | 3072 | 4096}` = 'prime256v1',
  options: Abortable = {},
): Promise<string> {
  check('keyType', type, 'type');
  check('abortable', options);
  return untilAborted(options.signal, () => generate(type));
}

function normalize(names: readonly string[]): string[] {
  if (names.length === 0) throw invalidInput('a certificate needs at least one name');
  return [...new Set(names.map(normalizeName))];
}

/** Without this, a forgotten challenge would show only as a time-out, ten minutes later. */
async function requireAnswers(session: Session, order: Order, context: Context): Promise<void> {
  const open = (await getAuthorizations(session, order, context)).find(
    ({ status, challenges }) => status === 'pending' && challenges.every((challenge) => challenge.status === 'pending'),
  );
  if (open) throw invalidInput(`${nameOf(open)} has not been validated`, 'Call validate for it before finalize.');
}
