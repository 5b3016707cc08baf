// dehydrated's `config`, and the files that follow it, as layers of settings.
import { existsSync, statSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { PRESETS } from '../../acme/presets.ts';
import { attempt, invalidInput } from '../../base/errors.ts';
import { listFolder } from '../../base/fs/disk.ts';
import { readUserFile } from '../../base/user-file.ts';
import type { HookSpec } from '../../hooks/events.ts';
import { quote } from '../../hooks/shell.ts';
import { environmentLayer, type Findings, Layer } from '../layer.ts';
import { isFile, type Location } from '../locate.ts';
import { SETTING_NAMES, type SettingName, TABLE } from '../table.ts';
import { boolean, path } from '../types.ts';
import { readCurlOptions } from './curl-options.ts';
import { type Call, findScript, PARAMETERS, type Script, variablesOfCall } from './dehydrated-call.ts';
import { type BashOptions, runInBash, type ShellState } from './run-in-bash.ts';

const UNSUPPORTED: Record<string, string> = {
  OPENSSL_CNF: 'signing requests are made without OpenSSL; the subject settings add fields to them',
  CHAINCACHE: 'only ACME v1 needed it',
  API: 'only ACME v2 is spoken',
  PARAM_FORCE: 'a new certificate on every run would soon meet a rate limit; give --force when you mean it',
};

/** dehydrated takes these from its environment too, and resets all its other variables. */
const INHERITED = ['EAB_KID', 'EAB_HMAC_KEY', 'ACME_PROFILE'];

const presetVariable = (name: string): string => `CA_${name.toUpperCase().replace('-', '_')}`;

/** The defaults, as variables. KEY_ALGO is left unset, so that we notice a config that sets it to the default. */
function defaultVariables(): Record<string, string> {
  return Object.fromEntries(
    SETTING_NAMES.flatMap((name) => {
      const { variable, type, shellDefault, default: usual } = TABLE[name];
      const text = shellDefault ?? usual;
      return variable && text && type !== path && name !== 'keyAlgo'
        ? [[variable, type.format(type.parse([text], ''))]]
        : [];
    }),
  );
}

function withVariables(state: ShellState, variables: Record<string, string>): ShellState {
  const assignments = Object.entries(variables).map(([name, value]) => `${name}=${quote(value)}`);
  return {
    ...state,
    variables: { ...state.variables, ...variables },
    definitions: [state.definitions, ...assignments].join('\n'),
  };
}

/** Each variable with its setting. The PARAM_ variables stand for flags, so they come last and win. */
const VARIABLES = [
  ...SETTING_NAMES.flatMap((name): [string, SettingName][] => {
    const { variable } = TABLE[name];
    return variable ? [[variable, name]] : [];
  }),
  ...Object.entries(PARAMETERS),
];

/** Runs shell configs one after another, each with the variables and functions that the earlier ones left. */
export class ShellConfig {
  #state: ShellState;
  readonly #findings: Findings;
  readonly #script: Script;

  constructor(start: Location & Call & { cwd: string; env: NodeJS.ProcessEnv }, findings: Findings) {
    this.#script = findScript(resolve(start.cwd, start.program), start.file);
    const reset = new Set([
      ...Object.values(TABLE).map(({ variable }) => variable),
      ...Object.keys(UNSUPPORTED),
      'CURL_OPTS',
    ]);
    const env = Object.fromEntries(
      Object.entries(start.env).filter(([name]) => !reset.has(name) || INHERITED.includes(name)),
    );
    const preset = {
      ...Object.fromEntries(PRESETS.map(({ name, directoryUrl }) => [presetVariable(name), directoryUrl])),
      ...(start.isShell && { ...defaultVariables(), ...variablesOfCall(start) }),
      BASEDIR: start.baseDir,
      CONFIG: start.file ?? '',
      SCRIPTDIR: dirname(this.#script.path),
    };
    const empty = { variables: {}, env, functions: [], umask: '0077', cwd: start.cwd, definitions: '' };
    this.#state = withVariables(empty, preset);
    this.#findings = findings;
  }

  get env(): NodeJS.ProcessEnv {
    return this.#state.env;
  }

  /** The URL that a config gave a preset's variable, such as CA_LETSENCRYPT, if it changed it. */
  mirrorOf(ca: string): string | undefined {
    const preset = PRESETS.find(({ name }) => name === ca);
    const url = preset && this.#state.variables[presetVariable(preset.name)];
    return url && url !== preset.directoryUrl ? url : undefined;
  }

  /** The hook, if this is the name of a function. */
  functionNamed(name: string): HookSpec | undefined {
    return functionNamed(name, this.#state);
  }

  /** Runs a file, and returns the settings that it changed. If it failed, those that it had changed by then. */
  run(file: string, options?: Pick<BashOptions, 'globs'>): Layer[] {
    if (this.#findings.fatal) return [];
    const before = this.#state;
    const { state, error } = runInBash(file, before, { ...options, script: this.#script });
    this.#state = state;
    this.#watchFilesNamedIn(file, state);
    this.#findings.fatal = error;
    return this.#changes(file, before, this.#state);
  }

  runFolder(folder: string): Layer[] {
    if (!statSync(folder, { throwIfNoEntry: false })?.isDirectory()) {
      throw invalidInput(`CONFIG_D: ${folder} is not a folder`);
    }
    // dehydrated has patterns expanded in these files, and in no others.
    const names = listFolder(folder).filter((name) => /^[^.].*\.sh$/.test(name));
    return names.flatMap((name) => this.run(join(folder, name), { globs: true }));
  }

  /** Sets the variables that no file has set so far, for later files to read. */
  setIfUnset(variables: Record<string, string>): void {
    const missing = Object.entries(variables).filter(([name]) => !this.#state.variables[name]);
    this.#state = withVariables(this.#state, Object.fromEntries(missing));
  }

  /** Runs a certificate's file, if it has one, with these variables, and leaves the state as it was. */
  runIsolated(file: string, variables: Record<string, string>): Layer[] {
    if (!isFile(file)) return [];
    const { errors } = this.#findings;
    const known = errors.length;
    const before = withVariables(this.#state, variables);
    // dehydrated runs it in a command substitution, where a failing command ends nothing.
    const { state, error: failure } = runInBash(file, before, { script: this.#script, lenient: true });
    this.#watchFilesNamedIn(file, state);
    if (failure) throw failure;
    const layers = this.#changes(file, before, state);
    // What is wrong in this file is this certificate's failure alone.
    const [error] = errors.splice(known);
    if (error) throw error;
    for (const { values } of layers) {
      for (const name of values.keys()) {
        if (!TABLE[name].global) continue;
        values.delete(name);
        this.#findings.warnings.push(
          `${file}: ${TABLE[name].variable ?? TABLE[name].key} is ignored: one certificate cannot have its own`,
        );
      }
    }
    return layers;
  }

  /** Finds `. FILE` and `$(cat FILE)` by their looks. A daemon learns of any other file before its next run. */
  #watchFilesNamedIn(file: string, state: ShellState): void {
    const { sourceFiles } = this.#findings;
    const text = (sourceFiles && attempt(() => readUserFile(file).text)) ?? '';
    for (const [, word = ''] of text.matchAll(/(?:^|[\s;&|(`])(?:(?:source|\.|cat)[ \t]+|< *)([^\s;&|()<`]+)/g)) {
      const name = word
        .replace(/["']/g, '')
        .replace(/\$\{?(\w+)\}?/g, (_, variable) => state.variables[variable] ?? '');
      const path = resolve(state.cwd, name);
      if (sourceFiles?.stamps.has(path) || (existsSync(path) && !isFile(path))) continue;
      sourceFiles?.add(path);
      this.#watchFilesNamedIn(path, state);
    }
  }

  #changes(file: string, before: ShellState, after: ShellState): Layer[] {
    const findings = this.#findings;
    const [old, now] = [before.variables, after.variables];
    // A variable that was unset counts as emptied.
    const changed: Record<string, string> = Object.fromEntries(
      Object.keys({ ...old, ...now }).flatMap((name) => (now[name] === old[name] ? [] : [[name, now[name] ?? '']])),
    );
    const placeOf = (variable: string) => (): string => `${file}${lineOf(file, variable)}: ${variable}`;
    const layer = new Layer(findings, after.cwd);

    const curl = readCurlOptions(changed.CURL_OPTS ?? '');
    // A new value replaces all of the old one: a -k that is no longer there must not stay in force.
    const replaced = changed.CURL_OPTS === undefined ? [] : readCurlOptions(old.CURL_OPTS ?? '').settings;
    for (const [name] of replaced) if (!now[TABLE[name].variable ?? '']) layer.values.set(name, undefined);
    for (const [name, value] of curl.settings) layer.set(name, () => [value], placeOf('CURL_OPTS'));
    if (curl.unknown.length > 0) {
      findings.warnings.push(`${placeOf('CURL_OPTS')()}: ${curl.unknown.join(' ')} cannot be honoured`);
    }

    for (const [variable, name] of VARIABLES) {
      let value = changed[variable];
      if (value === undefined || (value === '' && variable in PARAMETERS)) continue;
      // To dehydrated, everything but "yes" is no. We keep going unless we are told not to.
      if (TABLE[name].type === boolean && value !== 'yes' && value !== 'no') {
        if (value !== '') findings.warnings.push(`${placeOf(variable)()} is neither yes nor no, which means no`);
        if (value !== '' || name !== 'keepGoing') value = 'no';
      }
      layer.setFromShell(name, /^\s*\d+\s*$/.test(value) ? value.trim() : value, placeOf(variable));
    }
    if (changed.PARAM_NO_LOCK) layer.set('lock', () => ['no'], placeOf('PARAM_NO_LOCK'));
    // Looked at after every file, since a later one may define the function or change what it sees.
    const hook = functionNamed(now.HOOK ?? '', after);
    if (hook) layer.values.set('hook', [hook]);
    if (after.umask !== before.umask) layer.set('umask', () => [after.umask], placeOf('umask'));

    for (const [variable, why] of Object.entries(UNSUPPORTED)) {
      if (changed[variable] && !(variable === 'API' && changed.API !== '1')) {
        findings.warnings.push(`${placeOf(variable)()} is ignored: ${why}`);
      }
    }
    const own = Object.fromEntries(Object.entries(changed).filter(([name, value]) => value !== before.env[name]));
    return [layer, environmentLayer(own, findings, after.cwd)];
  }
}

/** HOOK=: names bash's built-in that does nothing, so it counts as a function too. */
function functionNamed(name: string, { functions, definitions }: ShellState): HookSpec | undefined {
  return name === ':' || functions.includes(name) ? { kind: 'function', name, definitions } : undefined;
}

/** `:line` of a variable's last plain assignment. */
function lineOf(file: string, variable: string): string {
  const assignment = new RegExp(`^[^#]*\\b${variable}\\+?=`);
  const index = readUserFile(file)
    .text.split('\n')
    .findLastIndex((line) => assignment.test(line));
  return index < 0 ? '' : `:${index + 1}`;
}
