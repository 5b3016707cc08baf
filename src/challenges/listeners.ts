import { createServer } from 'node:http';
import type { Socket } from 'node:net';
import type { Solver } from '../acme/solver.ts';
import { cached } from '../base/concurrency.ts';
import { HttpResponder } from './http-responder.ts';
import { type Listen, listen } from './socket.ts';

type ListenerType = 'http-01' | 'tls-alpn-01';

interface Shared {
  users: number;
  /** Settles when the listener has caught up with the latest change in `users`. */
  open: Promise<{ solver: Solver; close(): Promise<void> } | undefined>;
}

/** Our own listeners. Each is open only while a certificate needs it, so a deploy hook can have the port back. */
export class Listeners {
  readonly #shared = new Map<string, Shared>();

  async use<T>(type: ListenerType, where: Listen, task: (solver: Solver) => Promise<T>): Promise<T> {
    const shared = cached(this.#shared, JSON.stringify([type, where]), () => ({
      users: 0,
      open: Promise.resolve(undefined),
    }));
    const opened = shared.open.then(async (current) => {
      if (current) return current;
      const { solver, accept } = await responder(type);
      return { solver, close: await listen(where, accept) };
    });
    shared.open = opened.catch(() => undefined);
    shared.users++;
    try {
      return await task((await opened).solver);
    } finally {
      if (--shared.users === 0) shared.open = shared.open.then((current) => current?.close()).then(() => undefined);
      await shared.open;
    }
  }
}

async function responder(type: ListenerType): Promise<{ solver: Solver; accept(socket: Socket): void }> {
  if (type === 'tls-alpn-01') return (await import('./tls-alpn.ts')).alpnResponder();
  const solver = new HttpResponder();
  const server = createServer(solver.handle);
  return { solver, accept: (socket) => server.emit('connection', socket) };
}
