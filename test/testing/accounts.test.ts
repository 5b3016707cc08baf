import { describe, expect, it } from 'vitest';
import { dns, jwkOf, jws, newKey, refusal, send, setUp } from './requests.ts';

const AGREED = { termsOfServiceAgreed: true };

describe('signed requests', () => {
  it.each(['prime256v1', 'secp384r1', 'secp521r1', 'rsa-2048'])('accepts a %s key', async (type) => {
    const { ca, directory, signer } = await setUp();
    const key = await newKey(type);
    const created = await signer(key).post(directory.newAccount, AGREED);
    expect(created).toMatchObject({ status: 201, headers: { location: ca.accounts[1].url } });
    expect(await signer(key, ca.accounts[1]).post(ca.accounts[1].url)).toMatchObject({ body: { status: 'valid' } });
  });

  it.each([
    ['another content type', { type: 'application/json' }, 415, 'malformed'],
    ['no nonce', { header: { nonce: undefined } }, 400, 'badNonce'],
    ['a made-up nonce', { header: { nonce: 'AAAA' } }, 400, 'badNonce'],
    ['another URL', { header: { url: 'https://example.test/' } }, 403, 'unauthorized'],
    ['alg none', { header: { alg: 'none' } }, 400, 'badSignatureAlgorithm'],
    ['a MAC', { header: { alg: 'HS256' } }, 400, 'badSignatureAlgorithm'],
    ["another curve's algorithm", { header: { alg: 'ES384' } }, 400, 'malformed'],
    ['both kid and jwk', { header: { jwk: {} } }, 400, 'malformed'],
    ['neither kid nor jwk', { header: { kid: undefined } }, 400, 'malformed'],
    ['an unknown kid', { header: { kid: 'https://example.test/1' } }, 400, 'accountDoesNotExist'],
    ['a short signature', { envelope: { signature: 'AAAA' } }, 400, 'malformed'],
    ['padding', { envelope: { payload: 'e30=' } }, 400, 'malformed'],
    ['an unprotected header', { envelope: { header: {} } }, 400, 'malformed'],
  ])('refuses %s, and offers a fresh nonce', async (_, mistake, status, type) => {
    const { ca, directory, user } = await setUp();
    const reply = await user.post(directory.newOrder, { identifiers: dns('a.test') }, mistake);
    expect(reply).toMatchObject(refusal(status, type));
    expect(reply.headers['replay-nonce']).toMatch(/^[\w-]+$/);
    expect(ca.orders).toEqual([]);
  });

  it('takes a nonce once', async () => {
    const { user, nonce } = await setUp();
    const header = { nonce: await nonce() };
    expect((await user.post(user.account.url, undefined, { header })).status).toBe(200);
    expect(await user.post(user.account.url, undefined, { header })).toMatchObject(refusal(400, 'badNonce'));
  });

  it("refuses another key's signature, a weak key and a private JWK", async () => {
    const { directory, signer, user } = await setUp();
    const key = await newKey();
    expect(await signer(key, user.account).post(user.account.url)).toMatchObject(refusal(400, 'malformed'));
    const weak = signer(await newKey('rsa-1024'));
    expect(await weak.post(directory.newAccount, AGREED)).toMatchObject(refusal(400, 'badPublicKey'));
    const header = { jwk: key.export({ format: 'jwk' }) };
    expect(await signer(key).post(directory.newAccount, AGREED, { header })).toMatchObject(refusal(400, 'malformed'));
  });

  it('wants jwk for a new account and kid for an order', async () => {
    const { directory, signer, user } = await setUp();
    expect((await user.post(directory.newAccount, AGREED)).body.detail).toContain('takes "jwk"');
    expect((await signer(user.key).post(directory.newOrder, {})).body.detail).toContain('takes "kid"');
  });

  it('shows a resource only to its owner, by POST-as-GET', async () => {
    const { ca, user, newUser } = await setUp();
    const stranger = await newUser();
    const order = ca.createOrder({ account: user.account, names: ['a.test'], key: await newKey() });
    const [authorization] = order.authorizations;
    for (const { url } of [user.account, order, authorization, authorization.challenges[0], order.certificate]) {
      expect((await user.post(url)).status).toBe(200);
      expect(await stranger.post(url)).toMatchObject(refusal(403, 'unauthorized'));
      expect(await send(url)).toMatchObject(refusal(405, 'malformed'));
    }
    expect(await user.post(order.url, {})).toMatchObject(refusal(400, 'malformed'));
    expect(await user.post(`${order.url}0`)).toMatchObject(refusal(404, 'malformed'));
  });

  it('refuses an oversize request', async () => {
    const { directory } = await setUp();
    const reply = await send(directory.newOrder, { method: 'POST', body: 'x'.repeat(2 ** 21) });
    expect(reply).toMatchObject(refusal(413, 'malformed'));
  });
});

