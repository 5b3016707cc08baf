import type * as v from 'valibot';
import { Semaphore } from '../base/concurrency.ts';
import type { Context } from '../base/context.ts';
import { AcmeError, withHint } from '../base/errors.ts';
import { parseJson } from '../base/json.ts';
import { MINUTE, SECOND } from '../base/time.ts';
import { basicAuthorization, encodeCredentials } from '../base/url.ts';
import type { HttpClient, Reply, Request } from '../net/http.ts';
import { retryAfter, withRetries } from '../net/retry.ts';
import type { Ca } from './ca.ts';
import { type Signer, signJws } from './jws.ts';
import { Pacer, type Rate, uptime } from './pacer.ts';
import { isProblem, isThrottled, refusal, statusOf } from './problem.ts';
import { type Directory, DirectorySchema } from './resources.ts';
import { type Age, requestRules } from './retry-rules.ts';

/** Let's Encrypt's limits for one address. They are the only ones published, so every CA gets them. */
const NONCE_RATE: Rate = { perSecond: 20, burst: 10 };
const REQUEST_RATE: Rate = { perSecond: 250, burst: 125 };
const MAX_IN_FLIGHT = 10;

export interface Post<T> {
  url: string;
  /** Names the request in errors: "the order". */
  what: string;
  /** Leave out for a POST-as-GET. */
  payload?: object;
  /** Set if we know that the resource exists, so that a denial may be the CA's lag. */
  age?: Age;
  /** For a request that must not be repeated blindly: this is sent first, and its result, if it has one, is taken. */
  lookBeforeRetry?: Post<T | undefined>;
  /** Runs inside the retry loop, so a garbled reply is asked for again. */
  read(reply: Reply, now: number): T;
}

/** A resource, and when the CA would like to be asked for it again. */
export interface Polled<T> {
  value: T;
  retryAt?: Date;
}

type WithUrl<T> = T & { url: string };

/** A POST-as-GET of a resource that the CA has just named. */
export function resourceRequest<T>(
  schema: v.GenericSchema<unknown, T>,
  what: string,
  url: string,
): Post<Polled<WithUrl<T>>> {
  const read = (reply: Reply, now: number): Polled<WithUrl<T>> => ({
    value: { ...parseJson(schema, reply.body, what), url },
    retryAt: retryAfter(reply, now),
  });
  return { url, what, age: 'fresh', read };
}

/** A request whose reply is a new resource, with its URL in the Location header. */
export function creationRequest<T>(schema: v.GenericSchema<unknown, T>, what: string, url: string): Post<WithUrl<T>> {
  const read = ({ body, headers: { location } }: Reply): WithUrl<T> => {
    const value = parseJson(schema, body || '{}', what);
    if (!location || !URL.canParse(location, url)) {
      throw new AcmeError('malformed', `the CA did not say where ${what} is (no Location header)`);
    }
    // An absolute URL stays as it is written, since the CA compares it as text.
    return { ...value, url: /^https?:/.test(location) ? location : new URL(location, url).href };
  };
  return { url, what, read };
}

/** The conversation with one CA: directory, nonces, signing, pacing and retries (RFC 8555 §6). */
export class Transport {
  readonly ca: Ca;
  /** How far the CA's clock is ahead of the one we asked with, once it has told us. */
  clockOffset: number | undefined;
  /** The least time that a request has taken. */
  roundTrip = Infinity;
  readonly #http: HttpClient;
  readonly #nonces: (string | Promise<string>)[] = [];
  readonly #inFlight = new Semaphore(MAX_IN_FLIGHT);
  readonly #noncePacer = new Pacer(NONCE_RATE);
  readonly #pacer: Pacer;
  #directory: Directory | undefined;
  #registeredAt = -Infinity;

  constructor(ca: Ca, http: HttpClient) {
    this.ca = ca;
    this.#http = http;
    this.#pacer = new Pacer(ca.rate ?? REQUEST_RATE);
  }

  /** Fails, as every request does, while the CA has asked for a pause. */
  async directory(context: Context): Promise<Directory> {
    this.#pacer.throwIfPaused(context);
    const { directoryUrl, amendDirectory = (directory: Directory): Directory => directory } = this.ca;
    const fetch = async (): Promise<Directory> => {
      const what = `the directory at ${directoryUrl}`;
      const { headers, body } = await this.get(directoryUrl, what, context);
      const date = Date.parse(headers.date ?? '');
      // A cache on the way keeps the Date, and says how long it has had the reply (RFC 9111 §5.1).
      const age = Number(/^\d{1,9}$/.exec(headers.age ?? '')?.[0] ?? 0) * SECOND;
      if (date) this.clockOffset = date + age - context.clock.now();
      return amendDirectory(parseJson(DirectorySchema, body, what));
    };
    const rules = requestRules({ canSlowDown: this.#pacer.canSlowDown });
    this.#directory ??= await withRetries(context, fetch, rules).catch((error: unknown) => {
      throw withPathHint(error, directoryUrl);
    });
    return this.#directory;
  }

  /** One unauthenticated attempt. */
  get(url: string, what: string, context: Context): Promise<Reply> {
    const request = { url, method: 'GET', followRedirects: true } as const;
    return this.#inFlight.run(() => this.#send(request, what, context, url !== this.ca.directoryUrl));
  }

