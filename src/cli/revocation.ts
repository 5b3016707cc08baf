// What `revoke` and `remove --revoke` share.
import { revokeCertificate } from '../acme/certificate.ts';
import { REVOCATION_REASONS, type RevocationReason } from '../acme/resources.ts';
import { about, type Context } from '../base/context.ts';
import { invalidInput } from '../base/errors.ts';
import { entryAt, readText } from '../base/fs/disk.ts';
import { readUserFile } from '../base/user-file.ts';
import { readCertificate } from '../pki/certificate.ts';
import { isKeyFor, readKey } from '../pki/keys.ts';
import { toPem } from '../pki/pem.ts';
import { fallbackOf } from '../renewal/issue/other-cas.ts';
import type { Services } from '../renewal/services.ts';
import type { Configuration, Target } from '../renewal/settings.ts';
import { Layout } from '../store/layout.ts';
import { openReader, openStore } from '../store/open.ts';

export type Reason = RevocationReason | undefined;

/** With many hosts, this one may be behind, or have served the certificate without a copy of it. */
export async function catchUp(alias: string, config: Configuration, context: Context): Promise<void> {
  if (!config.settings.store) return;
  const { settings } = config.certificates.find((spec) => spec.alias === alias) ?? config;
  const store = openStore(config.settings, { umask: config.umask });
  try {
    const isKnown = openReader(settings.certsDir).aliases().includes(alias) || (await store.readLive(alias));
    if (isKnown) await store.open(alias, settings, about(context, alias));
  } finally {
    await store.close();
  }
}

/** A certificate that was put there as a key and a full chain has no cert.pem until its first run. */
export function liveFileOf(alias: string, certsDir: string): string {
  const paths = new Layout(certsDir, alias);
  return paths.live(entryAt(paths.live('cert.pem')) ? 'cert.pem' : 'fullchain.pem');
}

/** Sets the file aside afterwards, with every copy of it in the store. */
export async function revokeFile(
  file: string,
  reason: Reason,
  config: Configuration,
  services: Pick<Services, 'context' | 'network' | 'store'>,
): Promise<void> {
  const { context } = services;
  const { certsDir } = config.settings;
  const certificate = readCertificate(readUserFile(file).text, file);
  const pem = toPem('CERTIFICATE', certificate.raw);
  const target = await issuerOf(openReader(certsDir).aliases(pem), config);
  const { connections, sessions } = await services.network();
  const given = config.settings.accountKey && readText(config.settings.accountKey);
  const signer =
    given && isKeyFor(given, certificate.publicKey) ? { key: readKey(given) } : await sessions.open(target);
  await revokeCertificate(await connections.transport(target), signer, certificate.raw, reason, context);
  context.log.done(`revoked the certificate with serial ${certificate.serialNumber}`);
  await services.store.revoked({ certificate: pem, isKeyCompromised: reason === 'keyCompromise', file }, context);
}

/** One of ours may have a CA or an account of its own, or have come from the fallback. */
async function issuerOf(aliases: string[], config: Configuration): Promise<Target> {
  const spec = config.certificates.find(({ alias }) => aliases.includes(alias));
  const [target, alias] = [spec ?? config, spec?.alias ?? aliases[0]];
  const fallback = fallbackOf<Target>(target, config.caProviders);
  if (!fallback || alias === undefined) return target;
  const { state } = await openReader(config.settings.certsDir).peek(alias);
  return state.live?.origin.ca === fallback.ca.directoryUrl ? fallback : target;
}

export function reasonNamed(text: string | undefined): Reason {
  if (text === undefined) return undefined;
  const names = Object.keys(REVOCATION_REASONS).filter((name): name is RevocationReason => name in REVOCATION_REASONS);
  const wanted = text.toLowerCase().replace(/[-_]/g, '');
  const reason = names.find((name) => name.toLowerCase() === wanted || String(REVOCATION_REASONS[name]) === wanted);
  if (reason) return reason;
  throw invalidInput(`--reason: "${text}" is not a revocation reason`, `Use ${names.join(', ')}.`);
}
