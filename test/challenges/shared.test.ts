// Any process that shares the store answers any other's challenges.
import { once } from 'node:events';
import { connect } from 'node:tls';
import { expect, test } from 'vitest';
import { CHALLENGE_PATH, HttpResponder } from '../../src/challenges/http.ts';
import { keepListening } from '../../src/challenges/listeners.ts';
import { memoryNotes } from '../../src/store/memory-notes.ts';
import { cleanUpLater, freePort, serve, tempFolder } from '../support/index.ts';
import { proofFor, runWith } from './solving.ts';

const listenOn = async (challenge: string) => ({ challenge, listen: { host: '127.0.0.1', port: await freePort() } });

async function get(port: number, token: string) {
  const reply = await fetch(`http://127.0.0.1:${port}${CHALLENGE_PATH}${token}`, { headers: { connection: 'close' } });
  return reply.ok ? reply.text() : reply.status;
}

test.each(['listen', 'wellknown'])(
  'http-01 through %s is answered by another listener while it is open',
  async (way) => {
    const [notes, other, proof] = [memoryNotes(), await listenOn('http-01'), proofFor('a.test', 'http-01')];
    cleanUpLater(await keepListening([other], notes));
    const settings = way === 'listen' ? await listenOn('http-01') : { challenge: 'http-01', wellknown: tempFolder() };
    expect(await runWith(settings, notes).solve([proof], () => get(other.listen.port, proof.token))).toBe(proof.value);
    expect(await get(other.listen.port, proof.token)).toBe(404);
  },
);

test('tls-alpn-01 is answered by another listener, and no key is noted', async () => {
  const [notes, other] = [memoryNotes(), await listenOn('tls-alpn-01')];
  const proof = { ...proofFor('a.test', 'tls-alpn-01'), value: 'ab'.repeat(32) };
  cleanUpLater(await keepListening([other], notes));
  const handshake = async () => {
    const options = { servername: 'A.test', ALPNProtocols: ['acme-tls/1'], rejectUnauthorized: false };
    const socket = connect({ ...other.listen, ...options });
    await once(socket, 'secureConnect');
    const { raw } = socket.getPeerCertificate();
    socket.destroy();
    return raw.toString('hex');
  };
  await runWith(await listenOn('tls-alpn-01'), notes).solve([proof], async () => {
    expect(await handshake()).toContain(`0420${proof.value}`);
    expect(JSON.stringify([...(await notes.list(''))])).not.toContain('PRIVATE');
  });
  await expect(handshake()).rejects.toThrow();
});

test('a run shares the port that is kept open, and the last to leave closes it', async () => {
  const [notes, settings, proof] = [memoryNotes(), await listenOn('http-01'), proofFor('a.test', 'http-01')];
  const { port } = settings.listen;
  const close = await keepListening([settings, { ...settings }], notes);
  expect(await runWith(settings, notes).solve([proof], () => get(port, proof.token))).toBe(proof.value);
  expect(await get(port, proof.token)).toBe(404);
  await close();
  await expect(get(port, proof.token)).rejects.toThrow();
});

test('only a well-formed token reaches the store, and a store that is down gives 503', async () => {
  const asked: string[] = [];
  const responder = new HttpResponder({ get: (key) => Promise.reject(new Error(`down ${asked.push(key)}`)) });
  const port = await freePort();
  await serve((request, response) => responder.handle(request, response), { port });
  for (const token of ['', 'a/b', 'a%20b', 'a?b', 'a'.repeat(201)]) expect(await get(port, token)).toBe(404);
  expect(asked).toEqual([]);
  expect(await get(port, 'token')).toBe(503);
});
