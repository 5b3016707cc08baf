import type { Audience } from '../base/advice.ts';
import { type AcmeError, attempt, explain, invalidInput, messageOf, toAcmeError } from '../base/errors.ts';
import { located, readUserFile } from '../base/user-file.ts';
import type { Configuration, Settings } from '../renewal/settings.ts';
import { type Listing, readCertificates, requirementErrors } from './domains/certificates.ts';
import { Findings, placeOf } from './layer.ts';
import { locate, overlookedConfig, overlookedEnvFile } from './locate.ts';
import type { Plugin } from './plugins.ts';
import { errorsOfUsedVariables, invalidVariablesIn } from './shell/invalid-variables.ts';
import { type Input, type Resolved, Sources } from './sources.ts';
import type { SettingName } from './table.ts';

const NO_CONFIG = 'If you have one, give its full path with --config, in a cron line too. If not, run "acme init".';

/** How much of the settings a command needs. */
export type Need =
  /** Only the top-level settings. */
  | 'settings'
  /** The top-level settings, which must be able to pass a challenge. */
  | 'challenge'
  /** The certificates too, since they may use other accounts. domains.txt need not exist yet. */
  | 'accounts'
  | 'certificates'
  /** The certificates, each with everything that an order needs. */
  | 'renewal';

export interface LoadOptions extends Input, Plugin {
  need: Need;
  /** Settings that the command uses although its `need` does not say so. */
  uses?: readonly SettingName[];
  answersHttp?: boolean;
  /** For a process that stays alive. Each file is added before it is read, even one that is missing. */
  sourceFiles?: Findings['sourceFiles'];
  /** Called before any code runs that the target user could have written, and returns changes to the environment. */
  dropPrivileges?(settings: Settings): Promise<NodeJS.ProcessEnv>;
}

export interface Loaded extends Listing {
  config: Configuration;
  /** If there are any, the configuration is only as much as could be read. */
  errors: AcmeError[];
  /** A file or a plug-in could not be read to its end, so the configuration is good only for raising the alarm. */
  isPartial: boolean;
  secretFiles: string[];
  isShell: boolean;
  /** The file and line of each section under `certificates`, by its key. */
  sections: Map<string, () => string>;
  /** The values of a shell config that do not fit their setting, as written. The settings hold the defaults. */
  invalidVariables: Map<SettingName, string>;
}

export async function loadConfiguration(options: LoadOptions, audience?: Audience): Promise<Configuration> {
  const { config, errors } = await readConfiguration(options);
  if (errors.length > 0) throw allOf(errors, audience);
  return config;
}

/** Joins several errors into one, with a line for each. */
export function allOf(errors: readonly AcmeError[], audience?: Audience): AcmeError {
  const more = errors.length > 20 ? [`and ${errors.length - 20} more`] : [];
  return invalidInput([...errors.slice(0, 20).map((error) => explain(error, audience)), ...more].join('\n'));
}

