import { getEventListeners } from 'node:events';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { AcmeClient, generateKey } from '../../src/index.ts';
import { failureOf, freePort, until } from '../support/index.ts';
import { clientFor, gate, IDLE_SOLVER as solver, startTestCa } from '../support/library.ts';

const names = ['a.test'];

async function setUp(caOptions = {}, options = {}) {
  const ca = await startTestCa({ skipValidation: true, ...caOptions });
  const count = (endpoint) => ca.requests.filter((request) => request.endpoint === endpoint).length;
  return { ca, count, client: clientFor({ ca: ca.directoryUrl, acceptTerms: true, ...options }) };
}

describe('accounts', () => {
  it('registers once for calls that come together', async () => {
    const { client, count } = await setUp();
    await Promise.all(['a', 'b', 'c'].map((label) => client.obtainCertificate({ names: [`${label}.test`], solver })));
    expect([count('newAccount'), count('certificate')]).toEqual([1, 3]);
  });

  it('needs a binding for a new account only', async () => {
    const [hmacKey, accountKey] = [Buffer.alloc(32, 1).toString('base64url'), await generateKey()];
    const { ca, client } = await setUp({ externalAccounts: { kid: hmacKey } }, { accountKey });
    expect((await failureOf(client.getAccount())).code).toBe('no-account');
    const externalAccount = { kid: 'kid', hmacKey };
    const bound = await clientFor({ ca: ca.directoryUrl, acceptTerms: true, accountKey, externalAccount }).getAccount();
    expect((await client.getAccount()).url).toBe(bound.url);
  });
});

it('reads renewal information without an account, and orders a successor', async () => {
  const { ca, client } = await setUp();
  const { certificate } = await client.obtainCertificate({ names, solver });
  const [start, end] = [new Date('2031-01-01'), new Date('2031-01-02')];
  ca.setRenewalWindow(ca.certificates[0], { start: +start, end: +end, explanationUrl: 'https://ca.test/why' });
  const info = await clientFor({ ca: ca.directoryUrl }).getRenewalInfo(certificate);
  expect(info).toMatchObject({ start, end, explanationUrl: 'https://ca.test/why' });
  await client.obtainCertificate({ names, solver, replaces: info.id });
  expect(ca.orders[1].replaces).toBe(ca.certificates[0]);

  ca.configure({ renewalInfo: false });
  expect(await clientFor({ ca: ca.directoryUrl }).getRenewalInfo(certificate)).toBeUndefined();
});

describe('errors', () => {
  it('carry the problem, its subproblems and Retry-After', async () => {
    const { ca, client } = await setUp();
    const identifier = { type: 'dns', value: 'a.test' };
    const subproblems = [{ type: 'caa', detail: 'forbidden', identifier }];
    ca.inject('newOrder', { problem: { type: 'compound', subproblems, retryAfter: 3600 } });
    expect(await failureOf(client.createOrder(names))).toMatchObject({
      code: 'refused',
      message: expect.stringContaining('a.test: forbidden (caa)'),
      problem: { subproblems: [{ type: 'urn:ietf:params:acme:error:caa', identifier }] },
      retryAt: expect.any(Date),
    });
  });

  it.each(['slot', 'present', 'wait', 'response'])('name the solver whose %s throws', async (method) => {
    const { client } = await setUp();
    const [cause, cleanUp] = [new Error('disk full'), vi.fn()];
    const fail = () => {
      throw cause;
    };
    const error = await failureOf(client.obtainCertificate({ names, solver: { ...solver, cleanUp, [method]: fail } }));
    expect(error).toMatchObject({ code: 'challenge-failed', message: 'the http-01 solver failed: disk full', cause });
    expect(cleanUp).toHaveBeenCalledTimes(method === 'slot' ? 0 : 1);
  });

  it.each([
    [undefined, 'options: it is missing'],
    [{}, 'options: ca: it is missing'],
    [{ ca: 'nobody' }, 'is not a known CA'],
    [{ ca: 'pebble', acountKey: 'x' }, 'options: acountKey: there is no such option'],
    [{ ca: 'pebble', accountKey: 'x' }, 'accountKey is not an unencrypted PEM private key'],
    [{ ca: 'pebble', accountUrl: 'https://ca.test/1' }, 'accountUrl needs accountKey'],
    [{ ca: 'pebble', contact: 'me@a.test' }, 'options: contact: expected Array'],
    [{ ca: 'pebble', roots: ['root.pem'] }, 'options: roots.0: expected PEM certificates'],
  ])('refuse the options %j', async (options, message) => {
    const error = await failureOf((async () => new AcmeClient(options))());
    expect(error).toMatchObject({ code: 'invalid-input', message: expect.stringContaining(message) });
  });

  it('refuse wrong arguments by rejecting, before anything is sent', async () => {
    const { ca, client } = await setUp();
    const key = await generateKey();
    const { fullchain } = ca.createCertificate({ names, key });
    const order = { url: ca.directoryUrl, finalize: ca.directoryUrl, status: 'ready', identifiers: [] };
    const calls = [
      client.obtainCertificate(),
      client.obtainCertificate({ names: 'a.test', solver }),
      client.obtainCertificate({ names: [], solver }),
      client.obtainCertificate({ names: ['https://a.test/'], solver }),
      client.obtainCertificate({ names }),
      client.obtainCertificate({ names, solver: 'http-01' }),
      client.obtainCertificate({ names, solver: { type: 'http-01', present() {} } }),
      client.obtainCertificate({ names, solver, key: 'no key' }),
      client.getAccount({ signal: new AbortController() }),
      client.createOrder(names, { notAfter: '2031' }),
      client.getOrder('order/1'),
      client.getAuthorizations(order.url),
      client.getProof({}, 'http-01'),
      client.validate({}, {}),
      client.finalize(order, {}),
      client.finalize(order, { csr: key }),
      client.download(undefined),
      client.revoke(key),
      client.revoke(fullchain, { reason: 'bored' }),
      client.getRenewalInfo(undefined),
      generateKey('rsa-512'),
    ];
    const errors = await Promise.all(calls.map(failureOf));
    expect(errors.map(({ code }) => code)).toEqual(calls.map(() => 'invalid-input'));
    expect(errors.map(({ message }) => message).join()).not.toContain('PRIVATE KEY');
    expect(ca.requests).toEqual([]);
  });

  it('tell a CA that is down from one that refuses', async () => {
    const client = clientFor({ ca: `http://127.0.0.1:${await freePort()}/directory`, acceptTerms: true });
    expect((await failureOf(client.getAccount())).code).toBe('unreachable');
  });

  it('from onLog become warnings', async () => {
    const warnings = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    onTestFinished(() => warnings.mockRestore());
    const { ca, client } = await setUp({}, { onLog: () => JSON.parse('{') });
    expect((await client.obtainCertificate({ names, solver })).fullchain).toBe(ca.certificates[0].fullchain);
    expect(warnings.mock.calls[0][0]).toContain('the onLog listener failed');
  });
});

