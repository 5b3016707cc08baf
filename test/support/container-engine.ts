// A stand-in for the socket of Docker's engine, written from its API reference and its known habits.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { constants } from 'node:os';
import { join } from 'node:path';
import { cleanUpLater, tempFolder } from './programs.ts';

export interface Container {
  name: string;
  id?: string;
  state?: 'running' | 'exited' | 'restarting';
  restartPolicy?: string;
  /** The state that a signal or a restart leaves it in. The engine answers 204 whatever it is. */
  thenBecomes?: Container['state'];
  /** The engine's error when it is asked to restart it. */
  cannotStart?: string;
  onSignal?: (signal: NodeJS.Signals) => void;
}

type Answer = [status: number, body?: object];

export async function startEngine(containers: Container[]) {
  /** What was done, such as "web SIGHUP" or "db restart". */
  const actions: string[] = [];
  const paths: string[] = [];

  function answer(method: string, url: URL): Answer {
    const [, version, wanted = '', verb] = /^(\/v[\d.]+)?\/containers\/([^/]+)\/(\w+)$/.exec(url.pathname) ?? [];
    if (version) return [400, { message: `client version ${version.slice(2)} is too old` }];
    if (!verb || method !== (verb === 'json' ? 'GET' : 'POST')) return [404, { message: 'page not found' }];
    const container =
      containers.find(({ name }) => name === wanted) ?? containers.find(({ id }) => id?.startsWith(wanted));
    if (!container) return [404, { message: `No such container: ${wanted}` }];
    const { name, id, state = 'running', restartPolicy = 'always', thenBecomes = 'running' } = container;

    if (verb === 'json') {
      // A container that the engine keeps starting again counts as running.
      const State = { Status: state, Running: state !== 'exited', Restarting: state === 'restarting' };
      return [200, { Id: id, State, Name: `/${name}`, HostConfig: { RestartPolicy: { Name: restartPolicy } } }];
    }
    if (verb === 'kill') {
      const signal = `SIG${(url.searchParams.get('signal') || 'KILL').toUpperCase().replace(/^SIG/, '')}`;
      if (!(signal in constants.signals)) return [400, { message: `invalid signal: ${signal}` }];
      if (state === 'exited') return [409, { message: `cannot kill container: ${name}: container is not running` }];
      actions.push(`${name} ${signal}`);
      container.onSignal?.(signal as NodeJS.Signals);
    } else {
      if (container.cannotStart)
        return [500, { message: `Cannot restart container ${name}: ${container.cannotStart}` }];
      actions.push(`${name} ${verb}`);
    }
    container.state = thenBecomes;
    return [204];
  }

  const server = createServer(({ method = '', url = '' }, response) => {
    paths.push(url);
    const [status, body] = answer(method, new URL(url, 'http://localhost'));
    response.writeHead(status, { 'content-type': 'application/json' }).end(body && `${JSON.stringify(body)}\n`);
  });
  const socket = join(tempFolder(), 'engine.sock');
  await once(server.listen(socket), 'listening');
  cleanUpLater(() => once(server.close(), 'close'));
  return { socket, server, actions, paths };
}
