// Our own listeners, on a port that we bind or that systemd passes. Each is open only while a challenge needs it, so
// that a deploy hook can have the port back.

import { once } from 'node:events';
import { createServer as createHttpServer } from 'node:http';
import { createServer, type ListenOptions, type Server, type Socket } from 'node:net';
import type { Solver } from '../acme/solver.ts';
import { cached, Semaphore } from '../base/concurrency.ts';
import { AcmeError, codeOf, messageOf } from '../base/errors.ts';
import { type Address, formatAddress } from '../net/address.ts';
import type { Notes } from '../store/store.ts';
import { HttpResponder } from './http.ts';
import type { ChallengeSettings } from './settings.ts';

type ListenerType = 'http-01' | 'tls-alpn-01';
type NoteReader = Pick<Notes, 'get'>;

interface Listener {
  solver: Solver;
  close(): Promise<void>;
}

interface SharedListener {
  turn: Semaphore;
  /** The notes of each run that uses the listener. The first run's store is closed when that run ends. */
  users: NoteReader[];
  open?: Listener;
}

/** A port can be bound only once, so all runs of this process share its listener. */
const listeners = new Map<string, SharedListener>();

/** Opens a listener, or joins the one that is open. It closes when the last user has closed it. */
export function openListener(type: ListenerType, where: Listen, notes: NoteReader): Promise<Listener> {
  const shared = cached(
    listeners,
    JSON.stringify([type, where]),
    (): SharedListener => ({ turn: new Semaphore(1), users: [] }),
  );
  const { turn, users } = shared;
  return turn.run(async () => {
    if (!shared.open) {
      const { solver, accept } = await responder(type, { get: async (key) => users[0]?.get(key) });
      shared.open = { solver, close: await listen(where, accept) };
    }
    const { solver, close } = shared.open;
    users.push(notes);
    const leave = async (): Promise<void> => {
      users.splice(users.indexOf(notes), 1);
      if (users.length > 0) return;
      shared.open = undefined;
      await close();
    };
    return { solver, close: () => turn.run(leave) };
  });
}

/** Keeps every `listen` port open until the returned function is called, to answer for other hosts between runs. */
export async function keepListening(
  all: readonly ChallengeSettings[],
  notes: NoteReader,
): Promise<() => Promise<void>> {
  const held: Listener[] = [];
  const close = async (): Promise<void> => {
    for (const listener of held.splice(0)) await listener.close();
  };
  try {
    for (const { challenge: type, listen } of new Set(all)) {
      if (listen && (type === 'http-01' || type === 'tls-alpn-01')) held.push(await openListener(type, listen, notes));
    }
  } catch (error) {
    await close();
    throw error;
  }
  return close;
}

async function responder(
  type: ListenerType,
  notes: NoteReader,
): Promise<{ solver: Solver; accept(socket: Socket): void }> {
  if (type === 'tls-alpn-01') return (await import('./tls-alpn.ts')).alpnResponder(notes);
  const solver = new HttpResponder(notes);
  const server = createHttpServer(solver.handle);
  return { solver, accept: (socket) => server.emit('connection', socket) };
}

/** An address, or whichever port systemd passed first. */
export type Listen = Address | 'systemd';

const FIRST_PASSED_DESCRIPTOR = 3;

const HINTS: Record<string, string> = {
  EADDRINUSE:
    'If your web server has that port, remove listen and set wellknown to .well-known/acme-challenge in its root folder, which is often /var/www/html.',
  EADDRNOTAVAIL:
    'This machine has no such address; a public one is often the router\'s. Give listen only a port, such as ":80".',
  EACCES: 'Ports below 1024 need root, CAP_NET_BIND_SERVICE or a systemd socket.',
};

/** Passed sockets belong to the process, and cannot be opened again once closed. */
let passed: Promise<Server[]> | undefined;

/** Hands connections to `accept` until the returned function is called. */
export async function listen(where: Listen, accept: (socket: Socket) => void): Promise<() => Promise<void>> {
  const inherited = await passedSockets();
  const [first] = inherited;
  const port = where === 'systemd' ? first && portOf(first) : where.port;
  // A unit may pass one port several times, once for each address.
  const matching = inherited.filter((server) => portOf(server) === port);
  const own = matching.length > 0 ? undefined : await bind(where);
  const servers = own ? [own] : matching;
  const sockets = new Set<Socket>();
  const onConnection = (socket: Socket): void => {
    sockets.add(socket.on('close', () => sockets.delete(socket)));
    accept(socket);
  };
  for (const server of servers) server.on('connection', onConnection);
  return async () => {
    for (const server of servers) server.off('connection', onConnection);
    for (const socket of sockets) socket.destroy();
    if (own) await once(own.close(), 'close');
  };
}

/** From the first call on, a connection that comes between challenges is closed, not left waiting. */
export function passedSockets(): Promise<Server[]> {
  passed ??= adoptPassedSockets();
  return passed;
}

async function bind(where: Listen): Promise<Server> {
  if (where === 'systemd') {
    throw new AcmeError('invalid-input', 'listen is "systemd", but no socket was passed to this process', {
      hint: 'Start it through its socket unit, or give listen an address.',
    });
  }
  try {
    return await open({ port: where.port, host: where.host || undefined });
  } catch (cause) {
    const message = `cannot listen on ${formatAddress(where)}: ${messageOf(cause).replace(/^listen /, '')}`;
    throw new AcmeError('system', message, { hint: HINTS[codeOf(cause) ?? ''], cause });
  }
}

/** See sd_listen_fds(3). */
function adoptPassedSockets(): Promise<Server[]> {
  const count = Number(process.env.LISTEN_PID) === process.pid ? Number(process.env.LISTEN_FDS) || 0 : 0;
  return Promise.all(
    Array.from({ length: count }, async (_, index) => {
      const server = await open({ fd: FIRST_PASSED_DESCRIPTOR + index }).catch((cause: unknown) => {
        const hint = 'Use ListenStream= and Accept=no in the socket unit.';
        throw new AcmeError('invalid-input', 'a socket passed by systemd cannot be listened on', { hint, cause });
      });
      return server.unref().on('connection', (socket) => server.listenerCount('connection') === 1 && socket.destroy());
    }),
  );
}

async function open(options: ListenOptions | { fd: number }): Promise<Server> {
  const server = createServer().listen(options);
  await once(server, 'listening');
  return server;
}

function portOf(server: Server): number | undefined {
  const address = server.address();
  return typeof address === 'object' ? address?.port : undefined;
}
