import { Semaphore } from '../base/concurrency.ts';
import type { Context } from '../base/context.ts';
import { AcmeError } from '../base/errors.ts';
import { parseJson } from '../base/json.ts';
import { SECOND } from '../base/time.ts';
import type { HttpClient, Reply, Request } from '../net/http.ts';
import { withRetries } from '../net/retry.ts';
import type { Ca } from './ca.ts';
import { type Signer, signJws } from './jws.ts';
import { Pacer, type Rate } from './pacer.ts';
import { isProblem, refusal } from './problem.ts';
import { type Directory, DirectorySchema } from './resources.ts';

/** Let's Encrypt's limits for one address. They are the only ones published, so every CA gets them. */
const NONCE_RATE: Rate = { perSecond: 20, burst: 10 };
const REQUEST_RATE: Rate = { perSecond: 250, burst: 125 };

const MAX_IN_FLIGHT = 10;
const MAX_BAD_NONCES = 20;

export interface Post<T> {
  url: string;
  /** Names the request in errors: "the order". */
  what: string;
  /** Leave out for a POST-as-GET. */
  payload?: object;
  /** Runs inside the retry loop, so a garbled reply is asked for again. */
  read(reply: Reply): T;
}

/** The conversation with one CA: directory, nonces, signing, pacing and retries (RFC 8555 §6). */
export class Transport {
  readonly ca: Ca;
  /** How far the CA's clock is ahead of the one we asked with, once it has told us. */
  clockOffset: number | undefined;
  readonly #http: HttpClient;
  readonly #nonces: string[] = [];
  readonly #inFlight = new Semaphore(MAX_IN_FLIGHT);
  readonly #noncePacer = new Pacer(NONCE_RATE);
  readonly #pacer: Pacer;
  #directory: Directory | undefined;

  constructor(ca: Ca, http: HttpClient) {
    this.ca = ca;
    this.#http = http;
    this.#pacer = new Pacer(ca.rate ?? REQUEST_RATE);
  }

  async directory(context: Context): Promise<Directory> {
    this.#directory ??= await withRetries(context, async () => {
      const { directoryUrl, amendDirectory = (directory: Directory): Directory => directory } = this.ca;
      const what = `the directory at ${directoryUrl}`;
      const reply = await this.get(directoryUrl, what, context);
      const date = Date.parse(reply.headers.date ?? '');
      // A cache on the way keeps the Date, and says how long it has had the reply (RFC 9111 §5.1).
      const age = Number(/^\d{1,9}$/.exec(reply.headers.age ?? '')?.[0] ?? 0) * SECOND;
      if (date) this.clockOffset = date + age - context.clock.now();
      return amendDirectory(parseJson(DirectorySchema, reply.body, what));
    });
    return this.#directory;
  }

  /** One unauthenticated attempt. */
  get(url: string, what: string, context: Context): Promise<Reply> {
    return this.#inFlight.run(() => this.#send({ url, method: 'GET', followRedirects: true }, what, context));
  }

  post<T>(signer: Signer, request: Post<T>, context: Context): Promise<T> {
    return withRetries(context, () => this.postOnce(signer, request, context));
  }

  /** For a request that must not be repeated blindly. A rejected nonce is, since the CA did nothing (§6.5). */
  async postOnce<T>(signer: Signer, { url, what, payload, read }: Post<T>, context: Context): Promise<T> {
    const { newNonce } = await this.directory(context);
    return this.#inFlight.run(async () => {
      for (let rejected = 0; ; rejected++) {
        // The newest nonce is the least likely to have expired.
        const nonce = this.#nonces.pop() ?? (await this.#fetchNonce(newNonce, context));
        const body = JSON.stringify(signJws(signer, { url, nonce }, payload));
        const headers = { 'content-type': 'application/jose+json' };
        try {
          return read(await this.#send({ url, method: 'POST', headers, body }, what, context));
        } catch (error) {
          if (!isProblem(error, 'badNonce') || rejected === MAX_BAD_NONCES) throw error;
        }
      }
    });
  }

  async #fetchNonce(url: string, context: Context): Promise<string> {
    await this.#noncePacer.wait(context);
    const ask = (method: 'GET' | 'HEAD'): Promise<Reply> =>
      this.#send({ url, method }, 'the request for a nonce', context);
    // §7.2 requires both. GET keeps the connection, which undici drops after a HEAD reply that has no length.
    const reply = await ask('GET').catch((error: unknown) => {
      if (error instanceof AcmeError && [404, 405].includes(error.reply?.status ?? 0)) return ask('HEAD');
      throw error;
    });
    const nonce = nonceIn(reply);
    if (!nonce) throw new AcmeError('malformed', 'the CA sent no valid Replay-Nonce');
    return nonce;
  }

  async #send(request: Request & Required<Pick<Request, 'method'>>, what: string, context: Context): Promise<Reply> {
    const { url, method } = request;
    if (this.ca.directoryUrl.startsWith('https:') && !url.startsWith('https:')) {
      throw new AcmeError('malformed', `the CA gave an address without TLS for ${what}: ${url}`);
    }
    await this.#pacer.wait(context);
    const reply = await this.#http.request({ ...request, signal: context.signal });
    context.log.debug(`${method} ${url} ${reply.status} ${reply.body.replace(/\s+/g, ' ').slice(0, 2000)}`);
    const nonce = method === 'POST' && nonceIn(reply);
    if (nonce) this.#nonces.push(nonce);
    if (reply.status < 200 || reply.status > 299) throw refusal(what, method, reply, context.clock.now());
    return reply;
  }
}

/** An invalid nonce must be ignored (§6.5.1). */
function nonceIn({ headers }: Reply): string | undefined {
  return /^[\w-]+=*$/.exec(headers['replay-nonce'] ?? '')?.[0];
}

export function locationIn({ headers }: Reply, base: string, what: string): string {
  if (headers.location && URL.canParse(headers.location, base)) {
    return /^https?:/.test(headers.location) ? headers.location : new URL(headers.location, base).href;
  }
  throw new AcmeError('malformed', `the CA did not say where ${what} is (no Location header)`);
}
