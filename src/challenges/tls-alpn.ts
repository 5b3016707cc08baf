// tls-alpn-01 (RFC 8737).
import { promises as fs } from 'node:fs';
import type { Socket } from 'node:net';
import { join } from 'node:path';
import { createSecureContext, createServer, type SecureContext } from 'node:tls';
import type { Proof, Solver } from '../acme/solver.ts';
import { makeFolder } from '../base/fs/disk.ts';
import { privateIn } from '../base/fs/owner.ts';
import { DAY } from '../base/time.ts';
import * as der from '../pki/der.ts';
import { generateKey, readKey } from '../pki/keys.ts';
import { isIp, reverseName } from '../pki/names.ts';
import { signCertificate } from '../pki/sign.ts';
import { commonNameFor, extension } from '../pki/x509.ts';
import type { Notes } from '../store/store.ts';
import { findPublished, type Published } from './open-challenges.ts';

const ACME_IDENTIFIER = '1.3.6.1.5.5.7.1.31';

/** One name has one certificate at a time. */
const slot = ({ domain }: Proof): string => `tls-alpn-01 ${domain}`;

const serverName = (domain: string): string => (isIp(domain) ? reverseName(domain) : domain);

/** `folder` is where the certificate is left, if it is. Its key is in no note: each process makes its own. */
export function alpnNote({ domain, value }: Proof, folder?: string): { id: string; published: Published } {
  return { id: `tls-alpn-01 ${serverName(domain)}`, published: { kind: 'tls-alpn-01', domain, value, folder } };
}

/** §3 */
async function challengeCertificate({
  domain,
  value,
}: Pick<Proof, 'domain' | 'value'>): Promise<{ key: string; cert: string }> {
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

function fileFor(folder: string, domain: string, kind: 'key' | 'crt'): string {
  return join(folder, `${serverName(domain)}.${kind}.pem`);
}

export async function removeAlpnFiles(folder: string, domain: string): Promise<void> {
  for (const kind of ['key', 'crt'] as const) await fs.rm(fileFor(folder, domain, kind), { force: true });
}

/** Leaves the certificates where an outside responder looks them up by SNI. */
export function alpnFileSolver(folder: string): Solver {
  const write = (file: string, pem: string): Promise<void> =>
    fs.writeFile(file, pem, { mode: 0o600 }).then(() => fs.chmod(file, 0o640));
  return {
    type: 'tls-alpn-01',
    slot,
    async present(proof) {
      const { key, cert } = await challengeCertificate(proof);
      await makeFolder(folder, privateIn(folder), 0o750);
      await write(fileFor(folder, proof.domain, 'key'), key);
      await write(fileFor(folder, proof.domain, 'crt'), cert);
    },
    cleanUp: ({ domain }) => removeAlpnFiles(folder, domain),
  };
}

/** Answers the handshake itself, on connections that a listener hands it, also for other processes' challenges. */
export function alpnResponder(notes: Pick<Notes, 'get'>): { solver: Solver; accept(socket: Socket): void } {
  const contexts = new Map<string, SecureContext>();
  async function contextFor(name: string): Promise<SecureContext | undefined> {
    if (contexts.has(name) || !/^[a-z0-9._-]{1,253}$/.test(name)) return contexts.get(name);
    const published = await findPublished(notes, `tls-alpn-01 ${name}`);
    return published?.kind === 'tls-alpn-01' ? createSecureContext(await challengeCertificate(published)) : undefined;
  }
  const server = createServer(
    {
      ALPNProtocols: ['acme-tls/1'],
      SNICallback: (name, done) => contextFor(name.toLowerCase()).then((context) => done(null, context), done),
    },
    (socket) => socket.on('error', () => {}).end(),
  );
  return {
    accept: (socket) => server.emit('connection', socket),
    solver: {
      type: 'tls-alpn-01',
      slot,
      async present(proof) {
        contexts.set(serverName(proof.domain), createSecureContext(await challengeCertificate(proof)));
      },
      cleanUp(proof) {
        contexts.delete(serverName(proof.domain));
      },
    },
  };
}
