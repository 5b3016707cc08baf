// One suite for both CAs: what passes against the test CA has to pass against Let's Encrypt's own.
import { readFileSync } from 'node:fs';
import { beforeAll, describe, expect, it } from 'vitest';
import { generateKey } from '../../src/index.ts';
import { failureOf, installed, openssl, serve, startDns, startPebble, validFor, workspace } from '../support/index.ts';
import { clientFor, judgePems, serialIn, startTestCa } from '../support/library.ts';

const ERROR = 'urn:ietf:params:acme:error:';

const CAS = {
  async TestCa(httpPort, dns) {
    const ca = await startTestCa({ tls: true, httpPort, dnsServer: dns.hostPort });
    return {
      options: { ca: ca.directoryUrl, roots: [ca.rootCertificate] },
      root: ca.rootCertificate,
      async revocationOf(pem) {
        const { status, revocationReason } = ca.certificates.find(({ fullchain }) => fullchain === pem);
        return { revoked: status === 'revoked', reason: revocationReason };
      },
    };
  },
  async Pebble(httpPort, dns) {
    const pebble = await startPebble({ httpPort, dns });
    return {
      options: { ca: pebble.directory, roots: [readFileSync(pebble.caFile, 'utf8')] },
      root: readFileSync(pebble.rootFile, 'utf8'),
      async revocationOf(pem) {
        const { Status, Reason } = await pebble.statusOf(serialIn(pem));
        return { revoked: Status === 'Revoked', reason: Reason };
      },
    };
  },
};

