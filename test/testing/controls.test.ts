import { once } from 'node:events';
import { get } from 'node:https';
import { describe, expect, it, onTestFinished } from 'vitest';
import { DAY, MINUTE } from '../../src/base/time.ts';
import { TestCa } from '../../src/testing/index.ts';
import { until } from '../support/programs.ts';
import { dns, newKey, refusal, send, setUp } from './requests.ts';

describe('starting', () => {
  it('serves HTTPS under its own root', async () => {
    const ca = await TestCa.start({ tls: true });
    onTestFinished(() => ca.stop());
    const [response] = await once(
      get(ca.directoryUrl, { ca: ca.rootCertificate, headers: { 'user-agent': 'test' } }),
      'response',
    );
    expect(response.resume().statusCode).toBe(200);
  });

  it.each([{ skipValidaton: true }, { lifetime: -1 }, { httpPort: 0 }, { dnsServer: '192.0.2.1:53' }])(
    'refuses %j',
    async (options) => {
      await expect(TestCa.start(options)).rejects.toThrow(`"${Object.keys(options)[0]}" is not valid`);
    },
  );
});

describe('records', () => {
  it('makes an order that is ready to download', async () => {
    const { ca, user } = await setUp();
    const order = ca.createOrder({ account: user.account, names: ['A.test'], key: await newKey() });
    const { body } = await user.post(order.url);
    expect(body).toMatchObject({ status: 'valid', identifiers: dns('a.test') });
    expect((await user.post(body.certificate)).body).toBe(ca.certificates[0].fullchain);
    expect((await user.post((await user.post(user.account.url)).body.orders)).body).toEqual({ orders: [order.url] });
  });

  it('makes a certificate with the dates it is given', async () => {
    const { ca, user } = await setUp();
    const dates = { notBefore: Date.UTC(2001, 0), notAfter: Date.UTC(2002, 0) };
    const key = user.key.export({ type: 'pkcs8', format: 'pem' });
    expect(ca.createCertificate({ names: ['a.test'], key, ...dates })).toMatchObject(dates);
  });

  it('forces statuses, with what follows from them', async () => {
    const { ca, user } = await setUp();
    const order = ca.createOrder({ account: user.account, names: ['a.test'] });
    for (const status of ['ready', 'pending', 'processing', 'valid', 'invalid', 'pending']) {
      ca.setStatus(order, status);
      expect((await user.post(order.url)).body.status).toBe(status);
    }
    const [authorization] = order.authorizations;
    ca.setStatus(authorization, 'invalid');
    expect((await user.post(authorization.url)).body.challenges).toMatchObject([{ status: 'invalid', error: {} }]);
    expect(order.status).toBe('invalid');
    ca.setStatus(user.account, 'revoked');
    expect(await user.post(order.url)).toMatchObject(refusal(401, 'unauthorized'));
  });

  it('logs requests, refused ones too', async () => {
    const { ca, directory, user } = await setUp({ now: () => 5000 });
    await user.post(directory.newOrder, { identifiers: [] });
    expect(ca.requests).toMatchObject([
      { endpoint: 'directory', method: 'GET', status: 200 },
      { endpoint: 'newNonce', method: 'HEAD', payload: undefined },
      { endpoint: 'newOrder', method: 'POST', payload: { identifiers: [] }, time: 5000, status: 400 },
    ]);
  });
});

describe('time', () => {
  it('dates replies, certificates and expiry by its own clock', async () => {
    const { ca, user } = await setUp({ now: () => 0 });
    ca.setTime(Date.UTC(2060, 0));
    ca.configure({ lifetime: 6 * DAY });
    const { headers } = await user.finalize(await user.readyOrder(['a.test']));
    expect(headers.date).toBe('Thu, 01 Jan 2060 00:00:00 GMT');
    expect(ca.certificates).toMatchObject([{ notBefore: Date.UTC(2060, 0), notAfter: Date.UTC(2060, 0, 7) }]);
    await user.order(dns('b.test'));
    ca.advanceTime(8 * DAY);
    expect(ca.orders.map(({ status }) => status)).toEqual(['valid', 'invalid']);
    expect(ca.authorizations.map(({ status }) => status)).toEqual(['valid', 'expired']);
    ca.advanceTime(23 * DAY);
    expect((await user.order(dns('a.test'))).status).toBe('pending');
  });

  it.each([
    ['time passes', (ca) => ca.advanceTime(60 * MINUTE)],
    ['the option changes', (ca) => ca.configure({ processingTime: 0 })],
    ['it is forced', (ca) => ca.setStatus(ca.orders[0], 'valid')],
  ])('keeps an order processing until %s', async (_, release) => {
    const { ca, user } = await setUp({ processingTime: 60 * MINUTE, retryAfter: 86400 });
    const order = await user.readyOrder(['a.test']);
    await user.finalize(order);
    expect(await user.post(order.url)).toMatchObject({
      headers: { 'retry-after': '86400' },
      body: { status: 'processing' },
    });
    expect(ca.certificates).toEqual([]);
    release(ca);
    expect((await user.post(order.url)).body).toMatchObject({ status: 'valid', certificate: ca.certificates[0].url });
  });
});

