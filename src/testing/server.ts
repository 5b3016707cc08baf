// The HTTP around the protocol: listening, the request log, injected faults and the headers every reply has.
import { once } from 'node:events';
import { createServer as createHttpServer, type IncomingMessage, type ServerResponse } from 'node:http';
import { createServer as createHttpsServer } from 'node:https';
import type { Socket } from 'node:net';
import { messageOf } from '../base/errors.ts';
import { createAuthority, serverCredentials } from './authority.ts';
import { refusalFor, waitOut } from './faults.ts';
import { peekPayload } from './jws.ts';
import type { LoggedRequest, Reply } from './model.ts';
import type { TestCaOptions } from './options.ts';
import { empty, Refusal } from './replies.ts';
import { endpointAt, route } from './routes.ts';
import { State } from './state.ts';

const LONGEST_REQUEST = 1024 * 1024;

export interface Running {
  state: State;
  stop(): Promise<void>;
}

export async function serve(options: TestCaOptions): Promise<Running> {
  const authority = await createAuthority();
  const server = options.tls ? createHttpsServer(await serverCredentials(authority)) : createHttpServer();
  // Closing an idle connection just as the client reuses it would be a fault that no test asked for.
  server.keepAliveTimeout = 0;
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const address = server.address();
  if (!address || typeof address === 'string') throw new Error('the test CA got no port');
  const state = new State(`${options.tls ? 'https' : 'http'}://127.0.0.1:${address.port}`, authority, options);

  // The server's own list leaves out connections that are still in the TLS handshake.
  const sockets = new Set<Socket>();
  server.on('connection', (socket: Socket) => sockets.add(socket.on('close', () => sockets.delete(socket))));
  server.on('request', (incoming: IncomingMessage, response: ServerResponse) => {
    exchange(state, incoming, response)
      .catch((error) => send(state, response, new Refusal('serverInternal', messageOf(error)).toReply()))
      .catch(() => response.destroy());
  });
  return {
    state,
    stop: () =>
      new Promise((resolve) => {
        state.stopping.abort();
        server.close(() => resolve());
        for (const socket of sockets) socket.destroy();
      }),
  };
}

async function exchange(state: State, incoming: IncomingMessage, response: ServerResponse): Promise<void> {
  const { method = '', url: path = '', headers } = incoming;
  const url = state.origin + path;
  const body = await readBody(incoming);
  const endpoint = endpointAt(path);
  if (!endpoint || body === undefined) {
    const [status, detail] = endpoint ? [413, 'the request is too large'] : [404, `there is nothing at ${url}`];
    return send(state, response, new Refusal('malformed', detail, { status }).toReply());
  }
  const request: LoggedRequest = { endpoint, method, url, headers, payload: peekPayload(body), time: state.now() };
  state.requests.push(request);
  const reply = await answer(state, request, body);
  request.status = reply?.status;
  if (reply) send(state, response, reply);
  else response.destroy();
}

/** Undefined if it is too long. */
async function readBody(incoming: IncomingMessage): Promise<string | undefined> {
  let body = '';
  for await (const chunk of incoming.setEncoding('utf8')) if (body.length <= LONGEST_REQUEST) body += chunk;
  return body.length <= LONGEST_REQUEST ? body : undefined;
}

/** Undefined if the connection is to be cut instead. */
async function answer(state: State, request: LoggedRequest, body: string): Promise<Reply | undefined> {
  const fault = state.faults.take([request.endpoint, '*'], request);
  await waitOut(fault, state.stopping.signal);
  if (fault.drop === 'request') return undefined;
  if (fault.reply) return { ...empty(200), ...fault.reply };
  const reply = fault.problem ? refusalFor(fault.problem).toReply() : route(state, request, body);
  reply.headers['cache-control'] = 'no-store';
  // RFC 8555 §6.5: refusals carry a nonce too, so that the client can try again.
  if (request.method === 'POST' || request.endpoint === 'newNonce') reply.headers['replay-nonce'] = state.newNonce();
  // §7.1
  if (request.endpoint !== 'directory') {
    reply.headers.link = [reply.headers.link, `<${state.url('directory')}>;rel="index"`].filter(Boolean).join(', ');
  }
  if (fault.drop === 'reply') return undefined;
  // A copy, so that a rewrite in place cannot reach the CA's records.
  const copy = fault.rewrite ? structuredClone(reply) : reply;
  return Object.assign(copy, await fault.rewrite?.(copy, request));
}

function send(state: State, response: ServerResponse, { status, headers, body }: Reply): void {
  response.statusCode = status;
  response.setHeader('date', new Date(state.now()).toUTCString());
  for (const [name, value] of Object.entries(headers)) response.setHeader(name, value);
  response.end(typeof body === 'string' ? body : JSON.stringify(body));
}
