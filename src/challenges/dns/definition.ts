// How a built-in DNS provider describes itself. config/ makes its settings' rows from this.
import type { Context } from '../../base/context.ts';
import { type AcmeError, toAcmeError } from '../../base/errors.ts';
import type { Address } from '../../net/address.ts';
import type { HttpClient } from '../../net/http.ts';
import type { Resolver } from '../../net/resolver.ts';
import type { DnsProvider } from './provider.ts';

/** What a setting of each kind is read as. A `word` is in lower case, and a `path` is absolute. */
export interface Kinds {
  text: string;
  word: string;
  url: string;
  path: string;
  server: Address;
}

export interface ProviderSetting {
  /** In config.yaml: a group and a name, such as `duckdns.token`. */
  key: `${string}.${string}`;
  /** A kind, or the words to choose from. */
  kind: keyof Kinds | readonly string[];
  about: string;
  /** As it would be written in config.yaml. */
  default?: string;
  /** An environment variable that supplies the default. */
  fallback?: string;
  /** Masked in output, and may be given in a file through `<key>_file`. */
  secret?: true;
  required?: true;
}

type Declared = Record<string, ProviderSetting>;

type ValueOfKind<Kind extends ProviderSetting['kind']> = Kind extends keyof Kinds ? Kinds[Kind] : Kind[number];
export type ValueOf<Setting extends ProviderSetting> = ValueOfKind<Setting['kind']>;

/** The values of declared settings, under the names that the provider gave them. */
export type Options<Settings extends Declared> = {
  [Name in keyof Settings]:
    | ValueOf<Settings[Name]>
    | (Settings[Name] extends { required: true } | { default: string } ? never : undefined);
};

/** @internal */
export interface ProviderTools extends Pick<Context, 'clock' | 'log'> {
  http: HttpClient;
  resolver: Resolver;
  /** The environment that the user's programs get. */
  env: NodeJS.ProcessEnv;
  /** A provider may keep a private folder in it. */
  baseDir: string;
  /** How long a program of the user's may run, if the settings say. */
  hookTimeout?: number;
}

export interface ProviderDefinition<Settings extends Declared = Declared> {
  /** What `dns.provider` calls it. */
  name: string;
  settings: Settings;
  /**
   * The default of `dns.settle`. Big hosts answer from many places under one address, so the one that the CA reaches
   * can get a record later than the one that we reach.
   */
  settle: number;
  /** What is wrong beyond a missing setting, such as a missing program. Every run calls this, so it must be quick. */
  unmet?(options: Options<Settings>): AcmeError[];
  /** @internal Its `remove` may be asked for a record that a killed run added. */
  create(options: Options<Settings>, tools: ProviderTools): DnsProvider | Promise<DnsProvider>;
}

/** Every start loads every definition, so a provider's file leaves anything heavy to `import()` or to its tools. */
export function defineProvider<const Settings extends Declared>(
  definition: ProviderDefinition<Settings>,
): ProviderDefinition<Settings> {
  return definition;
}

/** A secret that the provider cannot do without. `fallback` is the variable that the service's own tools read. */
export function credential<const Key extends ProviderSetting['key']>(
  key: Key,
  about: string,
  fallback?: string,
): { key: Key; kind: 'text'; required: true; secret: true; about: string; fallback?: string } {
  return { key, kind: 'text', required: true, secret: true, fallback, about };
}

/** For `unmet`: what a check throws, if anything. */
export function errorsOf(check: () => unknown): AcmeError[] {
  try {
    check();
    return [];
  } catch (error) {
    return [toAcmeError(error)];
  }
}
