import { existsSync } from 'node:fs';
import { basename, join } from 'node:path';
import type { Ca, CaProvider } from '../acme/ca.ts';
import { LETS_ENCRYPT, resolveCa } from '../acme/presets.ts';
import type { AcmeError } from '../base/errors.ts';
import { located } from '../base/user-file.ts';
import { keyType } from '../pki/key-type.ts';
import { withIpPrefix } from '../pki/names.ts';
import type { CertificateSpec, Settings } from '../renewal/settings.ts';
import { accountFolder, Layout } from '../store/layout.ts';
import { withCopiedFormats } from './copies.ts';
import {
  defaultSettings,
  environmentLayer,
  type Findings,
  flagLayer,
  type Layer,
  layerOf,
  merge,
  placeOf,
} from './layer.ts';
import type { Location, Search } from './locate.ts';
import { type Call, CERTIFICATE_OVERRIDES_FLAG, flagText } from './shell/dehydrated-call.ts';
import type { ShellConfig } from './shell/shell-config.ts';
import { TABLE } from './table.ts';
import { readTree, type TreeLayers } from './yaml/tree.ts';

export interface Input extends Search, Call {
  /** Settings in code, in place of a file. */
  object?: unknown;
  /** Read the settings as if this line followed all others of domains.txt. */
  addedLine?: string;
  /** A domains.txt that is missing is no error, unless the settings name it. */
  mayListNone?: boolean;
}

/** Merged settings, with the layers that they came from, so that an error can name a file and line. */
export type Resolved = Omit<CertificateSpec, 'alias' | 'names'> & {
  layers: Layer[];
  /** Why `ca` or `fallback_ca` names no CA. */
  caErrors: AcmeError[];
};

/** dehydrated's OLDCA for Let's Encrypt, where its oldest accounts were made. */
const LETS_ENCRYPT_V1 = 'https://acme-v01.api.letsencrypt.org/directory';

/** Every layer of settings, in the order flag, environment, certificate, account, file, default. */
export class Sources {
  readonly tree: TreeLayers;
  readonly location: Location;
  readonly input: Input;
  readonly #findings: Findings;
  readonly #file: Layer[];
  readonly #environment: Layer;
  readonly #flags: Layer;
  #shell: ShellConfig | undefined;
  #defaults: Settings | undefined;