describe('accounts', () => {
  it('finds an account by its key', async () => {
    const { directory, signer, user } = await setUp();
    const lookUp = (key) => signer(key).post(directory.newAccount, { onlyReturnExisting: true });
    expect(await lookUp(user.key)).toMatchObject({ status: 200, headers: { location: user.account.url } });
    expect(await lookUp(await newKey())).toMatchObject(refusal(400, 'accountDoesNotExist'));
  });

  it.each([
    [{}, 'malformed'],
    [{ ...AGREED, contact: ['me@example.test'] }, 'unsupportedContact'],
    [{ ...AGREED, contact: ['mailto:a@example.test,b@example.test'] }, 'invalidContact'],
  ])('refuses to register %j', async (payload, type) => {
    const { directory, signer } = await setUp();
    expect(await signer(await newKey()).post(directory.newAccount, payload)).toMatchObject(refusal(400, type));
  });

  it('updates the contact, then deactivates for good', async () => {
    const { directory, signer, user } = await setUp();
    const contact = ['mailto:me@example.test'];
    await user.post(user.account.url, { contact });
    expect((await user.post(user.account.url, { status: 'deactivated' })).body).toMatchObject({
      contact,
      status: 'deactivated',
    });
    expect(await user.post(user.account.url)).toMatchObject(refusal(401, 'unauthorized'));
    expect(await signer(user.key).post(directory.newAccount, AGREED)).toMatchObject(refusal(401, 'unauthorized'));
  });

  it('changes the key only when both keys sign for it', async () => {
    const { directory, signer, user, newUser } = await setUp();
    const [key, other] = [await newKey('secp384r1'), await newUser()];
    const change = (to, header = {}, payload = {}) => {
      const inner = { account: user.account.url, oldKey: jwkOf(user.key), ...payload };
      return user.post(directory.keyChange, jws(to, { url: directory.keyChange, jwk: jwkOf(to), ...header }, inner));
    };
    for (const header of [{ jwk: jwkOf(await newKey('secp384r1')) }, { nonce: 'AAAA' }, { url: directory.newOrder }]) {
      expect(await change(key, header)).toMatchObject(refusal(400, 'malformed'));
    }
    for (const payload of [{ oldKey: jwkOf(other.key) }, { account: other.account.url }]) {
      expect(await change(key, {}, payload)).toMatchObject(refusal(400, 'malformed'));
    }
    expect(await change(other.key)).toMatchObject({ status: 409, headers: { location: other.account.url } });
    expect((await change(key)).status).toBe(200);
    expect((await user.post(user.account.url)).status).toBe(400);
    expect((await signer(key, user.account).post(user.account.url)).status).toBe(200);
  });

  it('requires a correct external account binding when it has any', async () => {
    const secret = Buffer.alloc(32, 1);
    const { ca, directory, signer, user } = await setUp({
      externalAccounts: { customer: secret.toString('base64url') },
    });
    const key = await newKey();
    const register = (externalAccountBinding) =>
      signer(key).post(directory.newAccount, { ...AGREED, externalAccountBinding });
    const binding = (mac, kid, bound) => jws(mac, { kid, url: directory.newAccount }, jwkOf(bound));
    expect(directory.meta.externalAccountRequired).toBe(true);
    expect(await register(undefined)).toMatchObject(refusal(400, 'externalAccountRequired'));
    expect(await register(binding(Buffer.alloc(32, 2), 'customer', key))).toMatchObject(refusal(403, 'unauthorized'));
    expect(await register(binding(secret, 'nobody', key))).toMatchObject(refusal(403, 'unauthorized'));
    expect(await register(binding(secret, 'customer', user.key))).toMatchObject(refusal(400, 'malformed'));
    expect((await register(binding(secret, 'customer', key))).status).toBe(201);
    expect(ca.accounts[1].externalAccount).toBe('customer');
  });
});
