import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { createServer, type IncomingHttpHeaders, type RequestListener } from 'node:http';
import { createServer as createSecureServer, get } from 'node:https';
import type { Server, Socket } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { cleanUpLater, freePort } from './programs.ts';

export interface ServeOptions {
  host?: string;
  port?: number;
  tls?: { cert: string; key: string };
}

/** Listens on loopback until `stop` is called or the test ends. */
export async function listen(server: Server, { host = '127.0.0.1', port }: ServeOptions = {}) {
  const sockets = new Set<Socket>();
  server.on('connection', (socket) => {
    sockets.add(socket.on('error', () => {}).on('close', () => sockets.delete(socket)));
  });
  const chosen = port ?? (await freePort());
  await once(server.listen(chosen, host), 'listening');
  const stop = () =>
    new Promise<void>((resolve) => {
      server.close(() => resolve());
      for (const socket of sockets) socket.destroy();
    });
  cleanUpLater(stop);
  return { host, port: chosen, stop };
}

/** A bare HTTP or HTTPS server. */
export async function serve(listener: RequestListener, options: ServeOptions = {}) {
  const { tls } = options;
  const server = tls ? createSecureServer({ cert: tls.cert, key: tls.key }, listener) : createServer(listener);
  const bound = await listen(server, options);
  return { ...bound, url: `${tls ? 'https' : 'http'}://${bound.host}:${bound.port}` };
}

export interface Received {
  method: string;
  path: string;
  query: URLSearchParams;
  headers: IncomingHttpHeaders;
  body: string;
}

export interface Response {
  status?: number;
  headers?: Record<string, string>;
  /** An object is sent as JSON. */
  body?: string | object;
}

const ERROR_PAGE: Response = { status: 502, body: '<html><body>Bad gateway</body></html>' };

/** The frame of every stand-in: a log of requests, and the faults that any service can have. */
export async function startService(
  handle: (request: Received) => Response | Promise<Response>,
  options?: ServeOptions,
) {
  const requests: Received[] = [];
  let failures = { count: 0, response: ERROR_PAGE };
  let losses = { count: 0, method: '' };
  const server = await serve(async (incoming, outgoing) => {
    const { method = 'GET', url = '/', headers } = incoming;
    const { pathname, searchParams } = new URL(url, 'http://localhost');
    const request = {
      method,
      path: pathname,
      query: searchParams,
      headers,
      body: await text(incoming).catch(() => ''),
    };
    requests.push(request);
    const response = failures.count-- > 0 ? failures.response : await handle(request);
    if (['', method].includes(losses.method) && losses.count-- > 0) {
      outgoing.destroy();
      return;
    }
    const { status = 200, body = '' } = response;
    const type = typeof body === 'string' ? {} : { 'content-type': 'application/json' };
    outgoing.writeHead(status, { ...type, ...response.headers });
    outgoing.end(typeof body === 'string' ? body : JSON.stringify(body));
  }, options);
  return {
    ...server,
    requests,
    /** Answers the next requests with an error page, or as given, without acting on them. */
    failNext(count: number, response = ERROR_PAGE) {
      failures = { count, response };
    },
    /** Acts on the next requests, or the next ones of one method, but hangs up in place of replying. */
    loseReplies(count: number, method = '') {
      losses = { count, method };
    },
  };
}

/** The user's web server: serves a folder at /.well-known/acme-challenge/. */
export function serveWellKnown(folder: string, options?: ServeOptions) {
  return startService(async ({ path }) => {
    const token = /^\/\.well-known\/acme-challenge\/([\w.-]+)$/.exec(path)?.[1];
    const body = token && (await readFile(join(folder, token), 'utf8').catch(() => undefined));
    return body === undefined ? { status: 404 } : { body };
  }, options);
}

/** A GET that trusts the given root only, without the HTTP client under test. */
export function download(url: string, ca: string): Promise<string> {
  return new Promise((resolve, reject) => {
    get(url, { ca, agent: false }, (response) => {
      if (response.statusCode === 200) resolve(text(response));
      else reject(new Error(`${url} answered ${response.resume().statusCode}`));
    }).on('error', reject);
  });
}
