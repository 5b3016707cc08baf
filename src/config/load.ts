import { type AcmeError, explain, invalidInput, messageOf, toAcmeError } from '../base/errors.ts';
import type { Configuration, Settings } from '../renewal/settings.ts';
import { errorsOf, readCertificates } from './certificates.ts';
import { Findings } from './layer.ts';
import { locate } from './locate.ts';
import type { Plugin } from './plugins.ts';
import { type Input, type Resolved, Sources } from './sources.ts';

/** How much of the settings a command needs. */
export type Need =
  /** The run's own. */
  | 'settings'
  /** Those, fit to pass a challenge. */
  | 'challenge'
  /** Any certificates too, since they may use other accounts; domains.txt need not exist yet. */
  | 'accounts'
  | 'certificates'
  /** The certificates, each fit to be ordered. */
  | 'renewal';

export interface LoadOptions extends Input, Plugin {
  need: Need;
  answersHttp?: boolean;
  /** Called before any code runs that the target user could have written, and returns changes to the environment. */
  dropPrivileges?(settings: Settings): Promise<NodeJS.ProcessEnv>;
}

export interface Loaded {
  config: Configuration;
  /** If there are any, the configuration is only as much as could be read. */
  errors: AcmeError[];
  secretFiles: string[];
}

export async function loadConfiguration(options: LoadOptions): Promise<Configuration> {
  const { config, errors } = await readConfiguration(options);
  if (errors.length > 0) throw allOf(errors);
  return config;
}

export function allOf(errors: readonly AcmeError[]): AcmeError {
  const more = errors.length > 20 ? [`and ${errors.length - 20} more`] : [];
  return invalidInput([...errors.slice(0, 20).map(explain), ...more].join('\n'));
}

/** Throws only if not even the config file's syntax, or the CA, can be made out. */
export async function readConfiguration(options: LoadOptions): Promise<Loaded> {
  const { need } = options;
  const findings = new Findings();
  const location = options.object === undefined ? locate(options) : { isShell: false, baseDir: options.cwd };
  const sources = await Sources.read(location, options, findings);
  const identity = await options.dropPrivileges?.(sources.settings);

  const plugins: Plugin[] = [options];
  for (const path of sources.settings.plugins) plugins.push(await (await import('./plugins.ts')).importPlugin(path));
  const caProviders = plugins.flatMap((plugin) => plugin.caProviders ?? []);
  const dnsProviders = plugins.flatMap((plugin) => plugin.dnsProviders ?? []);
  let shared: Resolved;
  try {
    sources.readAccountConfig(caProviders);
    shared = sources.resolve([], caProviders);
  } catch (error) {
    // A plug-in that was not found is the likelier cause.
    throw allOf([...findings.errors, toAcmeError(error)]);
  }
  const { file } = location;
  const means = { file, caProviders, dnsProviders, answersHttp: options.answersHttp };
  const { settings, ca } = shared;
  const { warnings, secrets } = findings;
  const env = { ...sources.env, ...identity };
  const config: Configuration = {
    file,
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
  try {
    if (need === 'challenge') findings.blockers.push(...errorsOf(shared, means, file));
    else if (need !== 'settings') Object.assign(config, readCertificates(sources, shared, means, findings, need));
  } catch (error) {
    const isUnconfigured = file === undefined && options.object === undefined;
    findings.errors.push(
      isUnconfigured
        ? invalidInput(
            `no config file was found, and ${messageOf(error)}`,
            'Run "acme init", or name one with --config.',
          )
        : toAcmeError(error),
    );
  }
  const isOrdering = need === 'challenge' || need === 'renewal';
  return {
    config,
    secretFiles: findings.secretFiles,
    errors: [...findings.errors, ...(isOrdering ? findings.blockers : [])],
  };
}
