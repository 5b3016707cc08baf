// A copy's path may be one that another client writes too, as certbot's live/ is after an import.
import type { Context } from '../../../base/context.ts';
import { attempt } from '../../../base/errors.ts';
import type { CertificateFacts } from '../../../pki/certificate.ts';
import { splitChain } from '../../../pki/pem.ts';
import type { SetFile } from '../../../store/layout.ts';
import type { CertificateFolder } from '../../../store/store.ts';
import type { Copy } from '../../settings.ts';
import { contentOf } from './write.ts';

const HOLDS_CERTIFICATE: readonly SetFile[] = ['cert.pem', 'fullchain.pem', 'combined.pem'];
const PRIVATE_KEY = /-----BEGIN ([A-Z ]*PRIVATE KEY)-----.*?-----END \1-----/gs;

/** The first copy with a certificate that someone else got from a CA, for all our names, and that outdates ours. */
export async function findNewer(
  copies: readonly Copy[],
  folder: CertificateFolder,
  ours: CertificateFacts,
): Promise<Copy | undefined> {
  for (const copy of copies.filter(({ file }) => HOLDS_CERTIFICATE.includes(file))) {
    const [leaf] = splitChain(contentOf(copy.to)?.toString() ?? '');
    // One of our own can seem newer than its successor, since CAs backdate by different amounts.
    if (!leaf || folder.history('cert').some((text) => splitChain(text)[0] === leaf)) continue;
    const { factsOf, readCertificate } = await import('../../../pki/certificate.ts');
    const theirs = attempt(() => factsOf(readCertificate(leaf)));
    if (!theirs || theirs.selfSigned || !ours.names.every((name) => theirs.names.includes(name))) continue;
    if (theirs.notBefore > ours.notBefore && theirs.notAfter > ours.notAfter) return copy;
  }
  return undefined;
}

/** Before a copy is replaced, saves any private key in it that the certificate's folder does not have. */
export async function rescueKeys({ to }: Copy, folder: CertificateFolder, { clock, log }: Context): Promise<void> {
  const bare = (text: string): string => text.replace(/\s/g, '');
  for (const key of contentOf(to)?.toString().match(PRIVATE_KEY) ?? []) {
    if (folder.history('privkey').some((text) => bare(text).includes(bare(key)))) continue;
    const file = await folder.keepKey(`${key}\n`, clock.now());
    log.info(`kept the key that was in ${to} as ${file}`);
  }
}
