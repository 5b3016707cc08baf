import { type KeyObject, randomBytes } from 'node:crypto';
import { generateKey, readKey } from '../pki/keys.ts';
import { type Issuer, signCertificate } from '../pki/sign.ts';
import { commonNameFor } from '../pki/x509.ts';

/** Wide enough for a test to set the clock decades either way. */
const ALWAYS = { notBefore: Date.UTC(1970, 0, 2), notAfter: Date.UTC(2200, 0) };

export interface Leaf {
  names: readonly string[];
  key: KeyObject;
  notBefore: number;
  notAfter: number;
}

/** A root and an intermediate whose keys live only in memory. */
export interface Authority {
  root: string;
  /** Returns the leaf and the intermediate, as PEM. */
  sign(leaf: Leaf): string;
}

export async function createAuthority(): Promise<Authority> {
  // Verifiers look issuers up by name, so two CAs in one test must not share one.
  const tag = randomBytes(3).toString('hex');
  const createIssuer = async (role: string): Promise<Issuer> => ({
    subject: { commonName: `rehydrated test ${role} ${tag}` },
    key: readKey(await generateKey('prime256v1')),
  });
  const [root, intermediate] = await Promise.all([createIssuer('root'), createIssuer('intermediate')]);
  const issuers = signCertificate({ ...intermediate, ...ALWAYS }, root);
  return {
    root: signCertificate({ ...root, ...ALWAYS }),
    sign: (leaf) =>
      signCertificate({ ...leaf, subject: { commonName: commonNameFor(leaf.names) } }, intermediate) + issuers,
  };
}

/** For the CA's own HTTPS. */
export async function serverCredentials(authority: Authority): Promise<{ key: string; cert: string }> {
  const key = await generateKey('prime256v1');
  return { key, cert: authority.sign({ names: ['localhost', '127.0.0.1'], key: readKey(key), ...ALWAYS }) };
}
