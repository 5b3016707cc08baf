// PKCS#12 (RFC 7292) with the algorithms OpenSSL 3 picks itself: PBES2 with AES-256, and a SHA-256 MAC.
// node-forge's own writer takes only RSA keys and always uses SHA-1.
import { createCipheriv, createHash, createHmac, type KeyObject, pbkdf2Sync, randomBytes } from 'node:crypto';
import * as der from './der.ts';
import { fromPem } from './pem.ts';

const ITERATIONS = 10_000;

const OID = {
  data: '1.2.840.113549.1.7.1',
  encryptedData: '1.2.840.113549.1.7.6',
  shroudedKeyBag: '1.2.840.113549.1.12.10.1.2',
  certBag: '1.2.840.113549.1.12.10.1.3',
  x509Certificate: '1.2.840.113549.1.9.22.1',
  friendlyName: '1.2.840.113549.1.9.20',
  localKeyId: '1.2.840.113549.1.9.21',
  pbes2: '1.2.840.113549.1.5.13',
  pbkdf2: '1.2.840.113549.1.5.12',
  hmacSha256: '1.2.840.113549.2.9',
  aes256Cbc: '2.16.840.1.101.3.4.1.42',
  sha256: '2.16.840.1.101.3.4.2.1',
};

export interface Keystore {
  key: KeyObject;
  fullchain: string;
  /** The entry's name: Java's key alias. */
  name: string;
  password: string;
}

export function createPkcs12({ key, fullchain, name, password }: Keystore): Buffer {
  // The same attributes on the key and the leaf are what pairs them.
  const pairing = der.set(
    ...[
      der.sequence(der.oid(OID.friendlyName), der.set(der.bmp(name))),
      der.sequence(der.oid(OID.localKeyId), der.set(der.octets(randomBytes(20)))),
    ].sort((a, b) => Buffer.compare(der.encode(a), der.encode(b))),
  );
  const certificateBags = fromPem('CERTIFICATE', fullchain).map((certificate, index) =>
    typed(OID.certBag, typed(OID.x509Certificate, der.octets(certificate)), ...(index === 0 ? [pairing] : [])),
  );
  const certificates = encrypt(der.encode(der.sequence(...certificateBags)), password);
  const shrouded = encrypt(key.export({ type: 'pkcs8', format: 'der' }), password);
  const keyBag = typed(OID.shroudedKeyBag, der.sequence(shrouded.algorithm, der.octets(shrouded.data)), pairing);
  const encryptedContent = der.sequence(der.oid(OID.data), certificates.algorithm, der.tagged(0, certificates.data));
  const safe = der.encode(
    der.sequence(
      typed(OID.encryptedData, der.sequence(der.integer(0), encryptedContent)),
      typed(OID.data, der.octets(der.encode(der.sequence(keyBag)))),
    ),
  );
  return der.encode(der.sequence(der.integer(3), typed(OID.data, der.octets(safe)), macData(safe, password)));
}

function typed(id: string, content: der.Der, ...attributes: der.Der[]): der.Der {
  return der.sequence(der.oid(id), der.tagged(0, [content]), ...attributes);
}

/** RFC 8018 §6.2. */
function encrypt(plain: Buffer, password: string): { algorithm: der.Der; data: Buffer } {
  const [salt, iv] = [randomBytes(16), randomBytes(16)];
  const cipher = createCipheriv('aes-256-cbc', pbkdf2Sync(password, salt, ITERATIONS, 32, 'sha256'), iv);
  const prf = der.sequence(der.oid(OID.hmacSha256), der.nothing());
  const derivation = der.sequence(der.oid(OID.pbkdf2), der.sequence(der.octets(salt), der.integer(ITERATIONS), prf));
  const scheme = der.sequence(der.oid(OID.aes256Cbc), der.octets(iv));
  return {
    algorithm: der.sequence(der.oid(OID.pbes2), der.sequence(derivation, scheme)),
    data: Buffer.concat([cipher.update(plain), cipher.final()]),
  };
}

function macData(content: Buffer, password: string): der.Der {
  const salt = randomBytes(16);
  const mac = createHmac('sha256', macKey(password, salt)).update(content).digest();
  const digestInfo = der.sequence(der.sequence(der.oid(OID.sha256), der.nothing()), der.octets(mac));
  return der.sequence(digestInfo, der.octets(salt), der.integer(ITERATIONS));
}

/** RFC 7292 appendix B.2. The key is one digest long, so only its first block is needed. */
function macKey(password: string, salt: Buffer): Buffer {
  const fillBlocks = (bytes: Buffer): Buffer => Buffer.alloc(Math.ceil(bytes.length / 64) * 64, bytes);
  const bmpPassword = Buffer.from(`${password}\0`, 'utf16le').swap16();
  let key: Buffer = Buffer.concat([Buffer.alloc(64, 3), fillBlocks(salt), fillBlocks(bmpPassword)]);
  for (let round = 0; round < ITERATIONS; round++) key = createHash('sha256').update(key).digest();
  return key;
}
