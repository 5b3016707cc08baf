// What is already at a copy's path. Another client may write there too, as certbot does after an import.
import { extname } from 'node:path';
import { checksumOf } from '../../../base/checksum.ts';
import type { Context } from '../../../base/context.ts';
import { attempt } from '../../../base/errors.ts';
import type { CertificateFacts } from '../../../pki/certificate.ts';
import { splitChain } from '../../../pki/pem.ts';
import { isFromCa, type State } from '../../../store/state.ts';
import type { StoredCertificate } from '../../../store/store.ts';
import type { CertificateSpec, Copy } from '../../settings.ts';

const PRIVATE_KEY = /-----BEGIN ([A-Z0-9 ]*PRIVATE KEY)-----.*?-----END \1-----/gs;
const PUBLIC_BLOCK =
  /-----BEGIN ([A-Z0-9 ]*(?:CERTIFICATE|REQUEST|PARAMETERS|PUBLIC KEY))-----[\w+/=\s]*-----END \1-----/g;
/** In bytes. The shortest key that a certificate can have is the bare secret of a 256-bit curve. */
const SHORTEST_KEY = 32;

/** What lies at a copy's place, on this machine or another. */
export interface Existing extends Pick<Copy, 'file' | 'to'> {
  content: Buffer | undefined;
}

export type CaChoice = Pick<CertificateSpec, 'ca' | 'isTrial'>;

/** Whether the run only tries something out. Its certificate must not take the place of one that is in service. */
export function isTrialRun(choice: CaChoice): boolean {
  return Boolean(choice.isTrial || choice.ca.isStaging);
}

/**
 * What is wrong with a live certificate that awaits its replacement. Deploys go on while orders fail, so after a change
 * from the staging CA to the real one they would hand out the staging certificate.
 */
function flawOf({ live, inspection }: State, { ca }: CaChoice, now: number): string | undefined {
  if (!live || !inspection) return undefined;
  if (inspection.facts.selfSigned) return 'only a placeholder';
  if (inspection.facts.notAfter < now) return 'expired';
  return isFromCa(live.origin, ca.directoryUrl) ? undefined : 'not from the configured CA';
}

/** What the live certificate is, if it must not go where we cannot see what it would replace. */
export function reasonToWithhold(state: State, choice: CaChoice, now: number): string | undefined {
  return isTrialRun(choice) ? 'only a trial' : flawOf(state, choice, now);
}

/** Why the copies must be left as they are, if they must. A key and its certificate go together, so it is all or none. */
export async function reasonToLeave(
  copies: readonly Existing[],
  choice: CaChoice,
  certificate: StoredCertificate,
  ours: CertificateFacts,
  now: number,
): Promise<string | undefined> {
  const { factsOf, readCertificate } = await import('../../../pki/certificate.ts');
  const read = (pem: string): CertificateFacts[] => attempt(() => [factsOf(readCertificate(pem))]) ?? [];
  const chainAt = ({ content }: Existing): string[] => splitChain(content?.toString() ?? '');
  // A CA signs with several intermediates, but its chains meet at a root.
  const signers = (chain: string[]): string[] =>
    chain.flatMap(read).map(({ renewalId, issuer }) => renewalId?.split('.')[0] ?? issuer);
  const ourSigners = signers(splitChain(certificate.folder.read('fullchain.pem')?.toString() ?? ''));
  const isFromOurCa = signers(copies.flatMap(chainAt)).some((signer) => ourSigners.includes(signer));

  const leaves = copies
    .filter(({ file }) => file !== 'chain.pem')
    .flatMap((copy) =>
      chainAt(copy)
        .slice(0, 1)
        .map((pem) => ({ ...copy, pem })),
    );
  const history = certificate.folder.history('cert').map((text) => splitChain(text)[0]);
  const flaw = flawOf(certificate.state, choice, now);
  const inService = (to: string): string =>
    flaw
      ? `${to} is in service and our certificate is ${flaw}, so no copy is made until it is renewed`
      : `${to} is in service, so this trial makes no copy. If it is no trial, move that file away.`;
  for (const { to, pem } of leaves) {
    const [theirs] = read(pem);
    if (!theirs || theirs.selfSigned) continue;
    // One of our own can seem newer than its successor, since CAs backdate by different amounts.
    const isOurs = history.includes(pem);
    const isNewer = theirs.notBefore > ours.notBefore && theirs.notAfter > ours.notAfter;
    if (isFromOurCa && !isOurs && isNewer && ours.names.every((name) => theirs.names.includes(name)))
      return `${to} holds a newer certificate than ours, so no copy is made until our next renewal. If another client still renews it, stop one of the two.`;
    if (theirs.notAfter < now || theirs.issuer.startsWith('(STAGING)')) continue;
    if (isFromOurCa && ours.notAfter >= now) continue;
    // A cron line may name its CA and folder for good. Then it takes over before the other certificate runs out.
    const hasTime = theirs.notAfter - now > (theirs.notAfter - theirs.notBefore) / 6;
    if (flaw || choice.ca.isStaging || (choice.isTrial && !isOurs && hasTime)) return inService(to);
  }
  const isWithheld = leaves.length === 0 && reasonToWithhold(certificate.state, choice, now);
  const unread = isWithheld && copies.find((copy) => unknownKeys(copy, certificate).length > 0);
  return unread ? inService(unread.to) : undefined;
}

/** Before a copy is replaced, saves whatever in it may be a key that the certificate's folder does not have. */
export async function rescueKeys(
  copy: Existing,
  certificate: StoredCertificate,
  { clock, log }: Context,
): Promise<void> {
  const saved = certificate.folder.history('privkey');
  for (const key of unknownKeys(copy, certificate)) {
    if (saved.includes(key.toString())) continue;
    const extension = typeof key === 'string' ? '.pem' : extname(copy.to) || '.bin';
    const file = await certificate.folder.keepKey(key, clock.now(), extension);
    log.info(`kept ${typeof key === 'string' ? 'the key that was in' : 'what was in'} ${copy.to} as ${file}`);
  }
}

/**
 * Each PEM key, or else the whole file. Keys come in too many forms to recognise (PKCS#12, DER, JKS, JWK, PuTTY), so
 * whatever is not plainly public is taken for one.
 */
function unknownKeys({ content }: Existing, { folder, state }: StoredCertificate): (string | Buffer)[] {
  if (!content || state.copies?.some(({ checksum }) => checksum === checksumOfCopy(content))) return [];
  if (folder.read('keystore.p12')?.equals(content)) return [];
  const text = content.toString('latin1');
  const bare = (part: string): string => part.replace(/\s/g, '');
  const known = folder.history('privkey').map(bare);
  const keys = (text.match(PRIVATE_KEY) ?? []).filter((key) => !known.some((other) => other.includes(bare(key))));
  const rest = text.replace(PRIVATE_KEY, '').replace(PUBLIC_BLOCK, '').trim();
  return [
    ...keys.map((key) => `${key}\n`),
    ...(rest.length >= SHORTEST_KEY || content.length === SHORTEST_KEY ? [content] : []),
  ];
}

export function checksumOfCopy(content: Buffer | undefined): string {
  return checksumOf(content?.toString('latin1'));
}
