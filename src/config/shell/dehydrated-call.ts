// A config runs inside dehydrated's script, so it can read how that was called: $0, $COMMAND and the flags.
import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { Flags } from '../layer.ts';
import { isDehydrated, scriptOf } from '../locate.ts';
import type { SettingName } from '../table.ts';

/** The variables that hold dehydrated's flags. A config can test them, and set them in place of the flag. */
export const PARAMETERS: Record<string, SettingName> = {
  PARAM_ACCEPT_TERMS: 'acceptTerms',
  PARAM_ACCOUNT_KEY: 'accountKey',
  PARAM_ACME_PROFILE: 'profile',
  PARAM_ALIAS: 'alias',
  PARAM_ALPNCERTDIR: 'alpnDir',
  PARAM_CA: 'ca',
  PARAM_CERTDIR: 'certsDir',
  PARAM_CHALLENGETYPE: 'challenge',
  PARAM_DOMAIN: 'domains',
  PARAM_DOMAINS_TXT: 'domainsTxt',
  PARAM_HOOK: 'hook',
  PARAM_IP_VERSION: 'ipVersion',
  PARAM_KEEP_GOING: 'keepGoing',
  PARAM_KEY_ALGO: 'keyAlgo',
  PARAM_LOCKFILE_SUFFIX: 'lockSuffix',
  PARAM_OCSP_MUST_STAPLE: 'ocspMustStaple',
  PARAM_ORDER_TIMEOUT: 'orderTimeout',
  PARAM_PREFERRED_CHAIN: 'preferredChain',
  PARAM_VALIDATION_TIMEOUT: 'validationTimeout',
};

/** For these settings, dehydrated lets a certificate's own config override the flag. */
export const CERTIFICATE_OVERRIDES_FLAG: SettingName[] = [
  'challenge',
  'hook',
  'keyAlgo',
  'ocspMustStaple',
  'orderTimeout',
  'preferredChain',
  'profile',
  'validationTimeout',
];

/** How we were called. */
export interface Call {
  program: string;
  /** dehydrated's name for the command, such as sign_domains. */
  command?: string;
  force?: boolean;
  flags?: Flags;
}

/** A flag's value as dehydrated holds it. */
export function flagText(name: SettingName, flags: Flags = {}): string | undefined {
  const text = name === 'domains' ? flags[name]?.join(' ') : flags[name]?.at(-1);
  return text === 'true' && name !== 'hook' ? 'yes' : text;
}

export interface Script {
  /** `$0`. */
  called: string;
  /** `$0` with links resolved, except for the last link, which points at us. */
  path: string;
}

/** Where the script is or was: the link to us, else the one that lies beside the config, else wherever we are. */
export function findScript(program: string, configFile: string | undefined): Script {
  const path = scriptOf(program);
  const beside = configFile && join(dirname(configFile), 'dehydrated');
  return !isDehydrated(path) && beside && existsSync(beside)
    ? { called: beside, path: beside }
    : { called: program, path };
}

export function variablesOfCall({ command = '', force, flags }: Call): Record<string, string> {
  const parameters = Object.entries(PARAMETERS).flatMap(([variable, name]) => {
    const text = flagText(name, flags);
    return text === undefined ? [] : [[variable, text]];
  });
  return { COMMAND: command, ...(force && { PARAM_FORCE: 'yes' }), ...Object.fromEntries(parameters) };
}