/** Returns the errors instead of throwing them, so that a run that cannot start can still send an alert. */
export async function readConfiguration(options: LoadOptions): Promise<Loaded> {
  const { need } = options;
  const findings = new Findings();
  findings.sourceFiles = options.sourceFiles;
  const location = options.object === undefined ? locate(options) : { isShell: false, baseDir: options.cwd };
  const sources = await Sources.read(location, options, findings);
  const userEnv = await becomeUser(sources, options, findings);

  const plugins: Plugin[] = [options];
  for (const path of sources.settings.plugins) {
    await findings.attempt(async () => plugins.push(await (await import('./plugins.ts')).importPlugin(path)));
  }
  const caProviders = plugins.flatMap((plugin) => plugin.caProviders ?? []);
  const dnsProviders = plugins.flatMap((plugin) => plugin.dnsProviders ?? []);
  await findings.attempt(() => sources.readAccountConfig(caProviders));
  const shared = sources.resolve([], caProviders);
  const use = { account: need === 'challenge', settings: options.uses };
  findings.errors.push(...shared.caErrors, ...errorsOfUsedVariables(shared, use));
  if (findings.errors.length === 0) findings.errors.push(...storeErrors(shared));
  // We could not switch to the configured user, and their hooks must not run as root.
  if (!userEnv) shared.settings.hook = [];
  const { file } = location;
  const support = { file, caProviders, dnsProviders, answersHttp: options.answersHttp };
  const { settings, ca } = shared;
  const { warnings, secrets } = findings;
  const env = { ...sources.env, ...userEnv };
  const config: Configuration = {
    file,
    selection: sources.selectionIn(settings),
    settings,
    ca,
    certificates: [],
    rejected: [],
    warnings,
    secrets,
    env,
    caProviders,
    dnsProviders,
  };
  const isPartial = findings.fatal !== undefined || shared.caErrors.length > 0;
  const isUnconfigured = file === undefined && options.object === undefined;
  let listing: Listing = { listed: [], incomplete: [] };
  try {
    if (need === 'challenge') findings.orderErrors.push(...requirementErrors(shared, support, file));
    else if (need !== 'settings' && !isPartial) {
      const read = readCertificates(sources, shared, support, findings, need);
      ({ certificates: config.certificates, rejected: config.rejected, ...listing } = read);
    }
  } catch (error) {
    findings.errors.push(
      isUnconfigured
        ? invalidInput(`no config file was found, and ${messageOf(error)}`, {
            command: overlookedConfig(options.cwd) ?? NO_CONFIG,
          })
        : toAcmeError(error),
    );
  }
  const overlooked = isUnconfigured && findings.orderErrors.length > 0 && overlookedConfig(options.cwd);
  if (overlooked) findings.orderErrors.unshift(invalidInput('no config file was found', { command: overlooked }));
  // The defaults are worked out again after each shell config, and so are their warnings.
  config.warnings = [...new Set(warnings)];
  const isOrdering = need === 'challenge' || need === 'renewal';
  const errors = findings.fatal
    ? [findings.fatal]
    : [...new Set([...findings.errors, ...(isOrdering ? findings.orderErrors : [])])];
  const mayLackVariables = errors.length > 0 && !findings.fatal && options.object === undefined;
  const envFileError = mayLackVariables && overlookedEnvFile([location.baseDir, options.cwd], env, errors);
  return {
    config,
    secretFiles: findings.secretFiles,
    errors: envFileError ? [envFileError, ...errors] : errors,
    isPartial,
    isShell: location.isShell,
    ...listing,
    sections: new Map([...sources.tree.certificates].map(([alias, { where }]) => [alias, where])),
    invalidVariables: new Map(invalidVariablesIn(shared.layers).map(([name, { text }]) => [name, text])),
  };
}

/** Drops privileges, and returns the changes to the environment. Undefined if we may still be the wrong user. */
async function becomeUser(
  { settings, location: { file } }: Sources,
  { dropPrivileges }: LoadOptions,
  findings: Findings,
): Promise<NodeJS.ProcessEnv | undefined> {
  if (findings.fatal && !settings.user && file && process.getuid?.() === 0) {
    // The part that could not be read may name a user, or a file that does.
    const text = attempt(() => readUserFile(file).text) ?? '';
    if (/^[^#\n]*(\buser\W|(DEHYDRATED|ACME)_USER|config_d)/im.test(text)) return undefined;
  }
  try {
    return (await dropPrivileges?.(settings)) ?? {};
  } catch (error) {
    findings.fatal ??= toAcmeError(error);
    return undefined;
  }
}

function storeErrors({ settings, layers }: Resolved): AcmeError[] {
  if (!settings.store || settings.storeKey) return [];
  const error = invalidInput(
    'this needs store_key, which encrypts the private keys in the database',
    'Make one with "openssl rand -hex 32", and give every host the same.',
  );
  return [located(placeOf('store', layers) ?? 'store', error)];
}
