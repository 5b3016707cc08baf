import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer as createHttpsServer, type Server as HttpsServer } from 'node:https';
import { createServer, type Server } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { attempt } from '../../base/errors.ts';
import { ownCommand } from '../../base/self.ts';
import { HttpClient } from '../../net/http.ts';
import { TestCa } from '../../testing/index.ts';
import { painterFor, print } from '../streams.ts';

/** Runs the ordinary commands against the embedded CA, in a folder of their own and with none of the user's settings. */
export async function run(): Promise<number> {
  const paint = painterFor(1);
  const folder = mkdtempSync(join(tmpdir(), 'acme-demo-'));
  const httpPort = await freePort();
  const ca = await TestCa.start({ tls: true, httpPort });
  const files = join(folder, 'certs', 'demo.test');
  const server = serverOf(files);
  try {
    const address = `127.0.0.1:${await listen(server)}`;
    const config = join(folder, 'config.yaml');
    writeFileSync(join(folder, 'root.pem'), ca.rootCertificate);
    writeFileSync(
      config,
      `ca: ${ca.directoryUrl}\nca_bundle: root.pem\nlisten: 127.0.0.1:${httpPort}\nserved_at: ${address}\n`,
    );
    writeFileSync(join(folder, 'domains.txt'), 'demo.test localhost 127.0.0.1\n');
    print(`A throwaway CA is running at ${ca.directoryUrl}, and a web server at ${address}`);

    for (const line of ['--register --accept-terms', 'renew -c', 'renew -c', 'status']) {
      print(`\n${paint('bold', `$ acme ${line}`)}`);
      if (!(await acme([...line.split(' '), '--config', config]))) return 1;
    }
    const url = `https://${address}/`;
    await verify(url, ca.rootCertificate);
    print(`\n${paint('green', `Served ${url} with the new certificate, and verified it against the CA's root.`)}`);
    print(`The files are in ${files}:`);
    print(
      `  ${readdirSync(files)
        .filter((name) => /^[a-z]+\.pem$/.test(name))
        .join('  ')}`,
    );
    print('For a real certificate, run "acme init".');
    return 0;
  } finally {
    server.close();
    await ca.stop();
  }
}

async function acme(args: string[]): Promise<boolean> {
  const { PATH, TERM, NO_COLOR } = process.env;
  const env = { PATH, TERM, NO_COLOR, REHYDRATED_NO_PORT_SEARCH: '1' };
  const [program, ...words] = ownCommand();
  const child = spawn(program, [...words, ...args], { stdio: 'inherit', env });
  const [status] = await once(child, 'exit');
  return status === 0;
}

/** It reads its files for each connection, and so needs no reload. */
function serverOf(folder: string): HttpsServer {
  const read = (name: string): Buffer | undefined => attempt(() => readFileSync(join(folder, name)));
  const server = createHttpsServer((_, response) => response.end('Hello over TLS\n'));
  return server.prependListener('connection', () =>
    server.setSecureContext({ key: read('privkey.pem'), cert: read('fullchain.pem') }),
  );
}

async function verify(url: string, root: string): Promise<void> {
  const http = new HttpClient({ trust: { roots: [root], pinned: true }, env: {} });
  await http.request({ url }).finally(() => http.close());
}

async function freePort(): Promise<number> {
  const server = createServer();
  const port = await listen(server);
  await once(server.close(), 'close');
  return port;
}

async function listen(server: Server): Promise<number> {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const address = server.address();
  return typeof address === 'object' && address ? address.port : 0;
}
