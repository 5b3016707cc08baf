// node --test test-ca.js
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { AcmeClient, generateKey } from 'rehydrated';
import { TestCa } from 'rehydrated/testing';

test('downloads an order that was made in advance', async (t) => {
  const ca = await TestCa.start();
  t.after(() => ca.stop());
  const accountKey = await generateKey();
  const account = ca.createAccount(accountKey);
  const order = ca.createOrder({ account, names: ['example.test'], key: await generateKey() });

  const client = new AcmeClient({ ca: ca.directoryUrl, accountKey });
  assert.equal(await client.download(await client.getOrder(order.url)), order.certificate?.fullchain);
});

test('meets a rate limit, and gets past it', async (t) => {
  const ca = await TestCa.start({ skipValidation: true });
  t.after(() => ca.stop());
  ca.inject('newOrder', { problem: { type: 'rateLimited', retryAfter: 3600 } });

  const client = new AcmeClient({ ca: ca.directoryUrl, acceptTerms: true });
  const request = { names: ['example.test'], solver: { type: 'http-01', present() {}, cleanUp() {} } };
  await assert.rejects(client.obtainCertificate(request), { code: 'refused' });
  await client.obtainCertificate(request);
  assert.equal(ca.certificates.length, 1);
});
