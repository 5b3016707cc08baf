// Which key a certificate gets, and its signing request.
import { attempt } from '../../base/errors.ts';
import { type Csr, createCsr } from '../../pki/csr.ts';
import { keyType } from '../../pki/key-type.ts';
import { generateKey, isKeyFor, keyTypeOf, publicKeyOf, readKey } from '../../pki/keys.ts';
import type { CertificateFolder } from '../../store/host.ts';
import type { StoredCertificate } from '../../store/store.ts';
import type { CertificateSpec, KeySettings } from '../settings.ts';

type KeyChoice = Pick<CertificateSpec<KeySettings>, 'settings' | 'explicitKeyType'>;

export function newKey({ keyAlgo, keySize }: KeySettings): Promise<string> {
  return generateKey(keyType(keyAlgo, keySize));
}

export function csrFor(names: readonly string[], key: string, settings: KeySettings, mustStaple = false): Csr {
  const { country, state, locality, organization, organizationalUnit } = settings;
  const subject = { country, state, locality, organization, organizationalUnit };
  return createCsr(readKey(key), names, { subject, mustStaple });
}

/** The key for the next certificate: the live one if it is to be kept, the rollover key, or a new one. */
export async function nextKey(choice: KeyChoice, folder: CertificateFolder, typeChanged: boolean): Promise<string> {
  const { keyRenew, keyRollover } = choice.settings;
  const live = usableKey(folder, 'privkey.pem');
  if (!keyRenew && live && !typeChanged) return live;
  const ready = keyRenew && keyRollover ? usableKey(folder, 'privkey.roll.pem') : undefined;
  return ready && ready !== live && isOfWantedType(ready, choice) ? ready : newKey(choice.settings);
}

/** Makes a new rollover key once the last has gone live. With `key_rollover` off, it removes the key. */
export async function refreshRolloverKey(choice: KeyChoice, certificate: StoredCertificate): Promise<void> {
  const { keyRenew, keyRollover } = choice.settings;
  const { folder } = certificate;
  if (!keyRollover) return folder.read('privkey.roll.pem') && certificate.saveRolloverKey(undefined);
  const [live, ready] = [usableKey(folder, 'privkey.pem'), usableKey(folder, 'privkey.roll.pem')];
  if (!keyRenew || !live) return;
  const isSpent = !ready || isKeyFor(ready, publicKeyOf(readKey(live))) || !isOfWantedType(ready, choice);
  if (isSpent) await certificate.saveRolloverKey(await newKey(choice.settings));
}

export function usableKey(folder: CertificateFolder, name: 'privkey.pem' | 'privkey.roll.pem'): string | undefined {
  const pem = folder.read(name)?.toString();
  return pem !== undefined && attempt(() => readKey(pem)) ? pem : undefined;
}

function isOfWantedType(pem: string, { explicitKeyType }: KeyChoice): boolean {
  return !explicitKeyType || keyTypeOf(readKey(pem)) === explicitKeyType;
}
