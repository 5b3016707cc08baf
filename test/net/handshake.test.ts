import { generateKeyPairSync, X509Certificate } from 'node:crypto';
import { createServer } from 'node:net';
import { beforeAll, expect, test } from 'vitest';
import { formatEndpoint, parseEndpoint } from '../../src/net/endpoint.ts';
import { isRefusal, servedChain } from '../../src/net/handshake.ts';
import { listeningPorts } from '../../src/net/listening.ts';
import type { TestCa } from '../../src/testing/index.ts';
import { startCa } from '../support/fault-site.ts';
import { issue } from '../support/old-trees.ts';
import { freePort } from '../support/programs.ts';
import { listen, serve } from '../support/servers.ts';
import { startTlsService } from '../support/tls-service.ts';
import { failureOf } from '../support/tools.ts';

let ca: TestCa;
let ec: ReturnType<typeof issue>;
let rsa: typeof ec;
const serialOf = ({ cert }: { cert: string }) => new X509Certificate(cert).serialNumber;

beforeAll(async () => {
  ca = await startCa();
  const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
  ec = issue(ca, ['a.test']);
  rsa = issue(ca, ['a.test'], { key: String(privateKey.export({ type: 'pkcs8', format: 'pem' })) });
});

test.each([
  ['443', { host: '', port: 443 }, '443'],
  ['587', { host: '', port: 587, startTls: 'smtp' }, '587'],
  ['NAS.lan', { host: 'nas.lan', port: 443 }, 'nas.lan:443'],
  ['https://nas.lan:5001/', { host: 'nas.lan', port: 5001 }, 'nas.lan:5001'],
  ['[::1]:8443', { host: '::1', port: 8443 }, '[::1]:8443'],
  ['imap://mail.lan', { host: 'mail.lan', port: 143, startTls: 'imap' }, 'imap://mail.lan:143'],
  ['postgres://:5433', { host: '', port: 5433, startTls: 'postgres' }, 'postgres://:5433'],
  ['tls://:25', { host: '', port: 25 }, 'tls://:25'],
])('%s is an endpoint', (text, endpoint, shortest) => {
  expect(parseEndpoint(text)).toEqual(endpoint);
  expect(formatEndpoint(endpoint)).toBe(shortest);
  expect(parseEndpoint(shortest)).toEqual(endpoint);
});

test.each(['', '0', '70000', 'http://a.test', 'a.test/path', 'smtp://', 'tls://a.test', 'me:pw@a.test:25', '*.a.test'])(
  '"%s" is none',
  (text) => expect(parseEndpoint(text)).toBeUndefined(),
);

test('it shows the issuers that were sent and no others, and sends no data', async () => {
  const service = await startTlsService();
  service.load({ key: ec.privkey, cert: ec.fullchain });
  expect((await servedChain(service, {})).map(String).join('')).toBe(ec.fullchain);
  service.load({ key: ec.privkey, cert: ec.cert });
  expect((await servedChain(service, {})).map(String)).toEqual([ec.cert]);
  expect(service.heard).toEqual([]);
});

test.each(['TLSv1.2', 'TLSv1.3'] as const)(
  'with %s it gets the wanted kind of key, or else what there is',
  async (maxVersion) => {
    const service = await startTlsService();
    const serialFor = async (keyType: string) => (await servedChain(service, { keyType }))[0].serialNumber;
    service.load({ key: [ec.privkey, rsa.privkey], cert: [ec.fullchain, rsa.fullchain], maxVersion });
    expect(await serialFor('rsa-2048')).toBe(serialOf(rsa));
    expect(await serialFor('prime256v1')).toBe(serialOf(ec));
    service.load({ key: rsa.privkey, cert: rsa.fullchain, maxVersion });
    expect(await serialFor('prime256v1')).toBe(serialOf(rsa));
  },
);

test.each([
  [
    'smtp',
    ['220-a.test\r\n220 ready\r\n', '250-a.test\r\n250 STARTTLS\r\n', '220 go\r\n'],
    ['EHLO localhost\r\n', 'STARTTLS\r\n'],
  ],
  ['imap', ['* OK ready\r\n', '* CAPABILITY IMAP4rev2\r\na OK go\r\n'], ['a STARTTLS\r\n']],
  ['pop3', ['+OK ready\r\n', '+OK go\r\n'], ['STLS\r\n']],
] as const)('it starts TLS in %s', async (startTls, preamble, commands) => {
  const service = await startTlsService({ preamble: [...preamble] });
  service.load({ key: ec.privkey, cert: ec.fullchain });
  expect((await servedChain({ ...service, startTls }, {}))[0].serialNumber).toBe(serialOf(ec));
  expect(service.heard).toEqual(commands);
});

test.for([
  ['is not there', async () => ({ host: '127.0.0.1', port: await freePort() }), 'nothing listens there'],
  ['hangs', () => listen(createServer()), 'no handshake within 5 seconds'],
  ['hangs up', () => listen(createServer((socket) => socket.end())), 'it hung up'],
  ['speaks HTTP', () => serve((_, response) => response.end()), 'something other than TLS'],
  [
    'has no STARTTLS',
    async () => ({ ...(await startTlsService({ preamble: ['+OK\r\n', '-ERR no\r\n'] })), startTls: 'pop3' }),
    'it said "-ERR no"',
  ],
  [
    'never ends its greeting',
    async () => ({ ...(await startTlsService({ preamble: ['220-x\r\n'.repeat(9000), ''] })), startTls: 'smtp' }),
    'does not start TLS as smtp',
  ],
] as const)('a server that %s gets a clear message', async ([, start, message]) => {
  expect((await failureOf(servedChain(await start(), { keyType: 'prime256v1' }))).message).toContain(message);
});

test("nginx's alert for a name that it has no site for is a refusal, so that the next name is tried", async () => {
  const unrecognizedName = Buffer.from('15030300020270', 'hex');
  const { port } = await listen(createServer((socket) => socket.once('data', () => socket.end(unrecognizedName))));
  const error = await failureOf(servedChain({ host: '127.0.0.1', port }, { servername: 'a.test' }));
  expect(error.message).toContain('it refused the handshake');
  expect(isRefusal(error)).toBe(true);
});

test.skipIf(process.platform !== 'linux')('a listening port comes with the address that reaches it', async () => {
  const { port } = await listen(createServer(), { host: '127.0.0.2' });
  expect((await listeningPorts())?.get(port)).toEqual(['127.0.0.2']);
  expect((await listeningPorts())?.has(await freePort())).toBe(false);
});
