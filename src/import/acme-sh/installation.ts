// One acme.sh and its .conf files. Its program, its config and its certificates can each have a folder of their own.
import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { attempt, invalidInput, messageOf } from '../../base/errors.ts';
import { checkAt, checkWritten } from '../../base/user-file.ts';
import { decodeSaved, FLAWS, parseAssignments, type Variables } from '../../hooks/acme-sh/assignments.ts';
import { quote } from '../../hooks/shell.ts';
import { readKey } from '../../pki/keys.ts';
import type { OldAccount } from '../model.ts';
import { oldAccount, readOldFile, readOldText, relocate, type TreePlace } from '../old-files.ts';

export interface Installation {
  /** Has acme.sh itself, and dnsapi/. Undefined if that was not found. */
  home?: string;
  configHome: string;
  certHome: string;
  place: TreePlace;
  /** account.conf. */
  conf: Conf;
  /** Its installer points it at bash if there is one, and its hooks then run there too. */
  usesBash: boolean;
}

export function readInstallation(configHome: string, env: NodeJS.ProcessEnv): Installation {
  const conf = readSharedConf(join(configHome, 'account.conf'));
  const homes = [configHome, env.LE_WORKING_DIR, env.HOME && join(env.HOME, '.acme.sh'), '/usr/share/acme.sh'];
  const home = homes.find((folder) => folder && existsSync(join(folder, 'acme.sh')));
  const program = home && attempt(() => readOldFile(join(home, 'acme.sh')).toString('utf8', 0, 100));
  // Its container image keeps the config there.
  const place = { here: configHome, there: '/acme.sh' };
  return {
    place,
    home: home && resolve(home),
    configHome,
    certHome: relocate(place, resolve(configHome, conf.values.get('CERT_HOME') ?? '.')),
    conf,
    usesBash: /^#!.*\bbash\b/.test(program ?? ''),
  };
}

/** How to call it from a shell. */
export function commandOf({ home, configHome }: Installation, ...args: string[]): string {
  const program = home ? [join(home, 'acme.sh'), '--home', home] : ['acme.sh'];
  return [...program, ...(home === configHome ? [] : ['--config-home', configHome]), ...args].map(quote).join(' ');
}

export interface CaAccount extends OldAccount {
  /** ca.conf. */
  values: Conf['values'];
}

export function readAccount({ configHome, conf, place }: Installation, directoryUrl: string): CaAccount {
  if (!URL.canParse(directoryUrl)) throw invalidInput('its CA is not a URL');
  const { hostname, pathname } = new URL(directoryUrl);
  const host = resolve(configHome, conf.values.get('CA_HOME') ?? 'ca', hostname);
  // Before version 3, the path was not part of the folder's name.
  const folder =
    existsSync(join(host, 'account.key')) && !existsSync(join(host, pathname)) ? host : join(host, pathname);
  const keyFile = relocate(place, resolve(folder, conf.values.get('ACCOUNT_KEY_PATH') ?? 'account.key'));
  const key = readKey(readOldFile(keyFile).toString(), keyFile);
  const { values } = readSharedConf(join(folder, 'ca.conf'));
  return { ...oldAccount(key, values.get('ACCOUNT_URL')), values };
}

export interface Conf {
  /** An empty value is left out. */
  values: Map<string, string>;
  /** The variables that the file exports, so that every program which acme.sh started had them. */
  exported: Variables;
  /** About lines that the shell would have made more of. */
  todos: string[];
}

/** A certificate's own file throws at a damaged line, since any line may decide how the certificate is renewed. */
export function readConf(file: string, onDamage: 'throw' | 'skip' = 'throw'): Conf {
  const { values, exported, todos }: Conf = { values: new Map(), exported: {}, todos: [] };
  for (const { line, name, value, isExported, flaw } of parseAssignments(readOldText(file))) {
    const where = `${file}:${line}`;
    if (flaw === 'not-assignment') {
      todos.push(`${where} is not NAME='value', and was passed over. See whether the config needs it.`);
      continue;
    }
    try {
      if (flaw === 'open-quote') throw invalidInput(`${where}: ${FLAWS[flaw]}`);
      checkAt(where, () => checkWritten(decodeSaved(value)));
      if (decodeSaved(value) === '') values.delete(name);
      else values.set(name, decodeSaved(value));
      if (isExported && !flaw) exported[name] = value;
      if (flaw === 'shell-syntax')
        todos.push(`${where}: the $ or \` in ${name}, or other shell syntax, was kept as text. Write out its value.`);
    } catch (error) {
      if (onDamage === 'throw') throw error;
      todos.push(`${messageOf(error)}, so it was passed over. See whether the config needs it.`);
    }
  }
  return { values, exported, todos };
}

/** A file that all certificates share need not exist, and a damaged line in it must not hold them all back. */
function readSharedConf(file: string): Conf {
  return existsSync(file) ? readConf(file, 'skip') : { values: new Map(), exported: {}, todos: [] };
}
