// CA=letsencrypt-test node obtain.js example.org www.example.org
import { once } from 'node:events';
import { writeFile } from 'node:fs/promises';
import { createServer } from 'node:http';
import { AcmeClient, AcmeError, type Solver } from 'rehydrated';

const { CA = '', HOST, PORT = '80' } = process.env;

const answers = new Map<string, string>();
const solver: Solver = {
  type: 'http-01',
  present: ({ token, value }) => void answers.set(`/.well-known/acme-challenge/${token}`, value),
  cleanUp: ({ token }) => void answers.delete(`/.well-known/acme-challenge/${token}`),
};
const server = createServer(({ url = '' }, response) => response.end(answers.get(url)));
await once(server.listen(Number(PORT), HOST), 'listening');

const client = new AcmeClient({ ca: CA, acceptTerms: true });
try {
  const names = process.argv.slice(2);
  const { key, fullchain } = await client.obtainCertificate({ names, solver, signal: AbortSignal.timeout(120_000) });
  await writeFile('privkey.pem', key, { mode: 0o600 });
  await writeFile('fullchain.pem', fullchain);
} catch (error) {
  if (!(error instanceof AcmeError)) throw error;
  console.error(`${error.code}: ${error.message}`);
  process.exitCode = 1;
} finally {
  server.close();
  await client.close();
}
