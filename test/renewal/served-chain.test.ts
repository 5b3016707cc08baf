// Servers order and trim a chain in their own ways. Only one that clients cannot complete is a fault.
import { beforeAll, expect, test, vi } from 'vitest';
import { expectedIn, look } from '../../src/renewal/deploy/served/look.ts';
import { Layout } from '../../src/store/layout.ts';
import { outputOf, workspace } from '../support/index.ts';
import { startTlsService } from '../support/tls-service.ts';

/** The live chain is leaf, lower, upper, and then the new root as the old one has cross-signed it. */
const SIGN = `set -e
sign() {
  [ -e $2.key ] || openssl ecparam -genkey -name prime256v1 -out $2.key
  openssl req -x509 -key $2.key -subj /CN=$2 -out $1.pem \${3:+-CA $3.pem -CAkey $3.key} \${4:+-addext $4}
}
sign old old; sign root root; sign crossed root old; sign upper upper root; sign lower lower upper
sign leaf leaf lower subjectAltName=DNS:a.test
mkdir -p certs/a.test; cat leaf.pem lower.pem upper.pem crossed.pem > certs/a.test/fullchain.pem`;

let home: ReturnType<typeof workspace>;

beforeAll(async () => {
  home = workspace();
  await outputOf('sh', ['-c', SIGN], { cwd: home.folder });
  vi.stubEnv('SSL_CERT_FILE', home.path('root.pem'));
});

test.each([
  ['lower upper crossed', 'live'],
  ['crossed upper lower', 'live'],
  ['lower upper root', 'live'],
  ['lower upper', 'live'],
  ['lower', 'no-chain'],
  ['upper crossed', 'no-chain'],
])('a leaf that comes with "%s" is %s', async (issuers, finding) => {
  const service = await startTlsService();
  const cert = ['leaf', ...issuers.split(' ')].map((name) => home.read(`${name}.pem`)).join('');
  service.load({ key: home.read('leaf.key'), cert });
  const expected = expectedIn(new Layout(home.path('certs'), 'a.test'));
  expect((await look({ host: '127.0.0.1', port: service.port }, expected, undefined)).finding).toBe(finding);
});
