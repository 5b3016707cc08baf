// The test CA is worth something only if clients that know nothing of it get along with it.
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { createServer } from 'node:http';
import { basename, join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { TestCa } from '../../src/testing/index.ts';
import { cleanUpLater, freePort, installed, outputOf, run, tempFolder } from '../support/programs.ts';

const HMAC_KEY = Buffer.alloc(32, 7).toString('base64url');

async function setUp(options) {
  const ca = await TestCa.start({ tls: true, retryAfter: 1, ...options });
  cleanUpLater(() => ca.stop());
  const folder = tempFolder();
  const root = join(folder, 'root.pem');
  writeFileSync(root, ca.rootCertificate);
  const verify = (chain, name) =>
    outputOf('openssl', [
      'verify',
      '-x509_strict',
      '-purpose',
      'sslserver',
      '-verify_hostname',
      name,
      '-CAfile',
      root,
      '-untrusted',
      chain,
      chain,
    ]);
  return { ca, folder, root, verify };
}

const solved = (ca) =>
  ca.authorizations.flatMap(({ challenges }) =>
    challenges.filter(({ status }) => status === 'valid').map(({ type }) => type),
  );

describe.skipIf(!installed('dehydrated', 'openssl'))('dehydrated', () => {
  async function setUpDehydrated(served?: string) {
    const wellknown = tempFolder();
    const server = createServer(async ({ url = '' }, response) => {
      response.end(await readFile(join(served ?? wellknown, basename(url))).catch(() => 'nothing here'));
    });
    await once(server.listen(0, '127.0.0.1'), 'listening');
    cleanUpLater(() => server.close());
    const { ca, folder, root, verify } = await setUp({ httpPort: server.address().port });
    const config = join(folder, 'config');
    const settings = {
      CA: ca.directoryUrl,
      BASEDIR: folder,
      WELLKNOWN: wellknown,
      CURL_OPTS: `--cacert ${root}`,
      KEYSIZE: 2048,
    };
    writeFileSync(
      config,
      Object.entries(settings)
        .map(([name, value]) => `${name}="${value}"\n`)
        .join(''),
    );
    writeFileSync(join(folder, 'domains.txt'), 'example.test www.example.test\n');
    await outputOf('dehydrated', ['-f', config, '--register', '--accept-terms']);
    return { ca, folder, config, verify };
  }

  it('gets a certificate by http-01 and revokes it', async () => {
    const { ca, folder, config, verify } = await setUpDehydrated();
    await outputOf('dehydrated', ['-f', config, '--cron']);
    expect(await verify(join(folder, 'certs/example.test/fullchain.pem'), 'www.example.test')).toContain(': OK');
    expect(solved(ca)).toEqual(['http-01', 'http-01']);

    await outputOf('dehydrated', ['-f', config, '--revoke', join(folder, 'certs/example.test/cert.pem')]);
    expect(ca.certificates).toMatchObject([{ status: 'revoked' }]);
  });

  it('gets none when the web server shows another folder', async () => {
    const { ca, config } = await setUpDehydrated(tempFolder());
    const { code, stdout, stderr } = await run('dehydrated', ['-f', config, '--cron']);
    expect(code).toBe(1);
    expect(stdout + stderr).toContain('incorrectResponse');
    expect(ca.certificates).toEqual([]);
  });
});

describe.skipIf(!installed('lego', 'openssl'))('lego', () => {
  it.each([
    { type: 'http-01', flag: 'http', keyType: 'ec256', bound: false },
    { type: 'tls-alpn-01', flag: 'tls', keyType: 'ec384', bound: false },
    { type: 'http-01', flag: 'http', keyType: 'rsa2048', bound: true },
  ])(
    'gets a certificate by $type with $keyType keys (external account: $bound)',
    async ({ type, flag, keyType, bound }) => {
      const port = await freePort();
      const { ca, folder, root, verify } = await setUp({
        [`${flag}Port`]: port,
        externalAccounts: bound ? { customer: HMAC_KEY } : undefined,
      });
      const args = [
        ...['--server', ca.directoryUrl, '--path', folder, '--email', 'me@example.test', '--accept-tos'],
        ...['--key-type', keyType, '--domains', 'example.test', `--${flag}`, `--${flag}.port`, `127.0.0.1:${port}`],
        ...(bound ? ['--eab', '--kid', 'customer', '--hmac', HMAC_KEY] : []),
      ];
      await outputOf('lego', [...args, 'run'], { cwd: folder, env: { LEGO_CA_CERTIFICATES: root } });

      const chain = join(folder, 'certificates/example.test.crt');
      expect(await verify(chain, 'example.test')).toContain(': OK');
      expect(readFileSync(chain, 'utf8')).toBe(ca.certificates[0].fullchain);
      expect(solved(ca)).toEqual([type]);
      expect(ca.accounts[0].externalAccount).toBe(bound ? 'customer' : undefined);
    },
  );
});
