// What only a public CA can see, in Let's Encrypt's own words. test/interop/diagnosis.test.ts has the rest.
import { expect, test } from 'vitest';
import { LETS_ENCRYPT } from '../../src/acme/presets.ts';
import { hintFor } from '../../src/acme/problem.ts';
import { wordAdvice } from '../../src/base/advice.ts';
import { findCause } from '../../src/challenges/diagnosis/causes.ts';
import { diagnose } from '../../src/challenges/diagnosis/diagnose.ts';
import { readVerdict } from '../../src/challenges/diagnosis/verdict.ts';
import { serve, startDns, testContext } from '../support/index.ts';

const URL = 'http://a.org/.well-known/acme-challenge/token';
const proof = { type: 'http-01', domain: 'a.org', token: 'token', value: 'token.key' };
const problemOf = (type: string, detail: string) => ({ type: `urn:ietf:params:acme:error:${type}`, detail });
const ca = { directoryUrl: LETS_ENCRYPT, identities: ['letsencrypt.org'], isPublic: true };

/** From inside the network all is well. */
const HEALTHY = {
  name: 'a.org',
  ca,
  settings: { challenge: 'http-01', wellknown: '/var/www/.well-known/acme-challenge' },
  dns: { addresses: ['192.0.2.1'] },
  visits: [{ address: '192.0.2.1', port: 80, outcome: 'passed', urls: [URL] }],
};

test.each([
  [
    'connection',
    `During secondary validation: 192.0.2.1: Fetching ${URL}: Timeout during connect`,
    /other countries, and some of them are blocked/,
  ],
  ['unauthorized', `During secondary validation: 192.0.2.1: Invalid response from ${URL}: 403`, /other countries/],
  [
    'dns',
    'During secondary validation: DNS problem: query timed out looking up A for a.org',
    /name servers are blocked/,
  ],
  [
    'connection',
    `192.0.2.1: Fetching ${URL}: Timeout during connect (likely firewall problem)`,
    /cannot reach port 80 from the internet/,
  ],
  [
    'unauthorized',
    `192.0.2.1: Invalid response from ${URL}: 404`,
    /served inside your network, but for the CA 192\.0\.2\.1 answers HTTP 404/,
  ],
  ['unauthorized', `2001:db8::9: Invalid response from ${URL}: 404`, /AAAA record leads to 2001:db8::9/],
  [
    'connection',
    '192.0.2.1: Fetching https://a.org/.well-known/acme-challenge/token: Timeout during connect',
    /redirects the challenge to https:.*does not answer/,
  ],
  [
    'connection',
    '192.0.2.1: Fetching https://a.org:8123/.well-known/acme-challenge/token: Invalid port in redirect target. Only ports 80 and 443 are supported, not 8123',
    /only to ports 80 and 443/,
  ],
  [
    'dns',
    'DNS problem: NXDOMAIN looking up A for a.org - check that a DNS record exists for this domain',
    /public DNS has no usable address for it, though the DNS here has one/,
  ],
  ['dns', 'DNS problem: looking up A for a.org: DNSSEC: Bogus', /DNSSEC is broken/],
  ['dns', 'DNS problem: SERVFAIL looking up CAA for a.org', /fail when the CA asks for CAA/],
  ['dns', 'DNS problem: query timed out looking up A for a.org', /failed or were silent/],
  ['connection', '192.0.2.1: words that nobody has seen yet', /on the way in from the internet/],
])('%s: %s', (type, detail, cause) => {
  const verdict = readVerdict(problemOf(type, detail), proof);
  const topic = verdict.topic === 'look-up' ? 'name' : 'connection';
  expect(findCause({ ...HEALTHY, verdict }, 'remote', topic)?.cause).toMatch(cause);
});

test.each([
  [['192.168.1.5'], { cause: expect.stringContaining('is private; the CA cannot'), isWarning: false }],
  [['100.64.0.5', '2001:db8::1'], { isWarning: true }],
  [undefined, { cause: expect.stringContaining('unless the public DNS has another'), isWarning: true }],
  [[], { cause: expect.stringContaining('the public DNS has no usable address') }],
])('a private address here, with %j in the public DNS', (publicAddresses, finding) => {
  expect(findCause({ ...HEALTHY, dns: { addresses: ['192.168.1.5'], publicAddresses } }, 'name')).toMatchObject(
    finding,
  );
});

