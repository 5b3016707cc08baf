// Makes a set of files live: a certificate that the CA has issued, or a placeholder.
import type { Context } from '../base/context.ts';
import { DAY, HOUR } from '../base/time.ts';
import type { Hooks } from '../hooks/hooks.ts';
import { PLACEHOLDER_NAME } from '../pki/certificate.ts';
import { readKey } from '../pki/keys.ts';
import { signCertificate } from '../pki/sign.ts';
import type { CertificateFolder } from '../store/host.ts';
import type { Lease } from '../store/store.ts';
import { issued } from '../store/transitions.ts';
import { certificateEvent } from './deploy/events.ts';
import { formatFiles, formatsFingerprint } from './deploy/formats.ts';
import { newKey, usableKey } from './issue/keys.ts';
import type { Ordering } from './issue/order.ts';
import type { CertificateSpec, FormatSettings, KeySettings, OrderSettings } from './settings.ts';

/** The function that stores an issued certificate beside its key, shows it to `sync_cert`, and makes it live. */
export function publisher(
  spec: CertificateSpec<FormatSettings & OrderSettings>,
  { paths }: CertificateFolder,
  lease: Lease,
  hooks: Hooks,
  context: Context,
): Ordering['publish'] {
  return async (timestamp, key, { certificate: leaf, issuers, facts }) => {
    const fullchain = leaf + issuers;
    const extras = await formatFiles(spec, key, fullchain, context);
    await lease.stage(timestamp, { 'cert.pem': leaf, 'chain.pem': issuers, 'fullchain.pem': fullchain, ...extras });
    const event = { ...certificateEvent(spec, paths, timestamp), csrFile: paths.stamped('cert.csr', timestamp) };
    await hooks.emit('syncCert', [event], context);
    const madeWith = { formats: formatsFingerprint(spec.settings), preferredChain: spec.settings.preferredChain };
    await lease.publish(timestamp, issued(facts.serial, madeWith));
  };
}

/** Gives a certificate that has no files a self-signed set, so that a server can start. Being self-signed makes it due. */
export async function writePlaceholder(
  spec: CertificateSpec<KeySettings & FormatSettings>,
  folder: CertificateFolder,
  context: Context,
): Promise<void> {
  const now = context.clock.now();
  // A key may be all that is left of a revoked certificate, and be pinned somewhere.
  const key = (spec.settings.keyRenew ? undefined : usableKey(folder, 'privkey.pem')) ?? (await newKey(spec.settings));
  const certificate = signCertificate({
    key: readKey(key),
    subject: { commonName: PLACEHOLDER_NAME },
    names: spec.names,
    notBefore: now - HOUR,
    notAfter: now + 30 * DAY,
  });
  // Servers refuse an empty chain file, and a self-signed certificate is its own issuer.
  const pems = { 'privkey.pem': key, 'cert.pem': certificate, 'chain.pem': certificate, 'fullchain.pem': certificate };
  await folder.replace({ ...pems, ...(await formatFiles(spec, key, certificate, context)) }, now);
}
