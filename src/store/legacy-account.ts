// dehydrated's first versions kept their one account beside the config, and set-up scripts still put a key there.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { move } from '../base/fs/move.ts';
import { ownerToKeep } from '../base/fs/owner.ts';

export const LEGACY_KEY = 'private_key.pem';

/** Moves it into an account's folder that has no key, as dehydrated does. Returns where the key is now, if it did. */
export async function adoptLegacyAccount(baseDir: string, folder: string): Promise<string | undefined> {
  const [key, info] = [join(folder, 'account_key.pem'), join(folder, 'registration_info.json')];
  const [oldKey, oldInfo] = [join(baseDir, LEGACY_KEY), join(baseDir, 'private_key.json')];
  if (!existsSync(oldKey) || existsSync(key)) return undefined;
  await move(oldKey, key, ownerToKeep(baseDir));
  if (existsSync(oldInfo) && !existsSync(info)) await move(oldInfo, info, ownerToKeep(baseDir));
  return key;
}
