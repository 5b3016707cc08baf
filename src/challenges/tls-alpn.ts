// tls-alpn-01 (RFC 8737).
import { promises as fs } from 'node:fs';
import type { Socket } from 'node:net';
import { join } from 'node:path';
import { createSecureContext, createServer, type SecureContext } from 'node:tls';
import type { Proof, Solver } from '../acme/solver.ts';
import { DAY } from '../base/time.ts';
import * as der from '../pki/der.ts';
import { generateKey, readKey } from '../pki/keys.ts';
import { isIp, reverseName } from '../pki/names.ts';
import { signCertificate } from '../pki/sign.ts';
import { commonNameFor, extension } from '../pki/x509.ts';

const ACME_IDENTIFIER = '1.3.6.1.5.5.7.1.31';

/** One name has one certificate at a time. */
const slot = ({ domain }: Proof): string => `tls-alpn-01 ${domain}`;

const serverName = ({ domain }: Proof): string => (isIp(domain) ? reverseName(domain) : domain);

/** §3 */
async function challengeCertificate({ domain, value }: Proof): Promise<{ key: string; cert: string }> {
  const key = await generateKey('prime256v1');
  const cert = signCertificate({
    key: readKey(key),
    subject: { commonName: commonNameFor([domain]) ?? 'ACME challenge' },
    names: [domain],
    notBefore: Date.now() - DAY,
    notAfter: Date.now() + DAY,
    extensions: [extension(ACME_IDENTIFIER, der.octets(Buffer.from(value, 'hex')), true)],
  });
  return { key, cert };
}

/** Leaves the certificates where an outside responder looks them up by SNI. */
export function alpnFileSolver(folder: string): Solver {
  const fileFor = (proof: Proof, kind: 'key' | 'crt'): string => join(folder, `${serverName(proof)}.${kind}.pem`);
  const write = (file: string, pem: string): Promise<void> =>
    fs.writeFile(file, pem, { mode: 0o600 }).then(() => fs.chmod(file, 0o640));
  return {
    type: 'tls-alpn-01',
    slot,
    async present(proof) {
      const { key, cert } = await challengeCertificate(proof);
      if (await fs.mkdir(folder, { recursive: true })) await fs.chmod(folder, 0o750);
      await write(fileFor(proof, 'key'), key);
      await write(fileFor(proof, 'crt'), cert);
    },
    async cleanUp(proof) {
      await fs.rm(fileFor(proof, 'key'), { force: true });
      await fs.rm(fileFor(proof, 'crt'), { force: true });
    },
  };
}

/** Answers the handshake itself, on connections that a listener hands it. */
export function alpnResponder(): { solver: Solver; accept(socket: Socket): void } {
  const contexts = new Map<string, SecureContext>();
  const server = createServer(
    { ALPNProtocols: ['acme-tls/1'], SNICallback: (name, done) => done(null, contexts.get(name.toLowerCase())) },
    (socket) => socket.on('error', () => {}).end(),
  );
  return {
    accept: (socket) => server.emit('connection', socket),
    solver: {
      type: 'tls-alpn-01',
      slot,
      async present(proof) {
        contexts.set(serverName(proof), createSecureContext(await challengeCertificate(proof)));
      },
      cleanUp(proof) {
        contexts.delete(serverName(proof));
      },
    },
  };
}
