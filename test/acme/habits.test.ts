// The general rules that public CAs made necessary, each alone, on a clock whose sleeps take no time.
import { describe, expect, test, vi } from 'vitest';
import { createAccount, lookUpAccount, mayBeAccountFault, updateAccount } from '../../src/acme/account.ts';
import { authorizeOrder, completeOrder } from '../../src/acme/issuance.ts';
import { createOrder, getOrder } from '../../src/acme/order.ts';
import { resolveCa } from '../../src/acme/presets.ts';
import { describeProblem } from '../../src/acme/problem.ts';
import { Transport } from '../../src/acme/transport.ts';
import { KeyedQueue } from '../../src/base/concurrency.ts';
import { SECOND } from '../../src/base/time.ts';
import { createCsr } from '../../src/pki/csr.ts';
import { readKey } from '../../src/pki/keys.ts';
import { NAME, newKey, startCa } from '../support/fault-site.ts';
import { failureOf, httpClient, testContext } from '../support/index.ts';

const NOT_FOUND = { problem: { type: 'malformed', status: 404 } };
const NO_ACCOUNT = { problem: { type: 'accountDoesNotExist' } };
const BARE_429 = { reply: { status: 429, body: '<html>Too Many Requests</html>' } };
const ERROR = { type: 'urn:ietf:params:acme:error:incorrectResponse', detail: 'saw another value' };

async function setUp(options = {}) {
  const [ca, context, key] = [await startCa(options), testContext(), readKey(newKey())];
  const connect = (preset = {}) => new Transport({ directoryUrl: ca.directoryUrl, ...preset }, httpClient());
  const transport = connect();
  const { url } = await createAccount(transport, key, { acceptTerms: true }, context);
  const session = { transport, key, url };
  const solver = { type: 'http-01', present() {}, cleanUp() {} };
  const observer = { presented: vi.fn(), rejected: vi.fn(), cleanedUp: vi.fn(async () => {}) };
  async function obtain(more = {}) {
    const order = await authorizeOrder(
      session,
      [NAME],
      { solver, observer, slots: new KeyedQueue(), ...more },
      context,
    );
    return completeOrder(session, order, createCsr(readKey(newKey()), [NAME]), {}, context);
  }
  return {
    ca,
    context,
    session,
    solver,
    observer,
    obtain,
    /** The same account, in a later run. */
    later: (preset = {}) => ({ ...session, transport: connect(preset) }),
    count: (endpoint) => ca.requests.filter((request) => request.endpoint === endpoint).length,
    waited: () => context.clock.sleeps.reduce((sum, duration) => sum + duration, 0),
  };
}

describe('replica lag', () => {
  test.each([
    ['newOrder', NO_ACCOUNT],
    ['authorization', NOT_FOUND],
    ['challenge', NOT_FOUND],
    ['finalize', NOT_FOUND],
    ['finalize', { problem: { type: 'orderNotReady', status: 403 } }],
    [
      'finalize',
      { problem: { type: 'unauthorized', detail: 'authorizations for these identifiers not valid: a.test' } },
    ],
    ['order', NOT_FOUND],
    ['certificate', NOT_FOUND],
    ['certificate', NO_ACCOUNT],
  ] as const)('of ten seconds at %s (%j) costs no second order', async (endpoint, fault) => {
    const { ca, obtain, count } = await setUp();
    ca.inject(endpoint, { ...fault, times: 7 });
    ca.inject('finalize', { rewrite: ({ body }) => ({ body: { ...Object(body), status: 'processing' } }) });
    await obtain();
    expect(count(endpoint)).toBeGreaterThan(7);
    expect([ca.orders.length, ca.certificates.length]).toEqual([1, 1]);
  });

  test.each([
    [{}, 6],
    [{ hasReplicas: true }, 20],
  ])('with the preset %j, what an earlier run stored is given up after %i s', async (preset, seconds) => {
    for (const [endpoint, fault] of [
      ['order', NOT_FOUND],
      ['newOrder', NO_ACCOUNT],
    ] as const) {
      const { ca, session, later, context, waited } = await setUp();
      const { url } = await createOrder(session, [NAME], {}, context);
      ca.inject(endpoint, { ...fault, times: Infinity });
      await failureOf(
        endpoint === 'order' ? getOrder(later(preset), url, context) : createOrder(later(preset), [NAME], {}, context),
      );
      expect(Math.ceil(waited() / SECOND)).toBe(seconds);
    }
  });

  test('an order that is shown as ready after its reply to finalize was lost is not finalized twice', async () => {
    const { ca, obtain } = await setUp();
    ca.inject('finalize', { drop: 'reply' });
    ca.inject('order', { times: 3, rewrite: ({ body }) => ({ body: { ...Object(body), status: 'ready' } }) });
    await obtain();
    expect([ca.orders.length, ca.certificates.length]).toEqual([1, 1]);
  });
});