  static async read(location: Location, input: Input, findings: Findings): Promise<Sources> {
    const { file, isShell, baseDir } = location;
    if (input.object === undefined)
      findings.sourceFiles?.add(file ?? join(baseDir, isShell ? 'config' : 'config.yaml'));
    const yaml = file !== undefined && !isShell ? await import('./yaml/parse.ts') : undefined;
    const tree =
      yaml && file
        ? ((await findings.attempt(() => yaml.readYaml(file))) ?? yaml.salvageYaml(file))
        : { root: input.object, whereIs: () => 'settings' };
    const sources = new Sources(location, input, findings, readTree(tree, baseDir, input.env, findings));
    // Even without a file, some variables come from the environment.
    if (isShell)
      await findings.attempt(async () => sources.#add((await sources.#openShell()).run(file ?? '/dev/null')));
    const { configD, domainsD } = sources.settings;
    if (configD) findings.sourceFiles?.add(configD);
    if (configD) await findings.attempt(async () => sources.#add((await sources.#openShell()).runFolder(configD)));
    if (isShell || domainsD) {
      const { certsDir, accountsDir, alpnDir, domainsTxt, wellknown = '' } = sources.settings;
      (await sources.#openShell()).setIfUnset({
        CERTDIR: certsDir,
        ACCOUNTDIR: accountsDir,
        ALPNCERTDIR: alpnDir,
        DOMAINS_TXT: domainsTxt,
        WELLKNOWN: wellknown,
      });
    }
    return sources;
  }

  private constructor(location: Location, input: Input, findings: Findings, tree: TreeLayers) {
    this.tree = tree;
    this.location = location;
    this.input = input;
    this.#findings = findings;
    this.#file = [tree.main];
    this.#environment = environmentLayer(input.env, findings, input.cwd);
    this.#flags = flagLayer(input.flags ?? {}, findings, input.cwd);
    if (input.object !== undefined) findings.warnings.push(...warningsOfOverrides(tree, this.#environment));
  }

  /** The process's environment, plus whatever a shell config exported. */
  get env(): NodeJS.ProcessEnv {
    return this.#shell?.env ?? this.input.env;
  }

  /** The top-level settings. */
  get settings(): Settings {
    return this.#merge([...this.#file, this.#environment, this.#flags]);
  }

  /** The domains or domains.txt given outside the config file. They tell apart two cron jobs that share a config. */
  selectionIn({ domains = [], domainsTxt, baseDir }: Settings): string[] {
    const given = [...(this.input.object === undefined ? [] : this.#file), this.#environment, this.#flags];
    const isOtherFile = layerOf('domainsTxt', given) && domainsTxt !== join(baseDir, 'domains.txt');
    return [...(isOtherFile ? [domainsTxt] : []), ...(layerOf('domains', given) ? domains : [])];
  }

  /** Runs the shell config that dehydrated lets an account's folder hold. */
  readAccountConfig(providers: readonly CaProvider[]): void {
    if (!this.location.isShell) return;
    const { settings, ca } = this.resolve([], providers);
    const folder = accountFolder(settings.accountsDir, ca.directoryUrl, settings.account);
    const file = join(folder, 'config');
    this.#shell?.setIfUnset({ CAHASH: basename(folder) });
    this.#findings.sourceFiles?.add(file);
    if (existsSync(file)) this.#add(this.#shell?.run(file) ?? []);
    // Only now are all the functions known that --hook could name.
    const hook = this.#shell?.functionNamed(flagText('hook', this.input.flags) ?? '');
    if (hook) this.#flags.values.set('hook', [hook]);
  }

  /** The layers that only this certificate has. */
  layersOf(alias: string, { domainsD, certsDir }: Settings, names: readonly string[] = [alias]): Layer[] {
    const declared = this.tree.certificates.get(alias)?.layer;
    const hasShellFiles = domainsD !== undefined || this.location.isShell;
    const paths = new Layout(certsDir, alias);
    const file = hasShellFiles && (domainsD ? join(domainsD, alias) : paths.live('config'));
    if (file) this.#findings.sourceFiles?.add(file);
    // dehydrated runs the file inside its loop, and users write WELLKNOWN="/var/www/$domain/…".
    const [domain = alias, ...more] = names.map(withIpPrefix);
    const variables = { alias, domain, morenames: more.join(' '), certdir: paths.folder, ...this.#flagVariables() };
    return [...(declared ? [declared] : []), ...((file && this.#shell?.runIsolated(file, variables)) || [])];
  }

  resolve(own: readonly Layer[], providers: readonly CaProvider[]): Resolved {
    const { isShell } = this.location;
    const overriddenFlags = isShell ? CERTIFICATE_OVERRIDES_FLAG.filter((name) => layerOf(name, own)) : [];
    const overrides = [
      this.#environment,
      overriddenFlags.length > 0 ? this.#flags.without(overriddenFlags) : this.#flags,
    ];
    const account = layerOf('account', [...this.#file, ...own, ...overrides])?.values.get('account');
    const named = typeof account === 'string' ? this.tree.accounts.get(account) : undefined;
    const layers = [...this.#file, ...(named ? [named] : []), ...own, ...overrides];
    const settings = this.#merge(layers);
    // A disabled account stops its certificates, whatever they say.
    if (named?.values.get('enabled') === false) settings.enabled = false;
    settings.formats = withCopiedFormats(settings);
    const isExplicit = layers.some(({ values }) => values.get('keyAlgo') !== undefined);
    const explicitKeyType = isExplicit ? keyType(settings.keyAlgo, settings.keySize) : undefined;

    const caErrors: AcmeError[] = [];
    const caOf = (name: 'ca' | 'fallbackCa', text: string): Ca => {
      try {
        return resolveCa(text, providers);
      } catch (error) {
        caErrors.push(located(placeOf(name, layers) ?? TABLE[name].key, error));
        return { directoryUrl: text };
      }
    };
    settings.ca = this.#shell?.mirrorOf(settings.ca) ?? settings.ca;
    const ca = caOf('ca', settings.ca);
    if (settings.fallbackCa) caOf('fallbackCa', settings.fallbackCa);
    if (isShell && ca.directoryUrl === LETS_ENCRYPT) settings.oldCa ??= LETS_ENCRYPT_V1;
    const isRenewDaysDefault = layers.every(({ values }) => values.get('renewDays') === undefined);
    const isOverridden = (name: 'ca' | 'certsDir' | 'baseDir'): boolean =>
      layerOf(name, overrides) !== undefined &&
      settings[name] !== this.#merge(layers.slice(0, -overrides.length))[name];
    const isTrial = isOverridden('ca') && (isOverridden('certsDir') || isOverridden('baseDir'));
    return { settings, layers, explicitKeyType, isRenewDaysDefault, isTrial, ca, caErrors };
  }

  /**
   * The flags, as variables for a certificate's own file. We see only the variables that a file changes, so without
   * these we would miss one that overrides a flag with the value that the main config has.
   */
  #flagVariables(): Record<string, string> {
    const entries = (this.location.isShell ? CERTIFICATE_OVERRIDES_FLAG : []).flatMap((name) => {
      const text = flagText(name, this.input.flags);
      return text === undefined ? [] : [[TABLE[name].variable, text]];
    });
    return Object.fromEntries(entries);
  }

  #add(layers: Layer[]): void {
    this.#file.push(...layers);
    this.#defaults = undefined;
  }

  #merge(layers: readonly Layer[]): Settings {
    const given = layerOf('baseDir', layers)?.values.get('baseDir');
    const baseDir = typeof given === 'string' ? given : this.location.baseDir;
    this.#defaults ??= defaultSettings(baseDir, this.location.isShell, this.env, this.#findings);
    return merge(this.#defaults, layers);
  }

  async #openShell(): Promise<ShellConfig> {
    const { ShellConfig } = await import('./shell/shell-config.ts');
    if (this.#findings.sourceFiles) this.#findings.sourceFiles.hasScript = true;
    this.#shell ??= new ShellConfig({ ...this.input, ...this.location, file: this.location.file }, this.#findings);
    return this.#shell;
  }
}

/** A stray ACME_CA could send a program's tests to production, so whoever wrote a setting in code is told. */
function warningsOfOverrides({ main, accounts, certificates }: TreeLayers, environment: Layer): string[] {
  const inCode = [main, ...accounts.values(), ...[...certificates.values()].map(({ layer }) => layer)];
  return [...environment.values].flatMap(([name, value]) => {
    const differs = ({ values }: Layer): boolean =>
      values.has(name) && JSON.stringify(values.get(name)) !== JSON.stringify(value);
    if (!inCode.some(differs)) return [];
    return `the environment variable ${environment.placeOf(name)} overrides the ${TABLE[name].key} that was given in code`;
  });
}
