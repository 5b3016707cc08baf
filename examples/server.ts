// node server.js config.yaml
import { once } from 'node:events';
import { createServer as createHttpServer } from 'node:http';
import { createServer } from 'node:https';
import { CertificateManager } from 'rehydrated';

const { HOST, HTTP_PORT = '80', HTTPS_PORT = '443' } = process.env;

const manager = await CertificateManager.fromFile(process.argv[2] ?? 'config.yaml');
manager.on('certificate', ({ alias, notAfter }) => console.log(`serving ${alias} until ${notAfter.toISOString()}`));
manager.on('failure', ({ alias, error }) => console.error(alias ?? 'renewal', error.code, error.message));

const https = createServer({ SNICallback: manager.sniCallback }, (_, response) => response.end('hello\n'));
manager.attach(https);
const http = createHttpServer((request, response) =>
  manager.handleRequest(request, response, () => response.writeHead(403).end('use https\n')),
);

// The CA may ask for a token as soon as the manager has started.
await once(http.listen(Number(HTTP_PORT), HOST), 'listening');
await manager.start();
https.listen(Number(HTTPS_PORT), HOST);

process.on('SIGHUP', () => manager.reconfigure().catch(console.error));
process.on('SIGTERM', async () => {
  await manager.stop();
  http.close();
  https.close();
});