test('a 409 for a challenge that the CA has begun, and still shows as pending, is no failure', async () => {
  const { ca, obtain } = await setUp();
  ca.inject('challenge', { rewrite: () => ({ status: 409, body: { type: 'urn:ietf:params:acme:error:conflict' } }) });
  const pending = ({ body }) => ({
    body: { ...body, status: 'pending', challenges: body.challenges.map((one) => ({ ...one, status: 'pending' })) },
  });
  ca.inject('authorization', { times: 2, rewrite: pending });
  expect((await obtain()).facts.names).toEqual([NAME]);
});

describe('a challenge that stays processing', () => {
  /** The CA never decides, and from the second look on reports the error. */
  async function stuck(error, headers = {}) {
    const world = await setUp();
    world.ca.inject('validation', { delay: Infinity });
    const mend = world.ca.inject('authorization', {
      times: Infinity,
      rewrite: (reply) => {
        const body = Object(reply.body);
        const challenges = body.challenges.map((one) => (one.status === 'processing' ? { ...one, error } : one));
        return { headers: { ...reply.headers, ...headers }, body: { ...body, challenges } };
      },
    });
    return { ...world, mend };
  }

  test.each([
    [{ 'retry-after': '86400' }, 0, 1],
    [{}, 10, 16],
  ])('with an error and %j fails within %i to %i s, and the next order starts afresh', async (headers, least, most) => {
    const { ca, obtain, observer, waited, mend } = await stuck(ERROR, headers);
    const error = await failureOf(obtain());
    expect(error).toMatchObject({ code: 'challenge-failed', problem: ERROR, retryAt: undefined });
    expect(observer.rejected.mock.calls).toEqual([[expect.anything(), expect.stringContaining(ERROR.detail)]]);
    expect(waited()).toBeGreaterThanOrEqual(least * SECOND);
    expect(waited()).toBeLessThan(most * SECOND);
    expect(ca.authorizations[0].status).toBe('deactivated');
    mend();
    await obtain();
  });

  test('shows its error when validation_timeout comes first', async () => {
    const { obtain } = await stuck(ERROR);
    expect(await failureOf(obtain({ validationTimeout: SECOND }))).toMatchObject({ problem: ERROR });
  });

  test('with an empty error says that the CA gave no reason', async () => {
    const { obtain } = await stuck({}, { 'retry-after': '86400' });
    expect((await failureOf(obtain())).message).toBe('the CA could not validate a.test: it gave no reason');
  });

  test('without an error times out, and asks for no pause', async () => {
    const { obtain } = await stuck(undefined, { 'retry-after': '86400' });
    expect(await failureOf(obtain())).toMatchObject({ code: 'timeout', retryAt: undefined });
  });

  test("passes if the CA's own second try does", async () => {
    const { ca, obtain } = await setUp();
    const failing = ({ body }) => ({
      body: { ...body, status: 'pending', challenges: [{ ...body.challenges[0], status: 'processing', error: ERROR }] },
    });
    ca.inject('authorization', { when: () => ca.authorizations[0].status === 'valid', times: 3, rewrite: failing });
    expect((await obtain()).facts.names).toEqual([NAME]);
  });
});

test.each([
  [1, 2],
  [Infinity, 3],
])('if the solver says %d times that the CA was behind, there are %i orders', async (times, orders) => {
  const { ca, obtain, solver, observer } = await setUp();
  ca.inject('validation', { problem: ERROR, times: Infinity });
  const wasTooEarly = (_, { detail }) => detail === ERROR.detail && ca.orders.length <= times;
  await failureOf(obtain({ solver: { ...solver, wasTooEarly } }));
  expect(ca.orders).toHaveLength(orders);
  expect(observer.rejected).toHaveBeenCalledTimes(orders);
});

