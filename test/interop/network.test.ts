// How the built command reaches a CA: proxies, IP versions and trust.
import { connect, createServer } from 'node:net';
import { networkInterfaces } from 'node:os';
import { beforeAll, describe, expect, test } from 'vitest';
import { TestCa } from '../../src/testing/index.ts';
import { succeeded, withOwnEtc } from '../support/dehydrated.ts';
import {
  type DnsServer,
  installed,
  listen,
  makeTls,
  openssl,
  type ServeOptions,
  startDns,
  startProxy,
  startService,
  workspace,
} from '../support/index.ts';
import { cleanUpLater } from '../support/programs.ts';

let tls: Awaited<ReturnType<typeof makeTls>>;
let dns: DnsServer;
let secure: string;

/** As much of a CA as --display-terms needs. */
function startDirectory(options: ServeOptions, terms = 'the-terms') {
  const urls = { newNonce: 'https://ca.test/', newAccount: 'https://ca.test/', newOrder: 'https://ca.test/' };
  return startService(() => ({ body: { ...urls, meta: { termsOfService: terms } } }), options);
}

describe.skipIf(!installed('openssl'))('reaching a CA', () => {
  beforeAll(async () => {
    [tls, dns] = await Promise.all([makeTls(), startDns()]);
    secure = (await startDirectory({ tls })).url;
  });

  function terms(config: string, env: NodeJS.ProcessEnv = {}, ...flags: string[]) {
    return workspace({ config: `CA=${secure}\n${config}\n` }).acme(['-f', 'config', '--display-terms', ...flags], {
      env: { ACME_DNS_RESOLVERS: dns.hostPort, ...env },
    });
  }

  const reached = { code: 0, stdout: expect.stringContaining('the-terms'), stderr: '' };

  describe('trust', () => {
    const hashedName = async () => `${(await openssl('x509', '-in', tls.caFile, '-noout', '-hash')).trim()}.0`;

    test('an unknown root is refused, with advice', async () => {
      expect(await terms('')).toMatchObject({ code: 1, stderr: expect.stringContaining('ca_bundle') });
    });

    test.each(['SSL_CERT_FILE', 'CURL_CA_BUNDLE'])('%s counts, also when the config exports it', async (name) => {
      expect(await terms('', { [name]: tls.caFile })).toMatchObject(reached);
      expect(await terms(`export ${name}=${tls.caFile}`)).toMatchObject(reached);
    });

    test('SSL_CERT_DIR counts', async () => {
      const roots = workspace({ [await hashedName()]: tls.ca });
      expect(await terms('', { SSL_CERT_DIR: `${roots.path('none')}:${roots.folder}` })).toMatchObject(reached);
    });

    test("the system's bundle and folder count", async () => {
      for (const name of ['ca-certificates.crt', await hashedName()])
        expect(await terms('', withOwnEtc(workspace({ [`etc/ssl/certs/${name}`]: tls.ca })))).toMatchObject(reached);
    });

    test('-k in CURL_OPTS counts', async () => {
      expect(await terms('CURL_OPTS=-sk')).toMatchObject(reached);
    });
  });

  describe('proxies', () => {
    const trusting = (options = '') => `CURL_OPTS="--cacert ${tls.caFile} ${options}"`;

    test('https_proxy is used, unless no_proxy covers the host', async () => {
      const proxy = await startProxy();
      for (const no_proxy of ['example.org, 127.0.0.1', '127.0.0.0/8'])
        expect(await terms(trusting(), { https_proxy: proxy.url, no_proxy })).toMatchObject(reached);
      expect(proxy.log).toEqual([]);
      expect(await terms(trusting(), { https_proxy: proxy.url, no_proxy: '10.0.0.0/8' })).toMatchObject(reached);
      expect(proxy.log).toEqual([{ target: new URL(secure).host, status: 200 }]);
    });

    test('CURL_OPTS names one, with credentials that are never shown', async () => {
      const proxy = await startProxy({ auth: 'me:p@ss:w%rd' });
      const via = `-x 127.0.0.1:${proxy.port}`;
      expect(await terms(trusting(`${via} --proxy-user me:p@ss:w%rd`))).toMatchObject(reached);
      const { code, stdout, stderr } = await terms(trusting(`${via} -U me:mistaken`), {}, '--verbose');
      expect([code, stderr]).toEqual([2, expect.stringContaining('407')]);
      expect(stdout + stderr).not.toContain('mistaken');
    });

    test('SOCKS 5 works', async () => {
      const ports: number[] = [];
      const server = createServer((client) =>
        client.once('data', () => {
          client.write(Buffer.of(5, 0));
          client.once('data', (request) => {
            ports.push(request.readUInt16BE(request.length - 2));
            client.write(Buffer.of(5, 0, 0, 1, 0, 0, 0, 0, 0, 0));
            client.pipe(connect(ports[0], '127.0.0.1').on('error', () => client.destroy())).pipe(client);
          });
        }),
      );
      const { port } = await listen(server);
      const ca = secure.replace('127.0.0.1', 'localhost');
      expect(await terms(`CA=${ca}\n${trusting(`--socks5-hostname 127.0.0.1:${port}`)}`)).toMatchObject(reached);
      expect(ports).toEqual([Number(new URL(secure).port)]);
      const untrusting = await terms(`CA=${ca}`, { all_proxy: `socks5://127.0.0.1:${port}` });
      expect(untrusting).toMatchObject({ code: 1, stderr: expect.stringContaining('ca_bundle') });
    });

    test('a whole renewal goes through the proxy of the one certificate that has it', async () => {
      const [ca, proxy] = await Promise.all([TestCa.start({ tls: true, skipValidation: true }), startProxy()]);
      cleanUpLater(() => ca.stop());
      const home = workspace({ 'domains.txt': 'a.test\nb.test\n', 'root.pem': ca.rootCertificate });
      home.config({
        ...{
          ca: ca.directoryUrl,
          ca_bundle: 'root.pem',
          dns: dns.settings,
          wellknown: home.mkdir('www'),
          concurrency: 1,
        },
        certificates: { 'b.test': { proxy: proxy.url } },
      });
      succeeded(await home.acme(['-c', '--accept-terms']));
      expect([ca.accounts.length, ca.certificates.length]).toEqual([1, 2]);
      expect(proxy.log).toContainEqual({ target: new URL(ca.directoryUrl).host, status: 200 });
    });
  });

  const hasIpv6 = Object.values(networkInterfaces()).some((list) => list?.some(({ address }) => address === '::1'));

  test.skipIf(!hasIpv6)('-4, -6 and IP_VERSION choose among the addresses of a name', async () => {
    const { port } = await startDirectory({}, 'over-4');
    await startDirectory({ host: '::1', port }, 'over-6');
    // Not every machine gives localhost both addresses.
    const home = workspace({
      'hosts.cjs': `require('node:dns').lookup = (name, { family, all }, done) => {
  const found = [{ address: '127.0.0.1', family: 4 }, { address: '::1', family: 6 }].filter((a) => !family || a.family === family);
  process.nextTick(() => (all ? done(null, found) : done(null, found[0].address, found[0].family)));
};`,
    });
    const via = async (config: string, ...flags: string[]) =>
      (
        await terms(
          `CA=http://localhost:${port}\n${config}`,
          { NODE_OPTIONS: `-r ${home.path('hosts.cjs')}` },
          ...flags,
        )
      ).stdout;
    expect(await via('', '-6')).toContain('over-6');
    expect(await via('IP_VERSION=6')).toContain('over-6');
    expect(await via('IP_VERSION=6', '--ipv4')).toContain('over-4');
  });
});