describe('a signal', () => {
  it('that has fired stops every method before it sends anything', async () => {
    const { ca, client } = await setUp();
    const { key, fullchain } = await client.obtainCertificate({ names, solver });
    const order = await client.createOrder(['b.test']);
    const [authorization] = await client.getAuthorizations(order);
    const proof = await client.getProof(authorization, 'http-01');
    const [signal, sent] = [AbortSignal.abort(), ca.requests.length];
    const calls = [
      client.obtainCertificate({ names, solver, signal }),
      client.getAccount({ signal }),
      client.createOrder(names, { signal }),
      client.getOrder(order.url, { signal }),
      client.getAuthorizations(order, { signal }),
      client.getProof(authorization, 'http-01', { signal }),
      client.validate(authorization, proof, { signal }),
      client.finalize(order, { key, signal }),
      client.download(order, { signal }),
      client.revoke(fullchain, { signal }),
      client.getRenewalInfo(fullchain, { signal }),
      generateKey('prime256v1', { signal }),
    ];
    expect((await Promise.all(calls.map(failureOf))).map(({ code }) => code)).toEqual(calls.map(() => 'aborted'));
    expect(ca.requests).toHaveLength(sent);
  });

  it('ends a request that hangs, and leaves the call behind it to register', async () => {
    const { ca, client, count } = await setUp();
    ca.inject('newAccount', { delay: Infinity });
    const controller = new AbortController();
    const [first, second] = [failureOf(client.getAccount({ signal: controller.signal })), client.getAccount()];
    await until(() => count('newAccount') === 1);
    controller.abort();
    expect([(await first).code, (await second).status]).toEqual(['aborted', 'valid']);
  });

  it.each([
    ['the same names', 'a.test'],
    ["the solver's slot", 'b.test'],
  ])('ends a call that waits behind another for %s', async (_, name) => {
    const { ca, client } = await setUp();
    const [held, released, controller] = [gate(), gate(), new AbortController()];
    const wait = () => {
      held.open();
      return released.opened;
    };
    const first = client.obtainCertificate({ names, solver: { ...solver, slot: () => 'one', wait } });
    await held.opened;
    const waiting = { ...solver, slot: vi.fn(() => 'one'), present: vi.fn() };
    const request = { names: [name], solver: waiting, key: await generateKey(), signal: controller.signal };
    const second = failureOf(client.obtainCertificate(request));
    await until(() => (name === 'a.test' ? client.getAccount() : waiting.slot.mock.calls.length));
    controller.abort();
    expect((await second).code).toBe('aborted');
    released.open();
    await first;
    expect(waiting.present).not.toHaveBeenCalled();
    expect(ca.certificates).toHaveLength(1);
  });

  it('gets one listener, however many calls share it', async () => {
    const { client } = await setUp();
    const { signal } = new AbortController();
    await Promise.all(Array.from({ length: 15 }, () => client.getAccount({ signal })));
    expect(getEventListeners(signal, 'abort')).toHaveLength(1);
  });
});