describe('too many requests', () => {
  test.each(['newNonce', 'newOrder', 'challenge', 'finalize', 'certificate'] as const)(
    'five bare 429s at %s are got over',
    async (endpoint) => {
      const { ca, obtain, session, later } = await setUp();
      session.transport = later().transport;
      ca.inject(endpoint, { ...BARE_429, times: 5 });
      await obtain();
      expect([ca.orders.length, ca.certificates.length]).toEqual([1, 1]);
    },
  );

  test('a bare 429 for good ends every request after a few', async () => {
    const { ca, obtain, count } = await setUp();
    ca.inject('newOrder', { ...BARE_429, times: Infinity });
    for (let index = 0; index < 3; index++) expect((await failureOf(obtain())).message).toContain('HTTP 429');
    expect(count('newOrder')).toBe(6);
  });

  test('after a 503 with a long Retry-After, nothing more is sent or admitted until it has passed', async () => {
    const { ca, session, context, count } = await setUp();
    const mend = ca.inject('newOrder', {
      problem: { type: 'serverInternal', status: 503, retryAfter: 3600 },
      times: Infinity,
    });
    const order = (options = {}) => createOrder(session, [NAME], options, context);
    const errors = await Promise.all(Array.from({ length: 100 }, () => failureOf(order())));
    expect(errors.every(({ retryAt }) => retryAt)).toBe(true);
    expect(count('newOrder')).toBeLessThanOrEqual(10);
    const admit = vi.fn();
    await failureOf(order({ admit }));
    expect(admit).not.toHaveBeenCalled();
    mend();
    await context.clock.sleep(3601 * SECOND);
    expect(await order()).toMatchObject({ status: 'pending' });
  });

  test('a rate limit on one order, or renewal information that is down, stops no other request', async () => {
    const { ca, session, context, obtain } = await setUp();
    ca.inject('newOrder', { problem: { type: 'rateLimited', status: 429, retryAfter: 3600 } });
    ca.inject('renewalInfo', { problem: { type: 'serverInternal', status: 503, retryAfter: 3600 } });
    await failureOf(obtain());
    const { renewalInfo } = await session.transport.directory(context);
    expect((await failureOf(session.transport.get(`${renewalInfo}/a.b`, 'advice', context))).reply.status).toBe(503);
    await obtain();
  });
});

test.each([
  [{ type: 'serverInternal', status: 500, retryAfter: 60 }, [true, false], 0],
  [{ type: 'malformed', status: 404 }, [true, false], 0],
  [{ type: 'serverInternal', status: 500 }, [true], 250],
  [{ type: 'rateLimited', status: 503, retryAfter: 2 }, [true], 2000],
])('after %j to an order with `replaces`, those admitted have it: %j', async (problem, admitted, wait) => {
  const { ca, session, context, obtain, waited } = await setUp();
  const { renewalId: replaces } = (await obtain()).facts;
  const [admit, placed, before] = [vi.fn(), vi.fn(), waited()];
  ca.inject('newOrder', { problem });
  await createOrder(session, [NAME], { replaces, admit, placed }, context);
  expect(admit.mock.calls.map(([order]) => order.replaces !== undefined)).toEqual(admitted);
  expect(waited() - before).toBeCloseTo(wait, -1);
  expect(placed).toHaveBeenCalledOnce();
});

test('a distant CA that takes two seconds to validate is asked twice', async () => {
  const { ca, session, context, obtain, count } = await setUp();
  Object.defineProperty(session.transport, 'roundTrip', { get: () => 100, set() {} });
  const ready = context.clock.now() + 2 * SECOND;
  const when = () => context.clock.now() < ready;
  ca.inject('authorization', {
    when,
    times: Infinity,
    rewrite: ({ body }) => ({ body: { ...Object(body), status: 'pending' } }),
  });
  await obtain();
  expect([count('authorization'), context.clock.now()]).toEqual([1 + 2, ready]);
});

test('an account is told to be valid, unknown or closed', async () => {
  const { session, context, obtain } = await setUp();
  const { transport, key, url } = session;
  expect(await lookUpAccount(transport, key, context)).toMatchObject({ url, status: 'valid' });
  expect(await lookUpAccount(transport, readKey(newKey()), context)).toBe('unknown');
  const misfit = await failureOf(createOrder({ ...session, key: readKey(newKey()) }, [NAME], {}, context));
  await updateAccount(session, { status: 'deactivated' }, context);
  expect(await lookUpAccount(transport, key, context)).toBe('closed');
  expect([misfit, await failureOf(obtain())].map(mayBeAccountFault)).toEqual([true, true]);
});

test.each([
  [10, 3000, true],
  [990, 50, true],
  [4000, 3000, true],
  [10, 100_000, false],
])('after %i characters of a problem, a link of %i is kept whole: %s', (before, length, isKept) => {
  const link = 'https://ca.test/unpause?jwt='.padEnd(length, 'x');
  const text = describeProblem({ type: 'rateLimited', detail: `${'a'.repeat(before)} ${link}` });
  expect(text.includes(` ${link} `)).toBe(isKept);
  expect(text.length).toBeLessThan(1100 + (isKept ? length : 0));
});

