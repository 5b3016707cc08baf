import { readlinkSync, statSync, writeFileSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { buffer } from 'node:stream/consumers';
import { describe, expect, test } from 'vitest';
import { SetUp } from '../support/dehydrated.ts';
import {
  installed,
  openssl,
  type Pebble,
  serve,
  serveWellKnown,
  startPebble,
  until,
  validFor,
  workspace,
} from '../support/index.ts';

async function setUp(pebble: Pebble, config: string) {
  const home = new SetUp(pebble, {
    config: `ACCOUNT_KEY_ALGO=prime256v1\n${config}`,
    files: { 'domains.txt': 'a.test\n' },
  });
  await serveWellKnown(home.path('www'), { port: pebble.httpPort });
  return home;
}

describe.skipIf(!installed('pebble'))('OCSP', () => {
  test('OCSP_FETCH keeps a good response from the responder that the certificate names', async () => {
    const responder = { status: 'V', requests: 0, isDown: false };
    const files = workspace();
    // `openssl ocsp -port` listens on every address, so it gets each request as a file.
    const { url } = await serve(async (request, response) => {
      responder.requests++;
      if (responder.isDown) return void response.writeHead(503).end();
      writeFileSync(files.path('request'), await buffer(request));
      const revoked = responder.status === 'R' ? '200101000000Z' : '';
      files.write({
        index: `${responder.status}\t491231000000Z\t${revoked}\t${await home.serial('a.test')}\tunknown\t/CN=a\n`,
      });
      await files.run(
        'openssl',
        'ocsp -index index -CA cert -rsigner cert -rkey key -ndays 7 -reqin request -respout reply'.split(' '),
      );
      response.writeHead(200, { 'content-type': 'application/ocsp-response' }).end(await readFile(files.path('reply')));
    });
    const pebble = await startPebble({ ocspUrl: url });
    files.write(await pebble.issuer());
    const home = await setUp(pebble, 'OCSP_FETCH=yes\nOCSP_MUST_STAPLE=yes');
    const live = (name: string) => home.path('certs/a.test', name);
    const stapled = () =>
      openssl(
        'ocsp',
        '-respin',
        live('ocsp.der'),
        '-no_nonce',
        '-CAfile',
        pebble.rootFile,
        '-verify_other',
        live('chain.pem'),
        '-issuer',
        live('chain.pem'),
        '-cert',
        live('cert.pem'),
      );

    await home.must('acme', '-c', '--accept-terms');
    expect(await stapled()).toContain('cert.pem: good');
    expect(await openssl('req', '-in', live('cert.csr'), '-noout', '-text')).toContain('status_request');
    const [deployed, ocsp] = home.takeCalls().slice(-3);
    expect(deployed.args[0]).toBe('deploy_cert');
    expect(ocsp.args).toEqual([
      'deploy_ocsp',
      'a.test',
      live('ocsp.der'),
      /\d+/.exec(readlinkSync(live('ocsp.der')))?.[0],
    ]);

    await home.must('acme', '-c');
    expect([responder.requests, home.takeEvents().includes('deploy_ocsp')]).toEqual([1, false]);
    await home.must('acme', '-c', '-x');
    await home.must('acme', '-gcd');
    expect(await stapled()).toContain('cert.pem: good');
    expect(responder.requests).toBe(2);

    // From here on any response is too old, and none that comes is fit to replace it.
    home.write({ config: `${home.read('config')}OCSP_DAYS=0\n` });
    // openssl counts a response's age in whole seconds.
    await until(() => Date.now() - statSync(live('ocsp.der')).mtimeMs > 2000);
    for (const fault of [{ status: 'R' }, { isDown: true }]) {
      Object.assign(responder, fault);
      expect(await home.attempt('acme', ['-c'])).toMatchObject({ code: 1, stderr: expect.stringContaining(url) });
      expect(await stapled()).toContain('cert.pem: good');
    }
  });

  test('leftover settings warn, and do not block a renewal at a CA without a responder', async () => {
    const pebble = await startPebble();
    const home = await setUp(pebble, 'OCSP_FETCH=yes');
    expect((await home.must('acme', '-c', '--accept-terms')).stderr).toContain('OCSP_FETCH');
    expect((await home.must('acme', '-c', '-x', '--ocsp')).stderr).toContain('OCSP_MUST_STAPLE');
    expect(await openssl('req', '-in', home.path('certs/a.test/cert.csr'), '-noout', '-text')).not.toContain(
      'status_request',
    );
    expect(await home.judge('a.test', pebble.rootFile)).toEqual(validFor('a.test'));
    expect(home.takeEvents()).not.toContain('deploy_ocsp');
  });
});
