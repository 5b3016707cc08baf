import { describe, expect, test } from 'vitest';
import { DAY, MINUTE } from '../../src/base/time.ts';
import { readCertificate } from '../../src/pki/certificate.ts';
import { readKey } from '../../src/pki/keys.ts';
import { splitChain } from '../../src/pki/pem.ts';
import { signCertificate } from '../../src/pki/sign.ts';
import type { Fault } from '../../src/testing/faults.ts';
import { inParallel, NAME, newKey, Site, site, startCa } from '../support/fault-site.ts';
import { validFor } from '../support/index.ts';

const ENDPOINTS = [
  'directory',
  'newNonce',
  'newAccount',
  'newOrder',
  'authorization',
  'challenge',
  'finalize',
  'order',
  'certificate',
  'renewalInfo',
] as const;

const PAGE = { headers: { 'content-type': 'text/html' }, body: '<html><h1>Sign in to the Wi-Fi</h1></html>' };
const FAULTS: Record<string, Fault> = {
  'a 500 from the CA': { problem: { type: 'serverInternal', status: 500 } },
  'a 502 after the CA acted': { rewrite: () => ({ ...PAGE, status: 502 }) },
  'a reset': { drop: 'request' },
  'a lost reply': { drop: 'reply' },
  'a time-out': { delay: Infinity },
  'HTML in place of JSON': { reply: PAGE },
  'half a reply': {
    rewrite: ({ body }) => ({ body: (typeof body === 'string' ? body : JSON.stringify(body)).slice(0, 40) }),
  },
  'an oversize reply': { rewrite: () => ({ body: ' '.repeat(2 << 20) }) },
};

test.each(Object.keys(FAULTS))('%s, once at any endpoint, is got over within the run', async (name) => {
  await inParallel(ENDPOINTS, 4, async (endpoint) => {
    const user = await site(name === 'a time-out' ? { http_timeout: 2 } : {});
    user.ca.inject(endpoint, FAULTS[name]);
    makeOrderPolled(user);
    expect(await user.renew(), endpoint).toMatchObject({ code: 0, stderr: '' });
    expect(user.requests(endpoint).length, endpoint).toBeGreaterThan(0);
    expect([user.ca.accounts.length, user.ca.certificates.length], endpoint).toEqual([1, 1]);
    expect(await user.verdict(), endpoint).toEqual(validFor(NAME));
  });
});

test.each(['a 500 from the CA', 'a lost reply'])('%s, for good at any endpoint, is tried a few times', async (name) => {
  await inParallel(ENDPOINTS, 10, async (endpoint) => {
    const user = await site();
    const mend = user.ca.inject(endpoint, { ...FAULTS[name], times: Infinity });
    makeOrderPolled(user);
    // A look at the order shows what a lost reply to finalize would have said, and ARI is only advice.
    const isSurvived = endpoint === 'renewalInfo' || (endpoint === 'finalize' && name === 'a lost reply');
    expect((await user.renew()).code, endpoint).toBe(isSurvived ? 0 : 1);
    expect(user.requests(endpoint).length, endpoint).toBeLessThanOrEqual(4);
    expect(user.list('www'), endpoint).toEqual([]);
    mend();
    await user.pass(2 * MINUTE).renewed();
    expect([user.ca.accounts.length, user.ca.certificates.length, user.liveIndex()], endpoint).toEqual([1, 1, 0]);
  });
});

function makeOrderPolled({ ca }: Site) {
  ca.inject('finalize', { rewrite: ({ body }) => ({ body: { ...Object(body), status: 'processing' } }) });
}

