import { createAccount, findAccount, type Registration, type Session, updateAccount } from '../acme/account.ts';
import { authorizationFailure, getAuthorization, proofFor, validate } from '../acme/authorization.ts';
import type { CaProvider } from '../acme/ca.ts';
import { downloadChain, revokeCertificate } from '../acme/certificate.ts';
import { authorizeOrder, completeOrder, orderSlot } from '../acme/issuance.ts';
import { createOrder, finalizeOrder, getOrder, type OrderOptions } from '../acme/order.ts';
import { resolveCa } from '../acme/providers.ts';
import { getRenewalInfo, type RenewalInfo } from '../acme/renewal-info.ts';
import type { Account, Authorization, Order } from '../acme/resources.ts';
import type { RevocationReason } from '../acme/revocation-reasons.ts';
import type { Proof, Solver } from '../acme/solver.ts';
import { Transport } from '../acme/transport.ts';
import { KeyedQueue, settleAll } from '../base/concurrency.ts';
import { type Context, Logger, type LogRecord } from '../base/context.ts';
import { AcmeError, invalidInput, messageOf } from '../base/errors.ts';
import { sharedSignal } from '../base/signal.ts';
import { systemClock } from '../base/time.ts';
import { HttpClient } from '../net/http.ts';
import { factsOf, readCertificate } from '../pki/certificate.ts';
import { createCsr, readCsr } from '../pki/csr.ts';
import { generateKey, readKey } from '../pki/keys.ts';
import { normalizeName } from '../pki/names.ts';

export interface AcmeClientOptions extends Registration {
  /** A preset's name, an `acme://` URI or a directory URL. */
  ca: string;
  /** PEM. Without one, the client makes a key and the account lasts only as long as the client. */
  accountKey?: string;
  /** Picks up an account without asking the CA for it. */
  accountUrl?: string;
  caProviders?: CaProvider[];
  /** PEM roots to trust beside Node's and the system's. */
  roots?: string[];
  onLog?(record: LogRecord): void;
}

interface Abortable {
  signal?: AbortSignal;
}

export interface CertificateRequest extends OrderOptions, Abortable {
  names: readonly string[];
  solver: Solver;
  /** PEM; by default a new P-256 key. */
  key?: string;
  preferredChain?: string;
}

export interface IssuedCertificate {
  /** These four are PEM. */
  key: string;
  certificate: string;
  chain: string;
  fullchain: string;
  notAfter: Date;
}

/** One account at one CA. It stores nothing. */
export class AcmeClient {
  readonly #options: AcmeClientOptions;
  readonly #http: HttpClient;
  readonly #transport: Transport;
  readonly #slots = new KeyedQueue();
  #key: Promise<string> | undefined;
  #session: Session | undefined;

  constructor(options: AcmeClientOptions) {
    if (options.accountUrl && !options.accountKey) throw invalidInput('accountUrl needs accountKey');
    const ca = resolveCa(options.ca, options.caProviders);
    const roots = [...(ca.trust?.roots ?? []), ...(ca.trust?.pinned ? [] : (options.roots ?? []))];
    this.#options = options;
    this.#http = new HttpClient({ trust: { ...ca.trust, roots } });
    this.#transport = new Transport(ca, this.#http);
  }

