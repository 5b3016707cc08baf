import { lookup } from 'node:dns';
import type { LookupFunction } from 'node:net';
import type { SecureContext } from 'node:tls';
import { Agent, type Dispatcher, ProxyAgent } from 'undici';
import { cached } from '../base/concurrency.ts';
import { AcmeError, codeOf, messageOf, throwIfAborted } from '../base/errors.ts';
import { formatDuration, formatTime, SECOND } from '../base/time.ts';
import { basicAuthorization } from '../base/url.ts';
import { VERSION } from '../base/version.ts';
import { type ProxyOptions, proxyFor } from './proxy.ts';
import { fullTrust, likelyTrust, type Trust } from './trust.ts';

const MAX_REPLY_BYTES = 1 << 20;
const MAX_REDIRECTS = 10;
/** Longer than the longest pause between two polls, so that each does not cost a handshake. */
const KEEP_ALIVE = { keepAliveTimeout: 15 * SECOND };
const UNKNOWN_ISSUER = /SELF_SIGNED|UNABLE_TO_(GET_ISSUER|VERIFY_LEAF)|CERT_SIGNATURE_FAILURE/;

export interface HttpOptions extends ProxyOptions {
  trust?: Trust;
  /** Accept any server certificate. */
  insecure?: boolean;
  ipVersion?: 4 | 6;
  /** For one whole request, in milliseconds. */
  timeout?: number;
  connectTimeout?: number;
  /** Addresses to use for these names, in place of the system's look-up. */
  hosts?: Record<string, string>;
  /** Where proxy and trust variables are read. */
  env?: NodeJS.ProcessEnv;
}

export interface Request {
  url: string;
  method?: 'GET' | 'HEAD' | 'POST' | 'PUT' | 'DELETE';
  headers?: Record<string, string>;
  body?: string;
  followRedirects?: boolean;
  signal?: AbortSignal;
}

export interface Reply {
  status: number;
  /** Lower-case names; repeated headers are joined with commas. */
  headers: Record<string, string | undefined>;
  body: string;
}

/** All outgoing HTTP. Errors name the host but never the path or query, where some services put a token. */
export class HttpClient {
  readonly #options: HttpOptions;
  readonly #env: NodeJS.ProcessEnv;
  readonly #dispatchers = new Map<string, Dispatcher>();
  readonly #contexts = new Map<boolean, SecureContext>();
  #trustsAll = false;

  constructor(options: HttpOptions = {}) {
    this.#options = options;
    this.#env = options.env ?? process.env;
  }

  /** Any status is a reply. No reply is an `unreachable` error. */
  async request(request: Request): Promise<Reply> {
    let url = new URL(request.url);
    const { origin } = url;
    for (let hop = 0; ; hop++) {
      // Headers may hold credentials, which are not for whomever we are redirected to.
      const reply = await this.#send(url, url.origin === origin ? request : { ...request, headers: {} });
      const target = request.followRedirects && reply.status >= 300 && reply.status < 400 && reply.headers.location;
      if (!target || hop === MAX_REDIRECTS || !URL.canParse(target, url.href)) return reply;
      url = new URL(target, url);
    }
  }

  /** Every root that this client would trust, for a protocol other than HTTP. */
  fullTrust(): SecureContext {
    return this.#secureContext(true);
  }

  async close(): Promise<void> {
    const dispatchers = [...this.#dispatchers.values()];
    this.#dispatchers.clear();
    await Promise.all(dispatchers.map((dispatcher) => dispatcher.destroy()));
  }

  async #send(url: URL, request: Request): Promise<Reply> {
    const { signal } = request;
    throwIfAborted(signal);
    const trustedAll = this.#trustsAll;
    const dispatcher = this.#dispatcherFor(url);
    const controller = new AbortController();
    const abort = (): void => controller.abort();
    const timer = setTimeout(abort, this.#timeout);
    signal?.addEventListener('abort', abort);
    try {
      return await exchange(dispatcher, url, request, controller.signal);
    } catch (error) {
      throwIfAborted(signal);
      if (error instanceof AcmeError) throw error;
      if (!trustedAll && !this.#options.trust?.pinned && UNKNOWN_ISSUER.test(codeOf(error) ?? '')) {
        this.#trustsAll = true;
        return await this.#send(url, request);
      }
      if (!controller.signal.aborted) throw unreachable(url, error);
      throw new AcmeError('unreachable', `${url.host} did not answer within ${formatDuration(this.#timeout)}`);
    } finally {
      clearTimeout(timer);
      signal?.removeEventListener('abort', abort);
    }
  }

  get #timeout(): number {
    return this.#options.timeout ?? 30 * SECOND;
  }