describe('what the CA hands back', () => {
  test.each(['ready', 'processing', 'valid', 'invalid'] as const)('an order that is %s', async (status) => {
    const user = await site();
    user.ca.inject('newOrder', {
      rewrite: ({ body }) => {
        user.ca.setStatus(user.ca.orders[0], status);
        return { body: { ...Object(body), status } };
      },
    });
    await user.renewed();
    expect([user.ca.certificates.length, await user.verdict()]).toEqual([1, validFor(NAME)]);
  });

  test.each(['valid', 'invalid', 'deactivated', 'expired', 'revoked'] as const)(
    'an authorization that is %s',
    async (status) => {
      const user = await site();
      user.ca.inject('newOrder', {
        rewrite: () => {
          user.ca.setStatus(user.ca.authorizations[0], status);
          return {};
        },
      });
      await user.renewed();
      expect([user.requests('challenge').length, await user.verdict()]).toEqual([
        status === 'valid' ? 0 : 1,
        validFor(NAME),
      ]);
    },
  );

  test('dead orders without end are given up on', async () => {
    const user = await site();
    user.ca.inject('newOrder', {
      times: Infinity,
      rewrite: ({ body }) => ({ body: { ...Object(body), status: 'invalid' } }),
    });
    expect([(await user.renew()).code, user.ca.orders.length]).toEqual([1, 3]);
  });

  test.each([
    ['with its intermediate twice, cross-signed', 'leaf middle crossed', 'leaf middle crossed'],
    ['out of order, with a repeat and a stranger', 'root middle leaf stranger middle', 'leaf middle root'],
  ])('a chain %s', async (_, sent, stored) => {
    const user = await site();
    const [root, oldRoot, middle] = ['Root', 'Old root', 'Middle'].map((commonName) => ({
      subject: { commonName },
      key: readKey(newKey()),
    }));
    const validity = { notBefore: Date.now() - DAY, notAfter: Date.now() + 90 * DAY };
    const pems: Record<string, string> = {
      root: signCertificate({ ...root, ...validity }),
      stranger: user.ca.rootCertificate,
      middle: signCertificate({ ...middle, ...validity }, root),
      crossed: signCertificate({ ...middle, ...validity }, oldRoot),
    };
    const chainOf = (parts: string) => parts.replace(/(\w+) ?/g, (_, part) => pems[part]);
    user.write({ 'root.pem': pems.root }).ca.inject('certificate', {
      rewrite: ({ body }) => {
        const key = readCertificate(String(body)).publicKey;
        pems.leaf = signCertificate({ subject: {}, key, names: [NAME], ...validity }, middle);
        return { body: chainOf(sent) };
      },
    });
    await user.renewed();
    expect(user.read(`certs/${NAME}/fullchain.pem`)).toBe(chainOf(stored));
    expect(await user.verdict()).toEqual(validFor(NAME));
    expect(await user.renewed()).toContain('not due');
  });

  test('a challenge of an unknown kind and shape', async () => {
    const user = await site();
    user.ca.inject('authorization', {
      rewrite: ({ body }) => ({
        body: { ...Object(body), challenges: [{ type: 'new-01', token: 7 }, ...Object(body).challenges] },
      }),
    });
    expect(await user.renewed()).toContain('issued');
  });
});

describe('what the CA sends is checked', () => {
  const withToken = (token: string) => (body: { challenges: object[] }) => ({
    challenges: body.challenges.map((challenge) => ({ ...challenge, token })),
  });

  test.each([
    ...['../domains.txt', '..', 'a/b', 'a b', 'a\n', '', 'a'.repeat(300)].map(
      (token) => [`the token ${JSON.stringify(token.slice(0, 20))}`, withToken(token), 'not base64url'] as const,
    ),
    [
      'a name that was not ordered',
      () => ({ identifier: { type: 'dns', value: 'other.test' } }),
      'was not ordered',
    ] as const,
  ])('%s reaches neither the disk nor a hook', async (_, change, message) => {
    const user = await site();
    const hook = user.tracingHook();
    user.set({ hook: hook.path }).ca.inject('authorization', {
      rewrite: ({ body }) => ({ body: { ...Object(body), ...change(Object(body)) } }),
    });
    expect(await user.renew()).toMatchObject({ code: 1, stderr: expect.stringContaining(message) });
    expect([hook.calls('deploy_challenge'), user.list('www'), user.read('domains.txt')]).toEqual([[], [], `${NAME}\n`]);
  });

  type Wrong = (user: Site, key: string, real: string) => string | Promise<string>;
  const signed = (user: Site, fields: { key: string; names?: string[]; notBefore?: number }) =>
    user.ca.createCertificate({ names: [NAME], ...fields }).fullchain;

  test.each<[string, Wrong]>([
    ['for another key', (user) => signed(user, { key: newKey() })],
    ['for other names', (user, key) => signed(user, { key, names: ['b.test'] })],
    ['expired already', (user, key) => signed(user, { key, notBefore: Date.now() - 100 * DAY })],
    ['valid only from', (user, key) => signed(user, { key, notBefore: Date.now() + 10 * DAY })],
    ['not signed by the next', async (_, __, real) => splitChain(real)[0] + (await startCa()).rootCertificate],
  ])('a certificate that is %s does not go live', async (message, wrong) => {
    const user = await site({ key_renew: false });
    await user.renewed();
    const key = user.read(`certs/${NAME}/privkey.pem`);
    user.ca.inject('certificate', { rewrite: async ({ body }) => ({ body: await wrong(user, key, String(body)) }) });
    expect(await user.renew('--force')).toMatchObject({ code: 1, stderr: expect.stringContaining(message) });
    expect([user.liveIndex(), await user.verdict()]).toEqual([0, validFor(NAME)]);
  });
});

test('a CA that gives nonces only to HEAD is asked that way', async () => {
  const ca = await startCa();
  ca.inject('newNonce', { times: Infinity, when: ({ method }) => method === 'GET', reply: { status: 405 } });
  await new Site(ca).renewed();
  expect(ca.requests.filter(({ endpoint }) => endpoint === 'newNonce').map(({ method }) => method)).toEqual([
    'GET',
    'HEAD',
  ]);
});