for (const [title, startCa] of Object.entries(CAS)) {
  describe.skipIf(!installed('openssl', ...(title === 'Pebble' ? ['pebble'] : [])))(title, () => {
    const answers = new Map<string, string>();
    const http = {
      type: 'http-01',
      present: ({ token, value }) => void answers.set(token, value),
      cleanUp: ({ token }) => void answers.delete(token),
    };
    let ca: Awaited<ReturnType<typeof startCa>>;
    let dns: Awaited<ReturnType<typeof startDns>>;
    const newClient = (options = {}) => clientFor({ ...ca.options, acceptTerms: true, ...options });

    beforeAll(async () => {
      const web = await serve(({ url = '' }, response) => response.end(answers.get(url.split('/').at(-1))));
      dns = await startDns();
      ca = await startCa(web.port, dns);
    });

    it.each([
      ['ES256', 'prime256v1'],
      ['ES384', 'secp384r1'],
      ['ES512', 'secp521r1'],
      ['RS256', 'rsa-2048'],
    ] as const)('issues in one call to an %s account', async (algorithm, type) => {
      const names = [`${algorithm.toLowerCase()}.test`, `www.${algorithm.toLowerCase()}.test`];
      const client = newClient({ accountKey: await generateKey(type) });
      const issued = await client.obtainCertificate({ names, solver: http, key: await generateKey(type) });
      expect(await judgePems(issued, ca.root)).toEqual(validFor(...names));
      expect(issued.fullchain).toBe(issued.certificate + issued.chain);
      expect(answers.size).toBe(0);
    });

    it('issues in separate steps, for a CSR that openssl made', async () => {
      const client = newClient({ contact: ['me@example.org'] });
      expect(await client.getAccount()).toMatchObject({ status: 'valid', contact: ['mailto:me@example.org'] });
      const order = await client.createOrder(['Steps.TEST']);
      expect(order).toMatchObject({ status: 'pending', identifiers: [{ type: 'dns', value: 'steps.test' }] });
      const home = workspace({ 'key.pem': await generateKey() });
      const subject = ['-subj', '/CN=steps.test', '-addext', 'subjectAltName=DNS:steps.test'];
      const csr = await openssl('req', '-new', '-key', home.path('key.pem'), ...subject);
      expect(await failureOf(client.finalize(order, { csr }))).toMatchObject({
        code: 'invalid-input',
        message: 'steps.test has not been validated',
      });

      const [authorization] = await client.getAuthorizations(order);
      const proof = await client.getProof(authorization, 'http-01');
      http.present(proof);
      expect(await client.validate(authorization, proof)).toMatchObject({ status: 'valid' });
      http.cleanUp(proof);
      expect(await failureOf(client.download(order))).toMatchObject({ message: 'the order is ready' });
      expect(await client.finalize(order, { csr })).toMatchObject({ status: 'valid' });
      const fullchain = await client.download(order);
      expect(await judgePems({ key: home.read('key.pem'), fullchain }, ca.root)).toEqual(validFor('steps.test'));
    });

    it('picks up an account by its key or URL, and an order by its URL', async () => {
      const accountKey = await generateKey();
      expect((await failureOf(newClient({ accountKey, acceptTerms: false }).getAccount())).code).toBe('no-account');
      const first = newClient({ accountKey });
      const { url: accountUrl } = await first.getAccount();
      const { url } = await first.createOrder(['resumed.test']);
      expect((await newClient({ accountKey, acceptTerms: false }).getAccount()).url).toBe(accountUrl);

      const second = newClient({ accountKey, accountUrl, acceptTerms: false });
      const order = await second.getOrder(url);
      const [authorization] = await second.getAuthorizations(order);
      const proof = await second.getProof(authorization, 'http-01');
      http.present(proof);
      await second.validate(authorization, proof);
      http.cleanUp(proof);
      const key = await generateKey();
      await second.finalize(JSON.parse(JSON.stringify(order)), { key });
      const fullchain = await first.download(await first.getOrder(url));
      expect(await judgePems({ key, fullchain }, ca.root)).toEqual(validFor('resumed.test'));
      expect((await failureOf(newClient().getOrder(url))).code).toBe('refused');
    });

    it('proves a wildcard and its base name by dns-01, and not by http-01', async () => {
      const names = ['wild.test', '*.wild.test'];
      const solver = {
        type: 'dns-01',
        present: ({ domain, value }) => void dns.addTxt(`_acme-challenge.${domain}`, value),
        cleanUp: ({ domain, value }) => void dns.removeTxt(`_acme-challenge.${domain}`, value),
      };
      expect(await failureOf(newClient().obtainCertificate({ names, solver: http }))).toMatchObject({
        code: 'challenge-failed',
        message: 'the CA does not offer http-01 for *.wild.test',
      });
      expect(await judgePems(await newClient().obtainCertificate({ names, solver }), ca.root)).toEqual(
        validFor(...names),
      );
      expect(dns.txt('_acme-challenge.wild.test')).toEqual([]);
    });

    it('proves only the names that the CA does not remember', async () => {
      const client = newClient();
      await client.obtainCertificate({ names: ['known.test'], solver: http });
      const presented: string[] = [];
      const present = (proof) => {
        presented.push(proof.domain);
        http.present(proof);
      };
      const names = ['known.test', 'new.test'];
      const issued = await client.obtainCertificate({ names, solver: { ...http, present } });
      expect(await judgePems(issued, ca.root)).toEqual(validFor(...names));
      expect(presented).toEqual(['new.test']);
    });

    it("reports the CA's problem with a wrong answer, and cleans up", async () => {
      const solver = { ...http, present: ({ token }) => void answers.set(token, 'wrong') };
      const error = await failureOf(newClient().obtainCertificate({ names: ['wrong.test'], solver }));
      expect(error.code).toBe('challenge-failed');
      expect([`${ERROR}unauthorized`, `${ERROR}incorrectResponse`]).toContain(error.problem.type);
      expect(answers.size).toBe(0);
    });

    it('reports the problem with a refused name', async () => {
      const error = await failureOf(newClient().createOrder(['fine.test', 'under_score.test']));
      expect(error).toMatchObject({ code: 'refused', reply: { status: 400 } });
      expect([`${ERROR}malformed`, `${ERROR}rejectedIdentifier`]).toContain(error.problem.type);
      // Pebble 2.4 sends no subproblems.
      const named = error.problem.subproblems?.map(({ identifier }) => identifier.value);
      expect(named).toEqual(title === 'Pebble' ? undefined : ['under_score.test']);
    });

    it('refuses a CSR for other names', async () => {
      const client = newClient();
      await client.obtainCertificate({ names: ['mine.test'], solver: http });
      const order = await client.createOrder(['mine.test']);
      const other = { ...order, identifiers: [{ type: 'dns', value: 'other.test' }], status: 'ready' as const };
      const error = await failureOf(client.finalize(other, { key: await generateKey() }));
      expect(error.code).toBe('refused');
      expect([`${ERROR}badCSR`, `${ERROR}unauthorized`]).toContain(error.problem.type);
    });

    it("revokes for the account, twice without complaint, but not for another's", async () => {
      const client = newClient();
      const { fullchain } = await client.obtainCertificate({ names: ['revoked.test'], solver: http });
      expect((await failureOf(newClient().revoke(fullchain))).problem.type).toBe(`${ERROR}unauthorized`);
      expect((await ca.revocationOf(fullchain)).revoked).toBe(false);
      await client.revoke(fullchain, { reason: 'superseded' });
      await client.revoke(fullchain, { reason: 'superseded' });
      expect(await ca.revocationOf(fullchain)).toEqual({ revoked: true, reason: 4 });
    });

    it("revokes with the certificate's key and no account", async () => {
      const { key, fullchain } = await newClient().obtainCertificate({ names: ['leaked.test'], solver: http });
      await newClient({ acceptTerms: false }).revoke(fullchain, { key, reason: 'keyCompromise' });
      expect(await ca.revocationOf(fullchain)).toEqual({ revoked: true, reason: 1 });
    });

    it('cleans up before an aborted call rejects, and can order again', async () => {
      const [client, controller, names] = [newClient(), new AbortController(), ['a.abort.test', 'b.abort.test']];
      let published = 0;
      const solver = {
        ...http,
        wait() {
          published = answers.size;
          controller.abort('enough');
        },
        cleanUp: (proof) => new Promise<void>((resolve) => setImmediate(() => resolve(http.cleanUp(proof)))),
      };
      const error = await failureOf(client.obtainCertificate({ names, solver, signal: controller.signal }));
      expect(error).toMatchObject({ code: 'aborted', cause: 'enough' });
      expect([published, answers.size]).toEqual([2, 0]);
      expect(await judgePems(await client.obtainCertificate({ names, solver: http }), ca.root)).toEqual(
        validFor(...names),
      );
    });
  });
}
