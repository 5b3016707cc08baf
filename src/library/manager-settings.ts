// Reading a manager's settings, and the checks that only a manager needs.
import { invalidInput, libraryError, toAcmeError } from '../base/errors.ts';
import { allOf, type LoadOptions, loadConfiguration } from '../config/load.ts';
import type { Plugin } from '../config/plugins.ts';
import { unmetRequirements } from '../config/requirements.ts';
import { WatchedSettings } from '../renewal/scheduler/watched-settings.ts';
import { listedAliases } from '../renewal/settings.ts';
import type { ManagerOptions } from './types.ts';

export type SettingsSource = Plugin &
  Pick<LoadOptions, 'file' | 'object' | 'env' | 'cwd'> &
  Pick<ManagerOptions, 'onDemand'>;

export function readSettings({ onDemand, ...source }: SettingsSource): Promise<WatchedSettings> {
  const options = { ...source, program: process.argv[1] ?? '', answersHttp: true, mayListNone: true };
  return WatchedSettings.read(async (sourceFiles) => {
    const config = await loadConfiguration({ ...options, sourceFiles, need: 'renewal' }, 'manager');
    const [aliases, wanted] = [listedAliases(config), config.settings.defaultCertificate];
    if (wanted !== undefined && !aliases.includes(wanted)) {
      throw invalidInput(`default_certificate: no certificate has the alias "${wanted}"`);
    }
    // On-demand names take the top-level settings, which no listed certificate may have put to the test.
    const unmet = onDemand ? unmetRequirements(config, { ...config, answersHttp: true }) : [];
    const errors = unmet.map(({ error }) => toAcmeError(error));
    if (errors.length > 0) throw allOf(errors, 'manager');
    if (!onDemand && aliases.length === 0) config.warnings.push('the settings list no certificate');
    return config;
  }).catch((error: unknown) => Promise.reject(libraryError(error)));
}
