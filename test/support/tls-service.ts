// A service that holds its certificate in memory until it is told to reload, as real ones do.
import { createServer, type Socket } from 'node:net';
import { createSecureContext, type SecureContextOptions, TLSSocket } from 'node:tls';
import { listen, type ServeOptions } from './servers.ts';
import type { Workspace } from './workspace.ts';

export interface ServiceOptions extends ServeOptions {
  /** What it says in plain text: the greeting, and then a reply to each line. TLS follows the last. */
  preamble?: string[];
  /** Called for each connection, before its certificate is chosen. */
  onConnection?(): void;
  /** Names that have a site of their own, with its key and chain. */
  sites?: Record<string, string>;
}

export async function startTlsService({ preamble = [], onConnection, sites = {}, ...where }: ServiceOptions = {}) {
  let secureContext = createSecureContext();
  const heard: string[] = [];
  const talk = (socket: Socket, [line, ...rest]: string[]) => {
    if (line) socket.write(line);
    if (rest.length > 0) {
      return void socket.once('data', (data) => {
        heard.push(data.toString());
        talk(socket, rest);
      });
    }
    const SNICallback = (name: string, use) =>
      use(null, sites[name] ? createSecureContext({ key: sites[name], cert: sites[name] }) : secureContext);
    const secure = new TLSSocket(socket, { isServer: true, secureContext, SNICallback }).on('error', () => {});
    secure.on('data', (data) => heard.push(data.toString()));
  };
  const server = createServer((socket) => {
    service.connections++;
    if (service.isDown) return void socket.resetAndDestroy();
    onConnection?.();
    talk(socket, preamble);
  });
  const service = {
    ...(await listen(server, where)),
    connections: 0,
    isDown: false,
    /** All that clients have sent, but for the handshake. */
    heard,
    load(files: SecureContextOptions) {
      secureContext = createSecureContext(files);
    },
  };
  return service;
}

/**
 * A service for a certificate in a user's folder. Its `reload` command stands for reading the files, and does nothing
 * while there is a file `NAME.deaf`. The service refuses all handshakes until its first reload.
 */
export async function startReloadable(
  home: Workspace,
  { name = 'web', alias = 'a.test', ...options }: ServiceOptions & { name?: string; alias?: string } = {},
) {
  const loaded = `${name}.loaded`;
  let last = '';
  const onConnection = () => {
    if (!home.exists(loaded) || home.read(loaded) === last) return;
    last = home.read(loaded);
    service.load({ key: last, cert: last });
  };
  const service = await startTlsService({ ...options, onConnection });
  const files = ['privkey.pem', 'fullchain.pem'].map((file) => `certs/${alias}/${file}`);
  return Object.assign(service, {
    reloadCommand: `printf x >>${name}.reloads; test -e ${name}.deaf || cat ${files.join(' ')} >${loaded}`,
    reloads: () => (home.exists(`${name}.reloads`) ? home.read(`${name}.reloads`).length : 0),
    /** A key and a chain, by default the live ones. */
    serve: (pem = files.map((file) => home.read(file)).join('')) => void home.write({ [loaded]: pem }),
    serving: () => home.read(loaded),
  });
}