test("a home network's name or address is pointed out at a private CA too, once it has failed", () => {
  const failing = { ...HEALTHY, ca: { ...ca, isPublic: false } };
  const visits = [{ ...HEALTHY.visits[0], address: '192.168.1.5', outcome: 'no-answer' }];
  const fixFor = (evidence, topic) => wordAdvice(findCause({ ...failing, ...evidence }, topic)?.fix, 'command');
  expect(fixFor({ name: 'pi.local', dns: { addresses: [] } }, 'name')).toContain('only inside a home network');
  expect(fixFor({ dns: { addresses: ['192.168.1.5'] }, visits }, 'connection')).toMatch(/^That is a private address/);
  expect(fixFor({ name: '192.168.1.5', visits }, 'connection')).toMatch(/^Use a name that you own/);
});

test('with a CA that gives no name for CAA, the advice is still to add a record', () => {
  const caa = { owner: 'a.org', records: [{ flags: 0, tag: 'issue', value: 'sectigo.com' }] };
  const found = findCause({ ...HEALTHY, ca: { ...ca, identities: [] }, caa }, 'caa');
  expect(wordAdvice(found?.fix, 'command')).toContain('add a CAA record for this one at a.org');
});

test('split DNS is no fault', () => {
  const dns = { addresses: ['192.168.1.5'], publicAddresses: ['192.0.2.1'] };
  expect(findCause({ ...HEALTHY, dns }, 'name')).toBeUndefined();
});

async function diagnosed(problem: object, prepare = (_) => {}, signal?: AbortSignal) {
  const dns = await startDns();
  prepare(dns);
  const settings = { ...HEALTHY.settings, dnsResolvers: [dns.address], dnsNameservers: [dns.address] };
  const context = { ...testContext(), signal };
  return wordAdvice(await diagnose({ name: 'a.org', proof, problem }, settings, ca, context), 'manager');
}

test('after a CAA refusal, the advice is the record to change', async () => {
  const record = { tag: 'issue', value: 'letsencrypt.org; validationmethods=dns-01' };
  const advice = await diagnosed(problemOf('caa', 'CAA record for a.org prevents issuance'), (dns) =>
    dns.set('a.org', 'CAA', record),
  );
  expect(advice).toContain('a.org CAA 0 issue "letsencrypt.org; validationmethods=dns-01,http-01"');
});

test("a server that hangs, or an interrupt, leaves the CA's words to go by", async () => {
  const stop = new AbortController();
  const { port } = await serve(() => stop.abort());
  const problem = problemOf(
    'unauthorized',
    `Invalid response from http://a.org:${port}/.well-known/acme-challenge/token: 401`,
  );
  expect(await diagnosed(problem, undefined, stop.signal)).toContain("from the web server's password");
  expect(stop.signal.aborted).toBe(true);
});

test.each([
  ['badCSR', 'refusing to sign CSR: role requires keys of type rsa', '"key_algo: rsa"'],
  ['serverInternal', 'role requires keys of type ec', '"key_algo: prime256v1"'],
  ['badCSR', "role requires a minimum of a 4096-bit key, but CSR's key is 2048 bits", 'key_size'],
  ['badCSR', 'invalid public key in CSR: key size not supported: 8192', 'key_size'],
  ['badCSR', 'invalid public key in CSR: ECDSA curve P-521 not allowed', '"key_algo: prime256v1"'],
  ['badCSR', 'no', 'key_algo'],
  ['unauthorized', 'OCSP must-staple extension is no longer available', 'ocsp_must_staple'],
  ['malformed', 'NotBefore and NotAfter are not supported', 'not_after'],
  ['rateLimited', 'too many certificates: only 5 for rsa.example.org', '--dry-run'],
])('the setting that helps for %s: %s', (type, detail, advice) => {
  expect(wordAdvice(hintFor(problemOf(type, detail)), 'command')).toContain(advice);
});

test("a refusal of the account's key names the account's setting", () => {
  expect(hintFor(problemOf('badPublicKey', 'key size not supported: 8192'), 'the new account')).toContain(
    'account_key_size',
  );
});
