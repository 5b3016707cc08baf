import { invalidInput, libraryError, toAcmeError } from '../base/errors.ts';
import { allOf, loadConfiguration } from '../config/load.ts';
import type { Plugin } from '../config/plugins.ts';
import { unmetRequirements } from '../config/requirements.ts';
import type { Config } from '../config/yaml/tree.ts';
import { listedAliases } from '../renewal/report/abandoned.ts';
import type { Configuration } from '../renewal/settings.ts';
import type { ManagerOptions } from './manager-types.ts';

export type Origin = { file: string } | { object: Config };
/** The directory is kept so that a later `process.chdir` cannot move the store. */
export type Source = Origin & { cwd: string };
export type LoadingOptions = Plugin & Pick<ManagerOptions, 'env' | 'onDemand'>;

/** A manager's settings, checked. */
export async function load(source: Source, options: LoadingOptions): Promise<Configuration> {
  const { env = process.env, onDemand, ...plugin } = options;
  const means = { ...plugin, env, program: process.argv[1] ?? '', answersHttp: true, mayListNone: true };
  try {
    const config = await loadConfiguration({ ...source, ...means, need: 'renewal' }, 'manager');
    const aliases = listedAliases(config);
    const { defaultCertificate: wanted } = config.settings;
    if (wanted !== undefined && !aliases.includes(wanted)) {
      throw invalidInput(`default_certificate: no certificate has the alias "${wanted}"`);
    }
    // On-demand names take the top-level settings, which no listed certificate may have put to the test.
    const unmet = onDemand ? unmetRequirements(config, { ...config, answersHttp: true }) : [];
    if (unmet.length > 0)
      throw allOf(
        unmet.map(({ error }) => toAcmeError(error)),
        'manager',
      );
    if (!onDemand && aliases.length === 0) config.warnings.push('the settings list no certificate');
    return config;
  } catch (error) {
    throw libraryError(error);
  }
}
