import { expect, test } from 'vitest';
import { recordNameFor } from '../../src/acme/proof.ts';
import { failureOf } from '../support/index.ts';
import { clientFor, startTestCa } from '../support/library.ts';

test("the record of dns-account-01 is named as in the draft's example", () => {
  const account = 'https://example.com/acme/acct/ExampleAccount';
  expect(['dns-account-01', 'dns-01', 'http-01'].map((type) => recordNameFor(type, 'example.org', account))).toEqual([
    '_ujmmovf2vn55tgye._acme-challenge.example.org',
    '_acme-challenge.example.org',
    undefined,
  ]);
});

async function setUp() {
  const records: [string, string][] = [];
  const lookupTxt = (asked) => records.flatMap(([name, value]) => (name === asked ? value : []));
  const ca = await startTestCa({ lookupTxt });
  const solver = {
    type: 'dns-account-01',
    present: ({ recordName, value }) => void records.push([recordName, value]),
    cleanUp() {},
  };
  return { ca, records, solver, newClient: () => clientFor({ ca: ca.directoryUrl, acceptTerms: true }) };
}

test('two accounts prove a name and its wildcard by dns-account-01, each at a record of its own', async () => {
  const { ca, records, solver, newClient } = await setUp();
  for (const client of [newClient(), newClient()])
    await client.obtainCertificate({ names: ['a.test', '*.a.test'], solver });
  expect(ca.certificates).toHaveLength(2);
  const label = expect.stringMatching(/^_[a-z2-7]{16}\._acme-challenge\.a\.test$/);
  expect([...new Set(records.map(([name]) => name))]).toEqual([label, label]);
});

test('the record of dns-01 does not pass dns-account-01', async () => {
  const { records, solver, newClient } = await setUp();
  const present = ({ value }) => void records.push(['_acme-challenge.a.test', value]);
  const error = await failureOf(newClient().obtainCertificate({ names: ['a.test'], solver: { ...solver, present } }));
  expect(error.message).toMatch(/no TXT record at _[a-z2-7]{16}\._acme-challenge/);
});
