import { describe, expect, it } from 'vitest';
import { AcmeClient } from '../../src/index.ts';
import { failureOf, makeTls, startDns, validFor, workspace } from '../support/index.ts';
import { clientFor, IDLE_SOLVER as solver, startTestCa } from '../support/library.ts';

const names = ['a.test'];
const corp = (ca, name = 'corp') => ({ name, accepts: ({ host }) => host === 'corp', resolve: () => ca });

/** Makes the test CA call its http-01 challenge `badge-01`, with a field of its own. */
function offerBadge(ca) {
  ca.configure({ skipValidation: true });
  ca.inject('authorization', {
    times: Infinity,
    rewrite: ({ body }) => ({
      body: { ...body, challenges: [{ ...body.challenges[0], type: 'badge-01', door: 'north' }] },
    }),
  });
  return () => ca.requests.filter(({ endpoint }) => endpoint === 'challenge').map(({ payload }) => payload);
}

describe('a CA provider in code', () => {
  const open = (ca, options = {}) =>
    clientFor({ ca: 'acme://corp', caProviders: [corp(ca)], acceptTerms: true, ...options });

  it('resolves a URI, supplies trust and amends the directory, as methods of a class', async () => {
    const ca = await startTestCa({ tls: true, skipValidation: true });
    class Corp {
      #hidden = 'renewalInfo';
      name = 'corp';
      directoryUrl = ca.directoryUrl;
      trust = { roots: [ca.rootCertificate] };
      accepts = (uri) => uri.href === 'acme://corp/web';
      resolve() {
        return this;
      }
      amendDirectory(directory) {
        return { ...directory, [this.#hidden]: undefined };
      }
    }
    const client = clientFor({ ca: 'acme://corp/web', caProviders: [new Corp()], acceptTerms: true });
    const { fullchain } = await client.obtainCertificate({ names, solver });
    expect(fullchain).toBe(ca.certificates[0].fullchain);
    expect(await client.getRenewalInfo(fullchain)).toBeUndefined();
  });

  it('pins trust, so that no other root counts', async () => {
    const [ca, other] = await Promise.all([startTestCa({ tls: true }), makeTls()]);
    const account = (pinned) =>
      open(
        { directoryUrl: ca.directoryUrl, trust: { roots: [other.ca], pinned } },
        { roots: [ca.rootCertificate] },
      ).getAccount();
    expect((await failureOf(account(true))).code).toBe('unreachable');
    expect(ca.requests).toEqual([]);
    expect((await account(false)).status).toBe('valid');
  });

  it('adds a challenge type, for one call and for separate steps', async () => {
    const ca = await startTestCa();
    const responses = offerBadge(ca);
    const badge = { ...solver, type: 'badge-01', response: ({ challenge }) => ({ at: challenge.door }) };
    const client = open({ directoryUrl: ca.directoryUrl, solvers: [badge] });
    await client.obtainCertificate({ names, solver: 'badge-01' });
    const [authorization] = await client.getAuthorizations(await client.createOrder(['b.test']));
    await client.validate(authorization, await client.getProof(authorization, 'badge-01'), { response: { at: 'x' } });
    expect(responses()).toEqual([{ at: 'north' }, { at: 'x' }]);
  });

  const directoryUrl = 'https://127.0.0.1/directory';
  it.each([
    [[], 'no CA provider accepts acme://corp'],
    [[corp({ directoryUrl }), corp({ directoryUrl }, 'rival')], 'two CA providers accept acme://corp: corp and rival'],
    [[{ name: 'corp', accepts: () => true }], 'caProviders.0.resolve: it is missing'],
    [[{ ...corp({}), accepts: async () => false }], 'corp returned from accepts: expected boolean'],
    [[{ ...corp({}), resolve: () => JSON.parse('{') }], 'the CA provider corp failed'],
    [[corp({})], 'directoryUrl: it is missing'],
    [[corp({ directoryUrl, trust: { roots: [], pinned: true } })], 'pinned trust needs at least one root'],
    [[corp({ directoryUrl, trust: { roots: [], pin: true } })], 'trust.pin: there is no such option'],
    [[corp({ directoryUrl, solvers: [{ type: 'badge-01' }] })], 'solvers.0.present: it is missing'],
  ])('is refused when it is wrong (%#)', async (caProviders, message) => {
    const error = await failureOf((async () => new AcmeClient({ ca: 'acme://corp', caProviders }))());
    expect(error).toMatchObject({ code: 'invalid-input', message: expect.stringContaining(message) });
  });

  it('is named when it amends the directory away', async () => {
    const { directoryUrl } = await startTestCa();
    const error = await failureOf(open({ directoryUrl, amendDirectory() {} }).getAccount());
    expect(error.message).toBe('what the CA provider corp returned from amendDirectory: it is missing');
  });
});

describe('a module under plugins', () => {
  const caModule = (ca: object, more = '', name = 'corp') => `export const caProviders = [{
    name: '${name}',
    accepts: ({ host }) => host === 'corp',
    resolve: () => ({ ...${JSON.stringify(ca)}, ${more} }),
  }];`;
  const settings = { accept_terms: true, certificates: { a: { domains: names } } };
  const corpSettings = { ...settings, ca: 'acme://corp', plugins: './corp.mjs', wellknown: '.' };

  it('resolves, supplies trust, amends the directory and adds a challenge type', async () => {
    const ca = await startTestCa({ tls: true });
    const responses = offerBadge(ca);
    const more = `amendDirectory: ({ renewalInfo, ...rest }) => rest,
      solvers: [{ type: 'badge-01', present() {}, cleanUp() {}, response: (proof) => ({ at: proof.challenge.door }) }]`;
    const plugin = caModule({ directoryUrl: ca.directoryUrl, trust: { roots: [ca.rootCertificate] } }, more);
    const home = workspace({ 'corp.mjs': plugin, 'root.pem': ca.rootCertificate });
    expect(await home.config(corpSettings, { challenge: 'badge-01' }).acme(['renew'])).toMatchObject({ code: 0 });
    expect(await home.judge('a', home.path('root.pem'))).toEqual(validFor('a.test'));
    expect(responses()).toEqual([{ at: 'north' }]);
    expect(ca.requests.map(({ endpoint }) => endpoint)).not.toContain('renewalInfo');
  });

  async function setUpPinned() {
    const [ca, other] = await Promise.all([startTestCa({ tls: true, skipValidation: true }), makeTls()]);
    const plugin = caModule({ directoryUrl: ca.directoryUrl, trust: { roots: [other.ca], pinned: true } });
    return { ca, home: workspace({ 'corp.mjs': plugin, 'root.pem': ca.rootCertificate }) };
  }

  it('pins trust against ca_bundle and the environment', async () => {
    const { ca, home } = await setUpPinned();
    const env = { SSL_CERT_FILE: home.path('root.pem'), NODE_EXTRA_CA_CERTS: home.path('root.pem') };
    const result = await home.config(corpSettings, { ca_bundle: 'root.pem' }).acme(['renew'], { env });
    expect(result).toMatchObject({ code: 1, stderr: expect.stringContaining('cannot reach') });
    expect(ca.requests).toEqual([]);
  });

  it('keeps its pin when another certificate reaches the same CA without one', async () => {
    const { ca, home } = await setUpPinned();
    const certificates = { plain: { domains: ['plain.test'], ca: ca.directoryUrl }, a: { domains: names } };
    await home.config(corpSettings, { ca_bundle: 'root.pem', concurrency: 1, certificates }).acme(['renew']);
    expect(ca.certificates.map((certificate) => certificate.names)).toEqual([['plain.test']]);
  });

  const nowhere = { directoryUrl: 'https://127.0.0.1/directory' };
  it.each([
    [[], 'no CA provider accepts acme://corp'],
    [['./corp.mjs', './rival.mjs'], 'two CA providers accept acme://corp: corp and rival'],
    [['./empty.mjs'], 'exports neither caProviders nor dnsProviders'],
    [['./broken.mjs'], 'cannot load'],
    [['./absent.mjs'], 'there is no file or package "./absent.mjs"'],
  ])('is a mistake in the settings with %j', async (plugins, message) => {
    const home = workspace({
      'corp.mjs': caModule(nowhere),
      'rival.mjs': caModule(nowhere, '', 'rival'),
      'empty.mjs': 'export const other = 1;',
      'broken.mjs': 'export const',
    });
    const result = await home.config(corpSettings, { plugins }).acme(['renew']);
    expect(result).toMatchObject({ code: 2, stderr: expect.stringContaining(message) });
  });

  async function setUpDns(add: string, name = 'files') {
    const home = workspace({
      'node_modules/dns-files/index.js': `const fs = require('node:fs');
        exports.dnsProviders = [{
          name: '${name}',
          add: ({ name, value }) => ${add},
          remove: ({ name }) => fs.writeFileSync(name, 'removed'),
        }];`,
    });
    const dns = await startDns();
    dns.set('_acme-challenge.a.test', 'CNAME', 'a.proofs.test');
    const ca = await startTestCa({ lookupTxt: () => [home.read('a.proofs.test')] });
    home.write({ 'root.pem': ca.rootCertificate }).config(settings, {
      ca: ca.directoryUrl,
      plugins: 'dns-files',
      challenge: 'dns-01',
      dns: { ...dns.settings, provider: 'files', timeout: 0 },
    });
    return home;
  }

  it('may be a CommonJS package with a DNS provider, which is given the name behind a CNAME', async () => {
    const home = await setUpDns('fs.writeFileSync(name, value)');
    expect(await home.acme(['renew'])).toMatchObject({ code: 0 });
    expect(await home.judge('a', home.path('root.pem'))).toEqual(validFor('a.test'));
    expect(home.read('a.proofs.test')).toBe('removed');
  });

  it('is named when its DNS provider fails, and still cleans up', async () => {
    const home = await setUpDns("Promise.reject(new Error('no quota'))");
    const stderr = expect.stringContaining('the DNS provider files failed: no quota');
    expect(await home.acme(['renew'])).toMatchObject({ code: 1, stderr });
    expect(home.read('a.proofs.test')).toBe('removed');
  });

  it('must have the one DNS provider of that name', async () => {
    const none = await setUpDns('{}', 'other');
    expect(await none.acme(['renew'])).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('not a DNS provider'),
    });
    const both = await setUpDns('{}');
    both.write({ 'config.yaml': both.read('config.yaml').replace('dns-files', '[dns-files, dns-files]') });
    expect(await both.acme(['renew'])).toMatchObject({ code: 2, stderr: expect.stringContaining('two DNS providers') });
  });
});
