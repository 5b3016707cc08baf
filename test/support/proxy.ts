import { createServer } from 'node:http';
import { connect } from 'node:net';
import { listen } from './servers.ts';

/** An HTTP proxy that tunnels to loopback and nowhere else. `auth` is `user:password`. */
export async function startProxy({ auth }: { auth?: string } = {}) {
  const log: { target: string; status: number }[] = [];
  const credentials = auth && `Basic ${Buffer.from(auth).toString('base64')}`;
  const server = createServer(({ url = '' }, response) => {
    log.push({ target: url, status: 405 });
    response.writeHead(405).end();
  });
  server.on('connect', ({ url: target = '', headers }, client, head) => {
    const answer = (status: number, extra = '') => {
      log.push({ target, status });
      client.write(`HTTP/1.1 ${status} Proxy\r\n${extra}\r\n`);
      if (status !== 200) client.end();
    };
    if (credentials && headers['proxy-authorization'] !== credentials) {
      return answer(407, 'Proxy-Authenticate: Basic realm="test"\r\n');
    }
    const [, host, port] = /^(localhost|127(?:\.\d{1,3}){3}):(\d+)$/.exec(target) ?? [];
    if (!host) return answer(403);
    let open = false;
    const upstream = connect(Number(port), host === 'localhost' ? '127.0.0.1' : host, () => {
      open = true;
      answer(200);
      upstream.write(head);
      client.pipe(upstream).pipe(client);
    });
    upstream.on('error', () => (open ? client.destroy() : answer(502)));
    client.on('close', () => upstream.destroy());
  });
  const bound = await listen(server);
  return { ...bound, url: `http://${bound.host}:${bound.port}`, log };
}
