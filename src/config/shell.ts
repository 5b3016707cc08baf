// dehydrated's `config`, and the files that follow it, as layers of settings.
import { existsSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { PRESETS } from '../acme/presets.ts';
import { invalidInput } from '../base/errors.ts';
import { quote } from '../hooks/shell.ts';
import { listFolder } from '../store/disk.ts';
import { evaluate, type ShellState } from './bash.ts';
import { readCurlOptions } from './curl-options.ts';
import { environmentLayer, type Findings, Layer } from './layer.ts';
import { SETTING_NAMES, TABLE } from './table.ts';
import { readUserFile } from './text.ts';
import { boolean } from './types.ts';

const UNSUPPORTED: Record<string, string> = {
  OPENSSL_CNF: 'signing requests are made without OpenSSL; the subject settings add fields to them',
  CHAINCACHE: 'only ACME v1 needed it',
  API: 'only ACME v2 is spoken',
};

/** dehydrated takes these from its environment too, and resets all its other variables. */
const INHERITED = ['EAB_KID', 'EAB_HMAC_KEY', 'ACME_PROFILE'];

/** A bash whose state grows as files are run in it. */
export class Shell {
  #state: ShellState;
  readonly #findings: Findings;
  readonly #cwd: string;

  constructor(
    start: { file?: string; baseDir: string; program: string; cwd: string; env: NodeJS.ProcessEnv },
    findings: Findings,
  ) {
    const reset = new Set([
      ...Object.values(TABLE).map(({ variable }) => variable),
      ...Object.keys(UNSUPPORTED),
      'CURL_OPTS',
    ]);
    const env = Object.fromEntries(
      Object.entries(start.env).filter(([name]) => !reset.has(name) || INHERITED.includes(name)),
    );
    const preset = {
      ...Object.fromEntries(
        PRESETS.map(({ name, directoryUrl }) => [`CA_${name.toUpperCase().replace('-', '_')}`, directoryUrl]),
      ),
      BASEDIR: start.baseDir,
      CONFIG: start.file ?? '',
      SCRIPTDIR: dirname(start.program),
    };
    const definitions = Object.entries(preset).map(([name, value]) => `${name}=${quote(value)}`);
    this.#state = { variables: preset, env, functions: [], umask: '0077', definitions: definitions.join('\n') };
    this.#findings = findings;
    this.#cwd = start.cwd;
  }

  get env(): NodeJS.ProcessEnv {
    return this.#state.env;
  }

  /** Runs a file, and returns the settings that it changed. */
  run(file: string): Layer[] {
    const before = this.#state;
    this.#state = evaluate(file, before);
    return this.#changes(file, before, this.#state);
  }

  runFolder(folder: string): Layer[] {
    if (!statSync(folder, { throwIfNoEntry: false })?.isDirectory())
      throw invalidInput(`CONFIG_D: ${folder} is not a folder`);
    return listFolder(folder).flatMap((name) => (/^[^.].*\.sh$/.test(name) ? this.run(join(folder, name)) : []));
  }

  /** Runs a certificate's file, if it has one, and leaves the state as it was. */
  runAside(file: string): Layer[] {
    if (!existsSync(file)) return [];
    const { errors } = this.#findings;
    const known = errors.length;
    const layers = this.#changes(file, this.#state, evaluate(file, this.#state));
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

  #changes(file: string, before: ShellState, after: ShellState): Layer[] {
    const findings = this.#findings;
    const changed = Object.fromEntries(
      Object.entries(after.variables).filter(([name, value]) => value !== before.variables[name]),
    );
    const placeOf = (variable: string) => (): string => `${file}${lineOf(file, variable)}: ${variable}`;
    const layer = new Layer(findings, this.#cwd);

    const curl = readCurlOptions(changed.CURL_OPTS ?? '');
    for (const [name, value] of curl.settings) layer.set(name, () => [value], placeOf('CURL_OPTS'));
    if (curl.unknown.length > 0)
      findings.warnings.push(`${placeOf('CURL_OPTS')()}: ${curl.unknown.join(' ')} cannot be honoured`);

    for (const name of SETTING_NAMES) {
      const { variable = '', type } = TABLE[name];
      let value = changed[variable];
      if (value === undefined) continue;
      // To dehydrated, everything but "yes" is no.
      if (type === boolean && value !== 'yes' && value !== 'no' && value !== '') {
        findings.warnings.push(`${placeOf(variable)()} is neither yes nor no, which means no`);
        value = 'no';
      }
      layer.set(name, () => [value], placeOf(variable));
    }
    // Looked at after every file, since a later one may define the function or change what it sees.
    const hook = after.variables.HOOK ?? '';
    if (after.functions.includes(hook))
      layer.values.set('hook', [{ kind: 'function', name: hook, definitions: after.definitions }]);
    if (after.umask !== before.umask) layer.set('umask', () => [after.umask], placeOf('umask'));

    for (const [variable, why] of Object.entries(UNSUPPORTED)) {
      if (changed[variable] && !(variable === 'API' && changed.API !== '1'))
        findings.warnings.push(`${placeOf(variable)()} is ignored: ${why}`);
    }
    const own = Object.fromEntries(Object.entries(changed).filter(([name, value]) => value !== before.env[name]));
    return [layer, environmentLayer(own, findings, this.#cwd)];
  }
}

/** `:line` of a variable's last plain assignment. */
function lineOf(file: string, variable: string): string {
  const assignment = new RegExp(`^[^#]*\\b${variable}\\+?=`);
  const index = readUserFile(file)
    .text.split('\n')
    .findLastIndex((line) => assignment.test(line));
  return index < 0 ? '' : `:${index + 1}`;
}
