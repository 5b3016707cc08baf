// Settings that are each valid, but cannot get a certificate together.
import { accessSync, constants, existsSync } from 'node:fs';
import { isAbsolute } from 'node:path';
import { codeOf, invalidInput } from '../base/errors.ts';
import type { DnsProvider } from '../challenges/dns/provider.ts';
import { builtInProvider, DNS_PROVIDERS, missingSettings, optionsOf } from '../challenges/dns/providers.ts';
import { DNS_CHALLENGES, isDnsChallenge, wellKnownFor } from '../challenges/settings.ts';
import type { HookSpec } from '../hooks/events.ts';
import { isIp, isWildcard } from '../pki/names.ts';
import type { Settings, Target } from '../renewal/settings.ts';
import { type Layer, layerOf, placeOf } from './layer.ts';
import type { SettingName } from './table.ts';

const CHALLENGES = ['http-01', ...DNS_CHALLENGES, 'tls-alpn-01'];

const DUCKDNS_SLIP = /\.duckdns(\.com|\.net|\.org\.duckdns\.org)?$/;

export interface Unmet {
  /** The setting whose line to show. */
  setting: SettingName;
  error: Error;
}

/** What can answer challenges, beyond the settings. */
export interface SolverSupport {
  dnsProviders: readonly DnsProvider[];
  /** The caller answers http-01 itself. */
  answersHttp?: boolean;
}

export function unmetRequirements(target: Target, support: SolverSupport): Unmet[] {
  const { settings } = target;
  const unmet = [...challengeRequirements(target, support), ...settings.hook.flatMap(hookRequirements)];
  if (settings.formats.includes('pkcs12') && !settings.pkcs12Password) {
    unmet.push({
      setting: 'formats',
      error: invalidInput('pkcs12 needs a password', 'Set pkcs12_password or pkcs12_password_file.'),
    });
  }
  return unmet;
}

function challengeRequirements({ settings, ca }: Target, { dnsProviders, answersHttp }: SolverSupport): Unmet[] {
  const { challenge, hook, wellknown, wellknownByName = {} } = settings;
  const custom = (ca.solvers ?? []).map(({ type }) => type);
  const unmet = (message: string, hint: string): Unmet[] => [
    { setting: 'challenge', error: invalidInput(message, hint) },
  ];
  if (custom.includes(challenge)) return [];
  if (!CHALLENGES.includes(challenge)) {
    return unmet(`"${challenge}" is not a challenge type`, `Use ${[...CHALLENGES, ...custom].join(', ')}.`);
  }
  if (needsFolder(settings, answersHttp) && !wellknown && Object.keys(wellknownByName).length === 0) {
    const alternative = settings.dnsProvider ? ' To use dns.provider, set "challenge: dns-01".' : '';
    return unmet(
      'nothing is set up to answer http-01',
      `Set wellknown to the folder your web server serves, or listen to ":80".${alternative}`,
    );
  }
  if (!isDnsChallenge(challenge)) return [];
  if (settings.dnsProvider) return providerRequirements(settings, settings.dnsProvider, dnsProviders);
  return hook.length > 0
    ? []
    : unmet(`nothing is set up to answer ${challenge}`, 'Set dns.provider, or a hook that sets the records.');
}

function needsFolder({ challenge, listen, hook }: Settings, answersHttp = false): boolean {
  return challenge === 'http-01' && !listen && hook.length === 0 && !answersHttp;
}

interface Layered {
  settings: Settings;
  layers: readonly Layer[];
}

/** Warns of settings that no certificate uses, because the setting that turns them on was left at its default. */
export function ignoredSettings(certificates: readonly Layered[], isShell: boolean): string[] {
  const unused = (name: SettingName, switchName: SettingName, isOn: (settings: Settings) => boolean): string[] => {
    const placesIn = (some: readonly Layered[]): string[] =>
      some
        .filter(({ layers }) => layerOf(name, layers)?.values.get(name))
        .flatMap(({ layers }) => placeOf(name, layers) ?? []);
    const used = new Set(placesIn(certificates.filter(({ settings }) => isOn(settings))));
    const ignored = placesIn(certificates.filter(({ layers }) => !layerOf(switchName, layers)));
    return [...new Set(ignored)].filter((place) => !used.has(place));
  };
  const providers = unused('dnsProvider', 'challenge', ({ challenge }) => isDnsChallenge(challenge));
  // Many a dehydrated config has KEYSIZE from the time when RSA was its default.
  const sizes = isShell ? [] : unused('keySize', 'keyAlgo', ({ keyAlgo }) => keyAlgo === 'rsa');
  return [
    ...providers.map(
      (place) => `${place} is ignored, since the challenge is http-01. To use it, set "challenge: dns-01".`,
    ),
    ...sizes.map((place) => `${place} is ignored, since the key is ECDSA. To use it, set "key_algo: rsa".`),
  ];
}