  #dispatcherFor(url: URL): Dispatcher {
    const proxy = proxyFor(url, this.#options, this.#env);
    const secure = url.protocol === 'https:' || proxy?.protocol === 'https:';
    return cached(this.#dispatchers, `${secure} ${this.#trustsAll} ${proxy}`, () => {
      const { insecure, ipVersion, hosts } = this.#options;
      const connect = {
        secureContext: secure ? this.#secureContext(this.#trustsAll) : undefined,
        rejectUnauthorized: !insecure,
        lookup: hosts && lookupIn(hosts),
        timeout: this.#options.connectTimeout ?? this.#timeout,
        // Node's default gives each address 250 ms, too little for a slow line.
        ...(ipVersion ? { family: ipVersion } : { autoSelectFamily: true, autoSelectFamilyAttemptTimeout: 2 * SECOND }),
      };
      if (!proxy) return new Agent({ ...KEEP_ALIVE, connect });
      // Given these options for a SOCKS proxy, undici would speak TLS to it.
      const proxyTls = proxy.protocol === 'socks5:' ? undefined : connect;
      // undici would send no credentials for a user who has no password, as where the user is a token.
      const token = proxyTls && basicAuthorization(proxy);
      return new ProxyAgent({
        ...KEEP_ALIVE,
        uri: proxy.href,
        token,
        requestTls: connect,
        proxyTls,
        proxyTunnel: false,
      });
    });
  }

  #secureContext(trustsAll: boolean): SecureContext {
    const { trust = { roots: [] } } = this.#options;
    return cached(this.#contexts, trustsAll, () => (trustsAll ? fullTrust(trust, this.#env) : likelyTrust(trust)));
  }
}

/** Uses undici's handler interface: a reply is small, and streams would cost more than the request itself. */
function exchange(dispatcher: Dispatcher, url: URL, request: Request, signal: AbortSignal): Promise<Reply> {
  const headers: Record<string, string> = { 'user-agent': `rehydrated/${VERSION}`, ...request.headers };
  const authorization = basicAuthorization(url);
  if (authorization) headers.authorization = authorization;
  const { method = 'GET', body } = request;
  return new Promise((resolve, reject) => {
    const reply: Reply = { status: 0, headers: {}, body: '' };
    const chunks: Buffer[] = [];
    let size = 0;
    let running: Dispatcher.DispatchController | undefined;
    signal.addEventListener('abort', () => {
      running?.abort(signal.reason);
      reject(signal.reason);
    });
    dispatcher.dispatch(
      { origin: url.origin, path: url.pathname + url.search, method, headers, body },
      {
        onRequestStart(controller) {
          running = controller;
          if (signal.aborted) controller.abort(signal.reason);
        },
        onResponseStart(_, status, received) {
          reply.status = status;
          for (const [name, value] of Object.entries(received)) reply.headers[name] = [value].flat().join(', ');
        },
        onResponseData(controller, chunk) {
          size += chunk.length;
          if (size <= MAX_REPLY_BYTES) chunks.push(chunk);
          else controller.abort(new AcmeError('malformed', `the reply from ${url.host} is larger than 1 MiB`));
        },
        // undici frees the connection a turn later, and a request made before that would open another.
        onResponseEnd: () =>
          setImmediate(() => setImmediate(resolve, { ...reply, body: Buffer.concat(chunks).toString() })),
        onResponseError: (_, error) => reject(error),
      },
    );
  });
}

function lookupIn(hosts: Record<string, string>): LookupFunction {
  return (name, options, done) => lookup(hosts[name] ?? name, options, done);
}

const LOOK_UP_FAILURES: Record<string, string> = {
  ENOTFOUND: 'the DNS has no such name (ENOTFOUND)',
  EAI_AGAIN: "this machine's DNS resolver, named in /etc/resolv.conf, does not answer (EAI_AGAIN)",
};

function unreachable(url: URL, cause: unknown): AcmeError {
  const code = codeOf(cause) ?? '';
  const message = `cannot reach ${url.host}: ${LOOK_UP_FAILURES[code] ?? (messageOf(cause) || code)}`;
  if (code === 'CERT_NOT_YET_VALID' || code === 'CERT_HAS_EXPIRED') {
    const hint = `This machine's clock says ${formatTime(Date.now())}; if that is wrong, set it.`;
    return new AcmeError('wrong-clock', message, { hint, cause });
  }
  if (/^Proxy (response \(407\)|Authentication Required)/.test(messageOf(cause))) {
    const hint = 'Set proxy_user, or put user:password in its URL.';
    return new AcmeError('invalid-input', `the proxy wants credentials to reach ${url.host} (HTTP 407)`, {
      hint,
      cause,
    });
  }
  const hint = UNKNOWN_ISSUER.test(code)
    ? 'For a private CA, name its root certificate in ca_bundle or add it to the system store.'
    : undefined;
  return new AcmeError('unreachable', message, { hint, cause });
}
