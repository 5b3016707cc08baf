// What the library's tests share.
import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { type ConnectionOptions, connect } from 'node:tls';
import { AcmeClient } from '../../src/index.ts';
import { TestCa, type TestCaOptions } from '../../src/testing/index.ts';
import { judge } from './openssl.ts';
import { cleanUpLater } from './programs.ts';
import { workspace } from './workspace.ts';

export async function startTestCa(options?: TestCaOptions): Promise<TestCa> {
  const ca = await TestCa.start(options);
  cleanUpLater(() => ca.stop());
  return ca;
}

export function clientFor(options: ConstructorParameters<typeof AcmeClient>[0]): AcmeClient {
  const client = new AcmeClient(options);
  cleanUpLater(() => client.close());
  return client;
}

/** For a CA that skips validation. */
export const IDLE_SOLVER = { type: 'http-01', present() {}, cleanUp() {} };

/** What openssl makes of a key and a full chain; compare it with `validFor(...names)`. */
export function judgePems({ key, fullchain }: { key: string; fullchain: string }, root: string) {
  const home = workspace({ 'privkey.pem': key, 'cert.pem': fullchain, 'chain.pem': fullchain, 'root.pem': root });
  return judge(home.folder, home.path('root.pem'));
}

export const serialIn = (pem: string): string => new X509Certificate(pem).serialNumber;

/** The certificate that a server on loopback shows. Without a name, the client sends no SNI. */
export async function shownBy(port: number, servername?: string, options: ConnectionOptions = {}) {
  const socket = connect({ host: '127.0.0.1', port, servername, rejectUnauthorized: false, ...options });
  try {
    await once(socket, 'secureConnect');
    const { subjectaltname = '', serialNumber } = socket.getPeerCertificate();
    return { names: subjectaltname.replaceAll('DNS:', ''), serial: serialNumber, trusted: socket.authorized };
  } finally {
    socket.destroy();
  }
}

/** A promise that the test settles, to hold the code under test at one point. */
export function gate() {
  let open = () => {};
  const opened = new Promise<void>((resolve) => {
    open = resolve;
  });
  return { opened, open };
}
