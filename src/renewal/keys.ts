import { attempt } from '../base/errors.ts';
import { type Csr, createCsr } from '../pki/csr.ts';
import { keyType } from '../pki/key-type.ts';
import { generateKey, isKeyFor, keyTypeOf, publicKeyOf, readKey } from '../pki/keys.ts';
import type { CertificateSpec, Settings } from './settings.ts';
import type { Task } from './task.ts';

export function newKey({ keyAlgo, keySize }: Settings): Promise<string> {
  return generateKey(keyType(keyAlgo, keySize));
}

export function csrFor({ names, settings }: CertificateSpec, key: string, mustStaple: boolean): Csr {
  const { country, state, locality, organization, organizationalUnit } = settings;
  const subject = { country, state, locality, organization, organizationalUnit };
  return createCsr(readKey(key), names, { subject, mustStaple });
}

/** The key for the next certificate: the live one if it is to be kept, the one kept ready, or a new one. */
export async function nextKey({ spec, store }: Task, typeChanged: boolean): Promise<string> {
  const { keyRenew, keyRollover } = spec.settings;
  const live = usable(store.read('privkey.pem'));
  if (!keyRenew && live && !typeChanged) return live;
  const ready = keyRenew && keyRollover ? usable(store.read('privkey.roll.pem')) : undefined;
  const fits = ready && ready !== live && (!spec.explicitKeyType || keyTypeOf(readKey(ready)) === spec.explicitKeyType);
  return fits ? ready : newKey(spec.settings);
}

/** Once the key kept ready has gone live, readies another; with rollover off, removes it. */
export async function refreshRolloverKey({ spec, store, sets }: Task): Promise<void> {
  const { keyRenew, keyRollover } = spec.settings;
  const [ready, live] = [store.read('privkey.roll.pem'), usable(store.read('privkey.pem'))];
  if (!keyRollover) {
    if (ready !== undefined) await sets.removeRolloverKey();
    return;
  }
  if (!keyRenew || !live) return;
  const next = usable(ready);
  const isSpent = !next || isKeyFor(next, publicKeyOf(readKey(live)));
  const isOutdated = next && spec.explicitKeyType && keyTypeOf(readKey(next)) !== spec.explicitKeyType;
  if (isSpent || isOutdated) await sets.writeRolloverKey(await newKey(spec.settings));
}

function usable(pem: string | undefined): string | undefined {
  return pem !== undefined && attempt(() => readKey(pem)) ? pem : undefined;
}
