import { withoutCredentials } from '../../base/url.ts';
import { environmentName, SETTING_NAMES, TABLE } from '../../config/table.ts';
import { command } from '../../config/types.ts';
import { shownCommand } from '../../hooks/shell.ts';
import { accountStoreOf, lockFileOf } from '../../renewal/settings.ts';
import type { Invocation } from '../invocation.ts';
import { print } from '../streams.ts';

export async function run(invocation: Invocation): Promise<number> {
  const loaded = await invocation.read('settings');
  const config = invocation.accept(loaded);
  const { settings } = config;
  const account = accountStoreOf(config);
  const entries = SETTING_NAMES.filter((name) => !TABLE[name].secret).flatMap((name) => {
    const { variable, key, type } = TABLE[name];
    const text = loaded.invalidVariables.get(name) ?? (settings[name] === undefined ? '' : type.format(settings[name]));
    if (type === command && shownCommand(text) !== text) return [];
    // Scripts run with `set -u` expect dehydrated's variables to exist.
    return variable || text ? [[variable ?? environmentName(key), withoutCredentials(text)]] : [];
  });
  const variables: Record<string, string> = {
    ...Object.fromEntries(entries),
    CA: config.ca.directoryUrl,
    LOCKFILE: lockFileOf(settings) ?? '',
    ACCOUNT_KEY: account.keyFile,
    ACCOUNT_KEY_JSON: account.infoFile,
    ACCOUNT_ID_JSON: account.idFile,
    OPENSSL_CNF: '',
  };
  print('# The settings in force, without secrets');
  for (const [name, text] of Object.entries(variables)) {
    print(`declare -- ${name}="${text.replace(/[\\"$`]/g, '\\$&')}"`);
  }
  return 0;
}
