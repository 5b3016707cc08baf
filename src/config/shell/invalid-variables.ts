// dehydrated checks a value only where it uses it, so KEYSIZE=384 beside an EC key has never troubled its owner.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type { AcmeError } from '../../base/errors.ts';
import type { Target } from '../../renewal/settings.ts';
import { accountFolder } from '../../store/layout.ts';
import { LEGACY_KEY } from '../../store/legacy-account.ts';
import { type InvalidVariable, type Layer, layerOf } from '../layer.ts';
import type { SettingName } from '../table.ts';

/** What a command may do. */
export interface Use {
  /** Plan or order certificates. */
  certificates?: boolean;
  /** Use the account, and so register it if there is none. */
  account?: boolean;
  /** Use these settings in any case. */
  settings?: readonly SettingName[];
}

/** The invalid variables that no later layer overrides. */
export function invalidVariablesIn(layers: readonly Layer[]): [SettingName, InvalidVariable][] {
  return layers.flatMap((layer) => [...layer.invalidVariables].filter(([name]) => layerOf(name, layers) === layer));
}

export function errorsOfUsedVariables(resolved: Target & { layers: Layer[] }, use: Use): AcmeError[] {
  return invalidVariablesIn(resolved.layers).flatMap(([name, { error }]) => (isUsed(name, resolved, use) ? error : []));
}

function isUsed(
  name: SettingName,
  target: Target,
  { certificates = false, account = false, settings: used }: Use,
): boolean {
  const { settings } = target;
  const registers = (): boolean => used?.includes(name) || (account && !hasAccountKey(target));
  switch (name) {
    case 'contact':
    case 'eabKid':
    case 'eabHmacKey':
    case 'accountKeyAlgo':
      return registers();
    case 'accountKeySize':
      return settings.accountKeyAlgo === 'rsa' && registers();
    case 'keyAlgo':
    case 'renewDays':
    case 'preferredChain':
      return certificates;
    case 'keySize':
      return certificates && settings.keyAlgo === 'rsa';
    case 'ocspDays':
      return certificates && settings.ocspFetch;
    case 'wellknown':
      return settings.challenge === 'http-01';
    default:
      return true;
  }
}

function hasAccountKey({ settings, ca }: Target): boolean {
  const { accountKey, accountsDir, account, oldCa, baseDir } = settings;
  const stored = [ca.directoryUrl, oldCa ?? []].flat().map((url) => accountFolder(accountsDir, url, account));
  const keys = [...stored.map((folder) => join(folder, 'account_key.pem')), join(baseDir, LEGACY_KEY)];
  return (accountKey ? [accountKey] : keys).some((file) => existsSync(file));
}