function providerRequirements(settings: Settings, name: string, plugged: readonly DnsProvider[]): Unmet[] {
  const unmet = (message: string, hint: string): Unmet => ({
    setting: 'dnsProvider',
    error: invalidInput(message, hint),
  });
  const names = [...DNS_PROVIDERS, ...plugged].map((provider) => provider.name);
  const count = names.filter((other) => other === name).length;
  if (count === 0) return [unmet(`"${name}" is not a DNS provider`, `Use ${names.join(', ')}.`)];
  if (count > 1) return [unmet(`two DNS providers are called "${name}"`, "Rename the plug-in's.")];
  const definition = builtInProvider(name);
  if (!definition) return [];
  const missing = missingSettings(definition, settings).map(({ key, secret, fallback }) => {
    const ways = [key, secret && `${key}_file`, fallback && `the variable ${fallback}`].filter(Boolean);
    return unmet(`${name} needs ${key}`, `Set ${ways.join(' or ')}.`);
  });
  if (missing.length > 0) return missing;
  return (definition.unmet?.(optionsOf(definition, settings)) ?? []).map((error) => ({
    setting: 'dnsProvider',
    error,
  }));
}

function hookRequirements(hook: HookSpec): Unmet[] {
  if (hook.kind === 'function') return [];
  if (/\s/.test(hook.path) && !existsSync(hook.path)) {
    const hint = 'A hook is one program, with no arguments. To run a command after a renewal, set reload.';
    return [{ setting: 'hook', error: invalidInput(`the hook ${hook.path} does not exist`, hint) }];
  }
  if (!isAbsolute(hook.path)) return [];
  try {
    accessSync(hook.path, hook.kind === 'module' ? constants.R_OK : constants.X_OK);
    return [];
  } catch (cause) {
    const error =
      codeOf(cause) === 'EACCES'
        ? invalidInput(
            `the hook ${hook.path} is not ${hook.kind === 'module' ? 'readable' : 'executable'}`,
            `Run: chmod +rx ${hook.path}`,
          )
        : invalidInput(`the hook ${hook.path} does not exist`, 'Correct its path.');
    return [{ setting: 'hook', error }];
  }
}

/** Throws if a name cannot be proved by the challenge type. */
export function checkNames(
  names: readonly string[],
  settings: Settings,
  support?: Pick<SolverSupport, 'answersHttp'>,
): void {
  const { challenge, dnsProvider, wellknownByName = {} } = settings;
  const label = names.find((name) => !name.includes('.') && !isIp(name));
  if (label && isDnsChallenge(challenge) && dnsProvider === 'duckdns') {
    throw invalidInput(`"${label}" is not a whole name`, `Write ${label}.duckdns.org.`);
  }
  const misspelt = names.find((name) => DUCKDNS_SLIP.test(name));
  if (misspelt && dnsProvider === 'duckdns') {
    throw invalidInput(
      `"${misspelt}" is not a name at DuckDNS`,
      `Write ${misspelt.replace(DUCKDNS_SLIP, '.duckdns.org')}.`,
    );
  }
  const [wildcard, address] = [names.find(isWildcard), names.find(isIp)];
  if (wildcard && (challenge === 'http-01' || challenge === 'tls-alpn-01')) {
    throw invalidInput(
      `the wildcard ${wildcard} cannot be validated by ${challenge}`,
      'Use dns-01 for this certificate: set challenge and dns.provider, as in docs/dns-providers.md. Or list each name in its place.',
    );
  }
  if (address && isDnsChallenge(challenge)) {
    throw invalidInput(
      `the address ${address} cannot be validated by ${challenge}`,
      'Use http-01 or tls-alpn-01 for this certificate.',
    );
  }
  // With no folder at all, the settings themselves have been refused.
  const isByName = Object.keys(wellknownByName).length > 0 && needsFolder(settings, support?.answersHttp);
  const withoutFolder = isByName && names.find((name) => !wellKnownFor(name, settings));
  if (withoutFolder) {
    throw invalidInput(`${withoutFolder} has no folder for http-01`, 'Add it to wellknown_by_name, or set wellknown.');
  }
}