describe('what we do not need of a reply is not demanded', () => {
  const withChallenges = (change) => (body) => ({ challenges: body.challenges.map((one) => ({ ...one, ...change })) });

  test.each([
    ['directory', 'null for what it lacks', () => ({ revokeCert: null, keyChange: '', renewalInfo: null })],
    ['directory', 'odd metadata', () => ({ meta: { termsOfService: null, caaIdentities: 'ca.test', profiles: [] } })],
    ['newOrder', 'an empty certificate URL and error', () => ({ certificate: '', error: '' })],
    ['newOrder', 'no identifiers', () => ({ identifiers: [{}] })],
    ['authorization', 'null for wildcard', () => ({ wildcard: null })],
    ['authorization', 'null in an error', withChallenges({ error: null, validated: null })],
    ['authorization', 'no identifier once valid', ({ status }) => (status === 'valid' ? { identifier: null } : {})],
    ['authorization', 'a padded token', withChallenges({ token: 'dG9rZW4=' })],
    ['challenge', 'neither type nor URL', () => ({ type: undefined, url: undefined })],
    ['finalize', 'no finalize URL', () => ({ finalize: undefined, authorizations: undefined })],
    ['order', 'no finalize URL', () => ({ finalize: undefined })],
  ] as const)('%s with %s', async (endpoint, _, change) => {
    const { ca, obtain, session, later, count } = await setUp();
    session.transport = later().transport;
    ca.inject(endpoint, { times: Infinity, rewrite: ({ body }) => ({ body: { ...Object(body), ...change(body) } }) });
    // Each of these makes us ask for what could otherwise be skipped.
    for (const slow of ['challenge', 'finalize'] as const) {
      ca.inject(slow, { rewrite: ({ body }) => ({ body: { ...Object(body), status: 'processing' } }) });
    }
    expect((await obtain()).facts.names).toEqual([NAME]);
    expect(count(endpoint)).toBeGreaterThan(0);
    expect(ca.orders).toHaveLength(1);
  });

  test('an order that still needs its CSR does need its finalize URL', async () => {
    const { ca, obtain } = await setUp();
    ca.inject('newOrder', { rewrite: ({ body }) => ({ body: { ...Object(body), finalize: undefined } }) });
    expect((await failureOf(obtain())).message).toContain('"finalize" is missing');
  });

  test.each(['', {}])('an account may be described as %j', async (body) => {
    const { ca, session, context } = await setUp();
    ca.inject('newAccount', { times: Infinity, rewrite: () => ({ body }) });
    expect(await lookUpAccount(session.transport, session.key, context)).toMatchObject({ url: session.url });
  });

  test.each([403, 204])('a %i without a nonce in reply to GET is followed by HEAD', async (status) => {
    const { ca, obtain, session, later } = await setUp();
    session.transport = later().transport;
    ca.inject('newNonce', { times: Infinity, when: ({ method }) => method === 'GET', reply: { status } });
    expect((await obtain()).facts.names).toEqual([NAME]);
  });

  test('a problem with odd fields still gives its reason', async () => {
    const { ca, obtain } = await setUp();
    const body = { type: null, detail: 'no such role', subproblems: {}, identifier: 'a.test' };
    ca.inject('newOrder', { reply: { status: 400, body } });
    expect((await failureOf(obtain())).message).toContain('no such role');
  });

  test('another chain that cannot be had leaves us the default one', async () => {
    const { ca, session, context, solver } = await setUp();
    const link = `<${ca.directoryUrl}/nothing>;rel="alternate"`;
    ca.inject('certificate', { rewrite: ({ headers }) => ({ headers: { ...headers, link } }) });
    const order = await authorizeOrder(session, [NAME], { solver, slots: new KeyedQueue() }, context);
    const csr = createCsr(readKey(newKey()), [NAME]);
    expect((await completeOrder(session, order, csr, { preferredChain: 'X9' }, context)).facts.names).toEqual([NAME]);
  });
});

test('a CA that is slow to make an order ready is waited for beyond the lag of a replica', async () => {
  const { ca, context, obtain } = await setUp();
  const ready = context.clock.now() + 60 * SECOND;
  const slow = { when: () => context.clock.now() < ready, times: Infinity };
  ca.inject('finalize', { ...slow, problem: { type: 'orderNotReady', status: 403 } });
  ca.inject('order', { ...slow, rewrite: ({ body }) => ({ body: { ...Object(body), status: 'pending' } }) });
  expect((await obtain()).facts.names).toEqual([NAME]);
});

test.each(['google', 'sslcom'])("%s's binding is not sent without a contact", async (preset) => {
  const { later, context, count } = await setUp();
  const { transport } = later({ policy: resolveCa(preset).policy });
  const registration = { acceptTerms: true, externalAccount: { kid: 'once', hmacKey: 'c2VjcmV0' } };
  const error = await failureOf(createAccount(transport, readKey(newKey()), registration, context));
  expect(error.message).toContain('without a contact');
  expect(count('newAccount')).toBe(1);
});
