import { existsSync } from 'node:fs';
import { type AcmeError, invalidInput, toAcmeError } from '../base/errors.ts';
import { loginsIn, secretsIn } from '../base/secrets.ts';
import { checkWritten, located, readUserFile } from '../base/user-file.ts';
import type { SourceFiles } from '../renewal/scheduler/watched-settings.ts';
import type { Settings } from '../renewal/settings.ts';
import { isPlaceholder } from './domains/domains-txt.ts';
import { environmentName, SETTING_NAMES, type SettingName, TABLE } from './table.ts';
import { command, path } from './types.ts';
import { variableMeantBy } from './yaml/unknown-key.ts';

/** Everything wrong with the settings, so that one run can report it all. */
export class Findings {
  /** Why a file or a plug-in could not be read to its end. It is reported alone, since it may have caused the others. */
  fatal: AcmeError | undefined;
  readonly errors: AcmeError[] = [];
  /** These matter only to commands that order certificates: `acme status` needs no token. */
  readonly orderErrors: AcmeError[] = [];
  readonly warnings: string[] = [];
  readonly secrets: string[] = [];
  readonly secretFiles: string[] = [];
  sourceFiles: SourceFiles | undefined;

  /** Runs a step, unless an earlier one was fatal. An error that it throws becomes the fatal one. */
  async attempt<T>(step: () => Promise<T> | T): Promise<T | undefined> {
    try {
      return this.fatal ? undefined : await step();
    } catch (error) {
      this.fatal = toAcmeError(error);
      return undefined;
    }
  }
}

/** A variable of a shell config that does not fit its setting. */
export interface InvalidVariable {
  text: string;
  error: AcmeError;
}

/** Every command needs these: without them it would silently use the local files in place of the database. */
const ESSENTIAL_SECRETS: SettingName[] = ['store', 'storeKey'];

/** The settings from one source. Present but undefined means "back to the default". */
export class Layer {
  readonly values = new Map<SettingName, unknown>();
  readonly invalidVariables = new Map<SettingName, InvalidVariable>();
  readonly #places = new Map<SettingName, () => string>();
  readonly #findings: Findings;
  readonly #dir: string;

  /** `dir` is what this source's paths are relative to. */
  constructor(findings: Findings, dir: string) {
    this.#findings = findings;
    this.#dir = dir;
  }