  /** Gets a nonce while the caller is busy, as with making a key. A failure shows in the request that needs it. */
  prefetchNonce(context: Context): void {
    if (!this.#directory || this.#nonces.length > 0) return;
    const nonce = this.#inFlight.run(() => this.#fetchNonce(context));
    nonce.catch(() => {});
    this.#nonces.push(nonce);
  }

  /** Signs and sends a request, as often as retry-rules.ts says. */
  async post<T>(signer: Signer, request: Post<T>, context: Context): Promise<T> {
    await this.directory(context);
    const { age, payload, lookBeforeRetry } = request;
    const isAccountFresh = this.ca.hasReplicas || uptime() < this.#registeredAt + MINUTE;
    const rules = requestRules({
      resource: age && this.ca.hasReplicas ? 'fresh' : age,
      account: signer.url || age ? (isAccountFresh ? 'fresh' : 'stored') : undefined,
      isReplacement: payload && 'replaces' in payload,
      canSlowDown: this.#pacer.canSlowDown,
    });
    let look: typeof lookBeforeRetry;
    const attempt = async (): Promise<T> => {
      const seen = look && (await this.#postOnce(signer, look, context));
      if (seen) return seen;
      return this.#postOnce(signer, request, context).catch((error: unknown) => {
        look = isProblem(error, 'badNonce') ? undefined : lookBeforeRetry;
        throw error;
      });
    };
    return withRetries(context, attempt, rules);
  }

  #postOnce<T>(signer: Signer, { url, what, payload, read }: Post<T>, context: Context): Promise<T> {
    return this.#inFlight.run(async () => {
      // The newest nonce is the least likely to have expired.
      const nonce = await (this.#nonces.pop() ?? this.#fetchNonce(context));
      const body = JSON.stringify(signJws(signer, { url, nonce }, payload));
      const headers = { 'content-type': 'application/jose+json' };
      const reply = await this.#send({ url, method: 'POST', headers, body }, what, context).catch((error: unknown) => {
        // The CA never saw a request that its gateway turned away, so the nonce is still good.
        if (error instanceof AcmeError && isThrottled(error)) this.#nonces.push(nonce);
        throw error;
      });
      if (!signer.url && reply.status === 201) this.#registeredAt = uptime();
      return read(reply, context.clock.now());
    });
  }

  async #fetchNonce(context: Context): Promise<string> {
    const { newNonce: url } = await this.directory(context);
    await this.#noncePacer.takeToken(context);
    const ask = (method: 'GET' | 'HEAD'): Promise<Reply> =>
      this.#send({ url, method }, 'the request for a nonce', context);
    // §7.2 requires both, but most clients use only HEAD. GET keeps the connection, which undici drops after a HEAD
    // reply that has no length.
    const byGet = await ask('GET').then(nonceIn, (error: unknown) => {
      if (![400, 403, 404, 405, 501].includes(statusOf(error) ?? 0)) throw error;
    });
    const nonce = byGet || nonceIn(await ask('HEAD'));
    if (!nonce) throw new AcmeError('malformed', 'the CA sent no valid Replay-Nonce');
    return nonce;
  }

  #send(request: Request & { method: string }, what: string, context: Context, isOptional = false): Promise<Reply> {
    const { url, method } = request;
    const headers = { ...request.headers, ...loginFor(url, this.ca) };
    const exchange = async (): Promise<Reply> => {
      if (this.ca.directoryUrl.startsWith('https:') && !url.startsWith('https:')) {
        throw new AcmeError('malformed', `the CA gave an address without TLS for ${what}: ${url}`);
      }
      const sentAt = uptime();
      const reply = await this.#http.request({ ...request, headers, signal: context.signal });
      this.roundTrip = Math.min(this.roundTrip, uptime() - sentAt);
      context.log.debug(`${method} ${url} ${reply.status} ${reply.body.replace(/\s+/g, ' ').slice(0, 2000)}`);
      const nonce = method === 'POST' && nonceIn(reply);
      if (nonce) this.#nonces.push(nonce);
      if (reply.status < 200 || reply.status > 299) throw refusal(what, method, reply, context.clock.now());
      return reply;
    };
    return this.#pacer.pace(exchange, context, isOptional);
  }
}

/** The credentials in the CA's URL go with every request to its server, and to no other that its replies may name. */
function loginFor(url: string, { directoryUrl, urlWithCredentials }: Ca): Record<string, string> {
  if (!urlWithCredentials || new URL(url).origin !== new URL(directoryUrl).origin) return {};
  const authorization = basicAuthorization(new URL(encodeCredentials(urlWithCredentials)));
  return authorization ? { authorization } : {};
}

/** An invalid nonce must be ignored (§6.5.1). One in plain base64 is as good, since we only hand it back. */
function nonceIn({ headers }: Reply): string | undefined {
  return /^[\w+/-]+=*$/.exec(headers['replay-nonce'] ?? '')?.[0];
}

/** Without the directory's path, a CA's host answers with an error or with its front page. */
function withPathHint(error: unknown, directoryUrl: string): unknown {
  if (!(error instanceof AcmeError)) return error;
  const isFrontPage = new URL(directoryUrl).pathname === '/' && error.code === 'malformed';
  if (!isFrontPage && statusOf(error) !== 404) return error;
  return withHint(error, "Give the whole URL of the CA's directory, with its path, which often ends in /directory.");
}
