// Requests made by hand, so that a test can get any one part wrong.
import { createHash, createHmac, createPublicKey, sign } from 'node:crypto';
import { expect, onTestFinished } from 'vitest';
import { createCsr } from '../../src/pki/csr.ts';
import { digestFor, generateKey, readKey } from '../../src/pki/keys.ts';
import { TestCa } from '../../src/testing/index.ts';
import { until } from '../support/programs.ts';

export const newKey = async (type = 'prime256v1') => readKey(await generateKey(type));
export const jwkOf = (key) => createPublicKey(key).export({ format: 'jwk' });
export const sha256 = (text) => createHash('sha256').update(text).digest();
export const csrFor = (key, names) => ({ csr: createCsr(key, names).der.toString('base64url') });
export const dns = (...names) => names.map((value) => ({ type: 'dns', value }));

const encode = (value) => (value === undefined ? '' : Buffer.from(JSON.stringify(value)).toString('base64url'));

/** A secret key, given as bytes, makes a MAC. */
export function jws(key, header, payload) {
  const isMac = Buffer.isBuffer(key);
  const family = isMac ? 'HS' : key.asymmetricKeyType === 'rsa' ? 'RS' : 'ES';
  const digest = isMac ? 'sha256' : digestFor(key);
  const parts = { protected: encode({ alg: family + digest.slice(3), ...header }), payload: encode(payload) };
  const input = Buffer.from(`${parts.protected}.${parts.payload}`);
  const signature = isMac
    ? createHmac(digest, key).update(input).digest()
    : sign(digest, input, { key, dsaEncoding: 'ieee-p1363' });
  return { ...parts, signature: signature.toString('base64url') };
}

export async function send(url, init?) {
  const response = await fetch(url, init);
  const text = await response.text();
  const headers = Object.fromEntries(response.headers);
  return {
    status: response.status,
    headers,
    body: headers['content-type']?.endsWith('json') ? JSON.parse(text) : text,
  };
}

export function refusal(status, type) {
  return {
    status,
    headers: { 'content-type': 'application/problem+json' },
    body: { type: `urn:ietf:params:acme:error:${type}` },
  };
}

/** A CA that stops with the test, and a user who has an account there. */
export async function setUp(options = {}) {
  const ca = await TestCa.start(options);
  onTestFinished(() => ca.stop());
  const { body: directory } = await send(ca.directoryUrl);
  const nonce = async () => (await send(directory.newNonce, { method: 'HEAD' })).headers['replay-nonce'];

  /** Without an account, requests carry the key itself. */
  function signer(key, account?) {
    async function post(url, payload?, { header = {}, envelope = {}, type = 'application/jose+json' } = {}) {
      const identity = account ? { kid: account.url } : { jwk: jwkOf(key) };
      const signed = jws(key, { url, nonce: await nonce(), ...identity, ...header }, payload);
      return send(url, {
        method: 'POST',
        headers: { 'content-type': type },
        body: JSON.stringify({ ...signed, ...envelope }),
      });
    }

    async function order(identifiers, fields = {}) {
      const reply = await post(directory.newOrder, { identifiers, ...fields });
      expect(reply.status).toBe(201);
      return { ...reply.body, url: reply.headers.location };
    }

    async function challenge({ authorizations: [url] }, type) {
      const found = (await post(url)).body.challenges.find((offered) => offered.type === type);
      const members = Object.entries(jwkOf(key)).sort(([a], [b]) => a.localeCompare(b));
      const thumbprint = sha256(JSON.stringify(Object.fromEntries(members))).toString('base64url');
      return { ...found, keyAuthorization: `${found.token}.${thumbprint}` };
    }

    /** Resolves to the challenge once it is decided. */
    async function answer({ url }) {
      await post(url, {});
      return until(async () => {
        const { body } = await post(url);
        return body.status !== 'processing' && body;
      });
    }

    async function readyOrder(names, fields = {}) {
      const placed = await order(dns(...names), fields);
      ca.setStatus(ca.orders.at(-1), 'ready');
      return placed;
    }

    const finalize = async (placed) =>
      post(
        placed.finalize,
        csrFor(
          await newKey(),
          placed.identifiers.map(({ value }) => value),
        ),
      );

    return { key, account, post, order, challenge, answer, readyOrder, finalize };
  }

  async function newUser() {
    const key = await newKey();
    return signer(key, ca.createAccount(key));
  }

  return { ca, directory, nonce, signer, newUser, user: await newUser() };
}
