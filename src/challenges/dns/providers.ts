// The list of built-in DNS providers, and how their settings sit among all others: `rfc2136.key_name` is
// `rfc2136KeyName`.
import { invalidInput } from '../../base/errors.ts';
import type { Options, ProviderDefinition, ProviderSetting, ValueOf } from './definition.ts';
import { acmeDns } from './providers/acme-dns.ts';
import { acmeSh } from './providers/acme-sh/definition.ts';
import { cloudflare } from './providers/cloudflare.ts';
import { desec } from './providers/desec.ts';
import { duckDns } from './providers/duckdns.ts';
import { hetzner } from './providers/hetzner.ts';
import { rfc2136 } from './providers/rfc2136/definition.ts';
import { route53 } from './providers/route53.ts';

/** The built-in DNS providers. Their settings, variables and entries in the reference follow from this list. */
export const DNS_PROVIDERS = [duckDns, rfc2136, acmeDns, cloudflare, route53, hetzner, desec, acmeSh] as const;

type SettingsOf<Definition> = Definition extends { settings: infer Settings } ? Settings[keyof Settings] : never;
export type DeclaredSetting = SettingsOf<(typeof DNS_PROVIDERS)[number]>;

export type SettingName<Key extends string> = Key extends `${infer Group}.${infer Rest}`
  ? `${SettingName<Group>}${Capitalize<SettingName<Rest>>}`
  : Key extends `${infer Word}_${infer Rest}`
    ? `${Word}${Capitalize<SettingName<Rest>>}`
    : Key;

export type ProviderSettings = { [Setting in DeclaredSetting as SettingName<Setting['key']>]?: ValueOf<Setting> };

export function settingName({ key }: ProviderSetting): keyof ProviderSettings {
  return key.replace(/[._](.)/g, (_, letter: string) => letter.toUpperCase()) as keyof ProviderSettings;
}

export function builtInProvider(name: string): ProviderDefinition | undefined {
  return DNS_PROVIDERS.find((definition) => definition.name === name);
}

export function missingSettings(definition: ProviderDefinition, settings: ProviderSettings): ProviderSetting[] {
  const declared = Object.values(definition.settings);
  return declared.filter((setting) => setting.required && settings[settingName(setting)] === undefined);
}

export function optionsOf(
  definition: ProviderDefinition,
  settings: ProviderSettings,
): Options<ProviderDefinition['settings']> {
  const [missing] = missingSettings(definition, settings);
  if (missing) throw invalidInput(`${definition.name} needs ${missing.key}`);
  const declared = Object.entries(definition.settings);
  return Object.fromEntries(declared.map(([option, setting]) => [option, settings[settingName(setting)]]));
}
