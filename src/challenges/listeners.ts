// Our own listeners. Each is open only while something needs it, so a deploy hook can have the port back.
import { createServer } from 'node:http';
import type { Socket } from 'node:net';
import type { Solver } from '../acme/solver.ts';
import { cached, Semaphore } from '../base/concurrency.ts';
import type { Notes } from '../store/store.ts';
import { HttpResponder } from './http-responder.ts';
import type { ChallengeSettings } from './settings.ts';
import { type Listen, listen } from './socket.ts';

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
export async function keepListening(all: readonly ChallengeSettings[], notes: NoteReader): Promise<() => Promise<void>> {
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

async function responder(type: ListenerType, notes: NoteReader): Promise<{ solver: Solver; accept(socket: Socket): void }> {
  if (type === 'tls-alpn-01') return (await import('./tls-alpn.ts')).alpnResponder(notes);
  const solver = new HttpResponder(notes);
  const server = createServer(solver.handle);
  return { solver, accept: (socket) => server.emit('connection', socket) };
}
