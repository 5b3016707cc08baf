import { generateKeyPairSync } from 'node:crypto';
import { TestCa, type TestCaOptions } from '../../src/testing/index.ts';
import { startDns } from './dns-server.ts';
import { cleanUpLater, freePort } from './programs.ts';
import { workspace } from './workspace.ts';

export const DAY = 86_400_000;

export async function startTestCa(options: TestCaOptions) {
  const ca = await TestCa.start(options);
  cleanUpLater(() => ca.stop());
  return ca;
}

/** A user's folder, set up to get a.test from the embedded CA through our own listener. */
export async function startSite(settings: object = {}, options: TestCaOptions = {}) {
  const [dns, httpPort] = [await startDns(), await freePort()];
  const ca = await startTestCa({ httpPort, dnsServer: dns.hostPort, ...options });
  const home = workspace({ 'domains.txt': 'a.test\n', 'root.pem': ca.rootCertificate });
  const base = { ca: ca.directoryUrl, accept_terms: true, listen: `127.0.0.1:${httpPort}`, dns: dns.settings };
  /** Writes the config again, with these changes. `undefined` takes a key out. */
  const configure = (changes: object = {}) => void home.config(base, settings, changes);
  configure();
  return {
    ca,
    dns,
    home,
    httpPort,
    configure,
    judge: (alias = 'a.test') => home.judge(alias, home.path('root.pem')),
    /** Puts a certificate in place as plain files. Its start and end are in days from now. */
    plant(name: string, start: number, end: number) {
      const { privateKey: key } = generateKeyPairSync('ec', { namedCurve: 'prime256v1' });
      const [notBefore, notAfter] = [start, end].map((days) => Date.now() + days * DAY);
      const { fullchain } = ca.createCertificate({ names: [name], key, notBefore, notAfter });
      const [cert, chain] = fullchain.split(/(?=-----BEGIN)/);
      home.write({
        [`certs/${name}/privkey.pem`]: key.export({ type: 'pkcs8', format: 'pem' }),
        [`certs/${name}/cert.pem`]: cert,
        [`certs/${name}/chain.pem`]: chain,
        [`certs/${name}/fullchain.pem`]: fullchain,
      });
    },
  };
}

/** For `expect(result).toMatchObject(CLEAN)`, which shows what went wrong. */
export const CLEAN = { code: 0, stderr: '' };