  /** Orders, proves, finalizes, downloads and checks one certificate. */
  async obtainCertificate(request: CertificateRequest): Promise<IssuedCertificate> {
    const names = normalize(request.names);
    const key = request.key ?? (await generateKey('prime256v1'));
    const csr = createCsr(readKey(key), names);
    return this.#call(request, (session, context) =>
      this.#slots.run([orderSlot(names)], async () => {
        const order = await authorizeOrder(session, names, { ...request, slots: this.#slots }, context);
        const { certificate, issuers, facts } = await completeOrder(session, order, csr, request, context);
        return {
          key,
          certificate,
          chain: issuers,
          fullchain: certificate + issuers,
          notAfter: new Date(facts.notAfter),
        };
      }),
    );
  }

  /** Finds the key's account, or with `acceptTerms` creates it. Every other method does so too when it has to. */
  getAccount(options: Abortable = {}): Promise<Account> {
    return this.#call(options, (session, context) => updateAccount(session, undefined, context));
  }

  createOrder(names: readonly string[], options: OrderOptions & Abortable = {}): Promise<Order> {
    return this.#call(options, (session, context) => createOrder(session, normalize(names), options, context));
  }

  /** Picks an order up again from its URL. */
  getOrder(url: string, options: Abortable = {}): Promise<Order> {
    return this.#call(options, (session, context) => getOrder(session, url, context));
  }

  getAuthorizations(order: Order, options: Abortable = {}): Promise<Authorization[]> {
    return this.#call(options, (session, context) =>
      settleAll(order.authorizations.map((url) => getAuthorization(session, url, context))),
    );
  }

  /** What to publish for the authorization's challenge of that type. */
  getProof(authorization: Authorization, type: string, options: Abortable = {}): Promise<Proof> {
    return this.#call(options, async ({ key }) => proofFor(authorization, type, key));
  }

  /** Has the CA check a published proof, and resolves once the authorization is valid. */
  validate(authorization: Authorization, proof: Proof, options: Abortable = {}): Promise<Authorization> {
    return this.#call(options, async (session, context) => {
      const result = await validate(session, authorization, proof.challenge, {}, context);
      if (result.status !== 'valid') throw authorizationFailure(result);
      return result;
    });
  }

  /** Sends a PEM CSR, or one made with a PEM key, and resolves once the order is valid. */
  finalize(order: Order, options: ({ csr: string } | { key: string }) & Abortable): Promise<Order> {
    return this.#call(options, (session, context) => {
      const names = normalize(order.identifiers.map(({ value }) => value));
      const csr = 'csr' in options ? readCsr(options.csr) : createCsr(readKey(options.key), names);
      return finalizeOrder(session, order, csr.der, context);
    });
  }

  /** The full chain of a valid order, as PEM. */
  download(order: Order, options: { preferredChain?: string } & Abortable = {}): Promise<string> {
    return this.#call(options, (session, context) => downloadChain(session, order, options.preferredChain, context));
  }

  /** With the certificate's own `key`, no account is needed. */
  async revoke(
    certificate: string,
    options: { reason?: RevocationReason; key?: string } & Abortable = {},
  ): Promise<void> {
    const context = this.#context(options);
    const { raw } = readCertificate(certificate);
    const signer = options.key ? { key: readKey(options.key) } : await this.#open(context);
    await revokeCertificate(this.#transport, signer, raw, options.reason, context);
  }

  /** When the CA would like a certificate renewed, and its `id` for `replaces`. Undefined if the CA does not say. */
  async getRenewalInfo(
    certificate: string,
    options: Abortable = {},
  ): Promise<(RenewalInfo & { id: string }) | undefined> {
    const { renewalId: id } = factsOf(readCertificate(certificate));
    const info = id ? await getRenewalInfo(this.#transport, id, this.#context(options)) : undefined;
    return id && info ? { ...info, id } : undefined;
  }

  /** Closes idle connections. They would not keep the process alive. */
  close(): Promise<void> {
    return this.#http.close();
  }

  async #call<T>(options: Abortable, task: (session: Session, context: Context) => Promise<T>): Promise<T> {
    const context = this.#context(options);
    try {
      return await task(await this.#open(context), context);
    } catch (cause) {
      if (cause instanceof AcmeError) throw cause;
      throw new AcmeError(context.signal?.aborted ? 'aborted' : 'challenge-failed', messageOf(cause), { cause });
    }
  }

  #context({ signal }: Abortable): Context {
    const { onLog } = this.#options;
    return { clock: systemClock, log: new Logger(onLog && { write: onLog }), signal: signal && sharedSignal(signal) };
  }

  async #open(context: Context): Promise<Session> {
    if (this.#session) return this.#session;
    const { accountKey, accountUrl, acceptTerms } = this.#options;
    const transport = this.#transport;
    this.#key ??= accountKey ? Promise.resolve(accountKey) : generateKey('prime256v1');
    const key = readKey(await this.#key, 'accountKey');
    const known = accountUrl ?? (acceptTerms ? undefined : (await findAccount(transport, key, context))?.url);
    this.#session = { transport, key, url: known ?? (await createAccount(transport, key, this.#options, context)).url };
    return this.#session;
  }
}

function normalize(names: readonly string[]): string[] {
  if (names.length === 0) throw invalidInput('a certificate needs at least one name');
  return [...new Set(names.map(normalizeName))];
}