describe('inject', () => {
  it('plays faults in order, each as often as asked', async () => {
    const { ca } = await setUp();
    ca.inject('directory', { times: 2, problem: { type: 'serverInternal', status: 503 } });
    ca.inject('*', { reply: { status: 502 } });
    const statuses = [];
    for (let count = 0; count < 4; count++) statuses.push((await send(ca.directoryUrl)).status);
    expect(statuses).toEqual([503, 503, 502, 200]);
    expect(() => ca.inject('new-order', {})).toThrow('no endpoint');
  });

  it('refuses chosen requests until withdrawn', async () => {
    const { ca, directory, user } = await setUp();
    const identifiers = dns('a.test');
    const withdraw = ca.inject('newOrder', {
      times: Number.POSITIVE_INFINITY,
      when: ({ payload }) => payload.identifiers[0].value === 'a.test',
      problem: { type: 'rateLimited', retryAfter: 3600, subproblems: [{ type: 'caa', identifier: identifiers[0] }] },
    });
    await user.order(dns('b.test'));
    for (let count = 0; count < 2; count++) {
      const reply = await user.post(directory.newOrder, { identifiers });
      expect(reply).toMatchObject(refusal(429, 'rateLimited'));
      expect(reply.headers).toMatchObject({ 'retry-after': '3600', 'replay-nonce': expect.any(String) });
      expect(reply.body.subproblems).toEqual([{ type: 'urn:ietf:params:acme:error:caa', identifier: identifiers[0] }]);
    }
    withdraw();
    await user.order(identifiers);
    expect(ca.orders).toHaveLength(2);
  });

  it('sends a raw reply without acting', async () => {
    const { ca, directory, user } = await setUp();
    const reply = { status: 502, headers: { 'content-type': 'text/html' }, body: '<h1>Bad gateway</h1>' };
    ca.inject('newOrder', { reply });
    expect(await user.post(directory.newOrder, { identifiers: dns('a.test') })).toMatchObject(reply);
    expect(ca.orders).toEqual([]);
  });

  it.each([
    ['request', 0],
    ['reply', 1],
  ])('drops the %s, leaving %i certificates', async (drop, count) => {
    const { ca, user } = await setUp();
    ca.inject('finalize', { drop });
    await expect(user.finalize(await user.readyOrder(['a.test']))).rejects.toThrow('fetch failed');
    expect(ca.certificates).toHaveLength(count);
  });

  it('answers after a delay, and hangs until it stops', async () => {
    const { ca, directory } = await setUp();
    ca.inject('terms', { delay: Number.POSITIVE_INFINITY });
    const hung = send(directory.meta.termsOfService).catch((error) => error);
    const request = await until(() => ca.requests.find(({ endpoint }) => endpoint === 'terms'));
    ca.inject('directory', { delay: 20 });
    expect((await send(ca.directoryUrl)).status).toBe(200);
    expect(request.status).toBeUndefined();
    await ca.stop();
    expect(await hung).toBeInstanceOf(Error);
  });

  it('rewrites a reply and leaves the records alone', async () => {
    const { ca, user } = await setUp();
    const contact = ['mailto:me@example.test'];
    ca.inject('account', { rewrite: ({ body }) => ({ body: { ...body, status: body.contact.pop() } }) });
    const reply = await user.post(user.account.url, { contact });
    expect(reply).toMatchObject({ status: 200, headers: { location: user.account.url }, body: { status: contact[0] } });
    expect(user.account).toMatchObject({ status: 'valid', contact });
  });

  it('reports a rewrite that throws', async () => {
    const { ca } = await setUp();
    ca.inject('directory', { rewrite: () => Promise.reject(new Error('a slip')) });
    expect(await send(ca.directoryUrl)).toMatchObject({ status: 500, body: { detail: 'a slip' } });
  });

  it('fails or holds up a validation', async () => {
    const { ca, user } = await setUp({ skipValidation: true });
    const next = async () => user.challenge(await user.order(dns('a.test')), 'dns-01');
    ca.inject('validation', { problem: { type: 'dns', detail: 'SERVFAIL' } });
    ca.inject('validation', { delay: Number.POSITIVE_INFINITY });
    expect(await user.answer(await next())).toMatchObject({ status: 'invalid', error: { detail: 'SERVFAIL' } });
    const held = await next();
    await user.post(held.url, {});
    expect((await user.answer(await next())).status).toBe('valid');
    expect((await user.post(held.url)).body.status).toBe('processing');
  });
});