  /** `read` gives the setting's text, and `where` the place to name if that is wrong. */
  set(name: SettingName, read: () => string[], where: () => string): void {
    this.#places.set(name, where);
    try {
      const texts = read().map((text) =>
        TABLE[name].secret || /^[“‘]/.test(text) ? this.unquoted(name, text, where) : text,
      );
      this.values.set(name, this.#parse(name, texts));
    } catch (error) {
      const onlyOrdersNeedIt = TABLE[name].secret && !ESSENTIAL_SECRETS.includes(name);
      this.#findings[onlyOrdersNeedIt ? 'orderErrors' : 'errors'].push(located(where(), error));
    }
  }

  /** Like dehydrated, we refuse a variable's bad value only if it is used. So it goes to `invalidVariables` for now. */
  setFromShell(name: SettingName, text: string, where: () => string): void {
    this.#places.set(name, where);
    try {
      this.values.set(name, this.#parse(name, [text]));
    } catch (error) {
      this.values.set(name, undefined);
      this.invalidVariables.set(name, { text, error: located(where(), error) });
    }
  }

  setFromFile(name: SettingName, file: () => string, where: () => string): void {
    const read = (): string[] => {
      const resolved = path.parse([file()], this.#dir);
      this.#findings.sourceFiles?.add(resolved);
      if (!existsSync(resolved) && !/^[~./]|^[\w-]+\.[a-z]+$/.test(file())) {
        throw invalidInput('no file has that name', 'If it is the secret itself, take _file off the key.');
      }
      const text = readUserFile(resolved).text.trim();
      if (!text) throw invalidInput(`${resolved} is empty`, 'Put the secret in it.');
      if (/^(export +)?\w*(TOKEN|KEY|SECRET)\w*=[^=]/.test(text)) {
        throw invalidInput(`${resolved} holds NAME=value`, 'Leave only the value in it.');
      }
      this.#findings.secretFiles.push(resolved);
      return [text];
    };
    this.set(name, read, where);
  }

  /** A password, a path or a command may really have its quotes, so it keeps them. */
  unquoted(name: SettingName, text: string, where: () => string): string {
    const { key, type } = TABLE[name];
    return unquoted(text, where, this.#findings, type === path || type === command || key.includes('password'));
  }

  /** Where a setting was written, if this source has it. */
  placeOf(name: SettingName): string | undefined {
    return this.#places.get(name)?.();
  }

  without(names: readonly SettingName[]): Layer {
    const rest = new Layer(this.#findings, this.#dir);
    for (const [name, value] of this.values) if (!names.includes(name)) rest.values.set(name, value);
    for (const [name, where] of this.#places) rest.#places.set(name, where);
    return rest;
  }

  #parse(name: SettingName, texts: string[]): unknown {
    const { type, secret } = TABLE[name];
    texts.forEach(checkWritten);
    // Any setting may be given a URL with a password, if only by mistake, and its error would quote that.
    const secrets = secret ? texts.filter(Boolean).flatMap(secretsIn) : texts.flatMap(loginsIn);
    this.#findings.secrets.push(...secrets);
    if (texts.some((text) => text === '…' || (secret && isPlaceholder(text)))) {
      throw invalidInput('this is a placeholder', 'Put the real value there.');
    }
    if (secret) for (const text of texts) refuseReference(TABLE[name].key, text);
    return texts.some(Boolean) ? type.parse(texts, this.#dir) : undefined;
  }
}

/** Where a secret is, in place of the secret. The service would only say that it is wrong. A password may be anything. */
function refuseReference(key: string, text: string): void {
  if (key.includes('password')) return;
  // Base64 may begin with a slash, but has no dot.
  if (/^(~|\.\.?)\/|^\/.*\./.test(text) || (text.startsWith('/') && existsSync(text))) {
    throw invalidInput('this is a path, and not the secret itself', `Use the key ${key}_file.`);
  }
  if (/^\$[A-Z_]+$/.test(text)) throw invalidInput('a variable needs braces', `Write \${${text.slice(1)}}.`);
  if (key.endsWith('token') && /^https?:.*[?&]token=/.test(text))
    throw invalidInput('this is a URL', 'Give only the token in it.');
}

/** Compose's lists and Docker's --env-file pass on the quotes that a shell would take off. */
function unquoted(text: string, where: () => string, findings: Findings, keep = false): string {
  const inner = /^["'“‘]([^"'“”‘’]*)["'”’]$/.exec(text)?.[1];
  if (inner === undefined) return text;
  const effect = keep
    ? 'which count as part of it. Remove them, unless they belong there'
    : 'which are ignored. Remove them';
  findings.warnings.push(`${where()}: the value has quotes around it, ${effect}.`);
  return keep ? text : inner;
}

/** `ACME_<KEY>` variables. */
export function environmentLayer(env: NodeJS.ProcessEnv, findings: Findings, dir: string): Layer {
  const layer = new Layer(findings, dir);
  for (const name of SETTING_NAMES) {
    const variable = environmentName(TABLE[name].key);
    const [value, file] = [env[variable], TABLE[name].secret && env[`${variable}_FILE`]];
    const where = (): string => (value ? variable : `${variable}_FILE`);
    if (value) layer.set(name, () => [TABLE[name].secret ? value : layer.unquoted(name, value, where)], where);
    else if (file) layer.setFromFile(name, () => file, where);
  }
  for (const [variable, value] of Object.entries(env)) {
    const meant = value && variableMeantBy(variable);
    if (meant) findings.warnings.push(`${variable} is not a setting, and is ignored. Did you mean ${meant}?`);
  }
  return layer;
}

export type Flags = Partial<Record<SettingName, string[]>>;

export function flagLayer(flags: Flags, findings: Findings, dir: string): Layer {
  const layer = new Layer(findings, dir);
  for (const name of SETTING_NAMES) {
    const { flag, key, type } = TABLE[name];
    const texts = flags[name];
    const where = (): string => /--[\w-]+/.exec(flag ?? '')?.[0] ?? key;
    if (texts) layer.set(name, () => (type.isList ? texts : texts.slice(-1)), where);
  }
  return layer;
}

export function defaultSettings(
  baseDir: string,
  isShell: boolean,
  env: NodeJS.ProcessEnv,
  findings: Findings,
): Settings {
  const entries = SETTING_NAMES.flatMap((name) => {
    const row = TABLE[name];
    const variable = row.fallback;
    const fallback = variable && unquoted(env[variable]?.trim() ?? '', () => variable, findings);
    if (fallback) findings.secrets.push(fallback);
    const text = fallback || ((isShell ? row.shellDefault : undefined) ?? row.default);
    return text === undefined ? [] : [[name, row.type.parse([text], baseDir)]];
  });
  return Object.fromEntries(entries);
}

/** Later layers win. */
export function merge(defaults: Settings, layers: readonly Layer[]): Settings {
  const given = layers.flatMap(({ values }) => [...values]);
  return { ...defaults, ...Object.fromEntries(given.map(([name, value]) => [name, value ?? defaults[name]])) };
}

/** The last layer that has the setting, which is the one that wins. */
export function layerOf(name: SettingName, layers: readonly Layer[]): Layer | undefined {
  return layers.findLast(({ values }) => values.has(name));
}

export function placeOf(name: SettingName, layers: readonly Layer[]): string | undefined {
  return layerOf(name, layers)?.placeOf(name);
}
