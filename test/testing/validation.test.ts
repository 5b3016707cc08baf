import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { createServer as createTlsServer } from 'node:tls';
import packet from 'dns-packet';
import { describe, expect, it, onTestFinished } from 'vitest';
import * as der from '../../src/pki/der.ts';
import { signCertificate } from '../../src/pki/sign.ts';
import { extension } from '../../src/pki/x509.ts';
import { dns, newKey, setUp, sha256 } from './requests.ts';

const VALID = { status: 'valid', validated: expect.any(String) };
const failed = (type) => ({ status: 'invalid', error: { type: `urn:ietf:params:acme:error:${type}` } });

async function listen(server) {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  return server.address().port;
}

async function setUpChallenge(type, identifiers = dns('a.test')) {
  const { ca, user } = await setUp();
  const challenge = await user.challenge(await user.order(identifiers), type);
  function answerWith(options) {
    ca.configure(options);
    return user.answer(challenge);
  }
  return { ca, ...challenge, answerWith };
}

it.each([
  ['http-01', 'connection', 'httpPort'],
  ['tls-alpn-01', 'connection', 'tlsPort'],
  ['dns-01', 'dns', 'dnsServer'],
])('fails %s and the order when it was not told where to look', async (type, problem, option) => {
  const { ca, answerWith } = await setUpChallenge(type);
  const challenge = await answerWith({});
  expect(challenge).toMatchObject(failed(problem));
  expect(challenge.error.detail).toContain(option);
  expect(ca.orders).toMatchObject([{ status: 'invalid', authorizations: [{ status: 'invalid' }] }]);
});

describe('http-01', () => {
  it('asks for the token under the name, and follows a redirect', async () => {
    const { ca, token, keyAuthorization, answerWith } = await setUpChallenge('http-01');
    const asked = [];
    const server = createServer(({ headers, url }, response) => {
      asked.push(headers.host + url);
      if (url === '/moved') response.end(`${keyAuthorization}\n`);
      else response.writeHead(302, { location: 'http://b.test/moved' }).end();
    });
    expect(await answerWith({ httpPort: await listen(server) })).toMatchObject(VALID);
    expect(asked).toEqual([`a.test/.well-known/acme-challenge/${token}`, 'b.test/moved']);
    expect(ca.orders[0].status).toBe('ready');
  });

  it.each([
    ['other content', (response, right) => response.end(`${right}x`), 'incorrectResponse'],
    ['an error page', (response, right) => response.writeHead(404).end(right), 'unauthorized'],
    ['a redirect loop', (response) => response.writeHead(302, { location: '/' }).end(), 'connection'],
    ['a reset', (response) => response.destroy(), 'connection'],
  ])('fails on %s', async (_, respond, problem) => {
    const { keyAuthorization, answerWith } = await setUpChallenge('http-01');
    const httpPort = await listen(createServer((_, response) => respond(response, keyAuthorization)));
    expect(await answerWith({ httpPort })).toMatchObject(failed(problem));
  });
});

describe('dns-01', () => {
  async function nameServer(records, responseCode = 0) {
    const socket = createSocket('udp4').on('message', (message, { port, address }) => {
      const { id, questions } = packet.decode(message);
      const answers = records.filter(({ name }) => name === questions[0].name);
      const flags = packet.AUTHORITATIVE_ANSWER | responseCode;
      socket.send(packet.encode({ type: 'response', id, flags, questions, answers }), port, address);
    });
    await once(socket.bind(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void socket.close());
    return `127.0.0.1:${socket.address().port}`;
  }

  it('follows an alias and finds the value among others', async () => {
    const { keyAuthorization, answerWith } = await setUpChallenge('dns-01', dns('*.a.test'));
    const dnsServer = await nameServer([
      { type: 'CNAME', name: '_acme-challenge.a.test', data: 'slot.test' },
      { type: 'TXT', name: 'slot.test', data: 'stale' },
      { type: 'TXT', name: 'slot.test', data: sha256(keyAuthorization).toString('base64url') },
    ]);
    expect(await answerWith({ dnsServer })).toMatchObject(VALID);
  });

  it.each([
    ['SERVFAIL', 2, 'dns'],
    ['NXDOMAIN', 3, 'unauthorized'],
  ])('fails on %s', async (_, responseCode, problem) => {
    const { answerWith } = await setUpChallenge('dns-01');
    expect(await answerWith({ dnsServer: await nameServer([], responseCode) })).toMatchObject(failed(problem));
  });

  it('asks a function instead, and wants the digest', async () => {
    const right = await setUpChallenge('dns-01');
    const records = { '_acme-challenge.a.test': [sha256(right.keyAuthorization).toString('base64url')] };
    expect(await right.answerWith({ lookupTxt: (name) => records[name] })).toMatchObject(VALID);
    const wrong = await setUpChallenge('dns-01');
    expect(await wrong.answerWith({ lookupTxt: () => [wrong.keyAuthorization] })).toMatchObject(
      failed('incorrectResponse'),
    );
  });
});

describe('tls-alpn-01', () => {
  async function attempt(identifier, { names = [identifier.value], critical = true, suffix = '', alpn = true } = {}) {
    const { keyAuthorization, answerWith } = await setUpChallenge('tls-alpn-01', [identifier]);
    const key = await newKey();
    const extensions = [extension('1.3.6.1.5.5.7.1.31', der.octets(sha256(keyAuthorization + suffix)), critical)];
    let servername: string | undefined;
    const server = createTlsServer({
      key: key.export({ type: 'pkcs8', format: 'pem' }),
      cert: signCertificate({ subject: { commonName: 'proof' }, key, names, notBefore: 0, notAfter: 0, extensions }),
      ALPNProtocols: alpn ? ['acme-tls/1'] : undefined,
      SNICallback: (name, done) => {
        servername = name;
        done(null);
      },
    });
    server.on('secureConnection', (socket) => socket.on('error', () => {}).resume());
    return { ...(await answerWith({ tlsPort: await listen(server) })), servername };
  }

  it.each([
    ['dns', 'a.test', 'a.test'],
    ['ip', '192.0.2.1', '1.2.0.192.in-addr.arpa'],
  ])('proves the %s identifier %s', async (type, value, servername) => {
    expect(await attempt({ type, value })).toMatchObject({ ...VALID, servername });
  });

  it.each([
    [{ names: ['b.test'] }, 'incorrectResponse'],
    [{ names: ['a.test', 'b.test'] }, 'incorrectResponse'],
    [{ critical: false }, 'incorrectResponse'],
    [{ suffix: 'x' }, 'incorrectResponse'],
    [{ alpn: false }, 'tls'],
  ])('fails with %j', async (mistake, problem) => {
    expect(await attempt({ type: 'dns', value: 'a.test' }, mistake)).toMatchObject(failed(problem));
  });
});
