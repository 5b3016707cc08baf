// Finds a script in the user's own acme.sh. Every run that names one loads this file, so it stays light.
import { statSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { attempt, invalidInput } from '../../base/errors.ts';

export interface Script {
  /** Such as `dns_cf`. */
  name: string;
  file: string;
  /** The path of acme.sh, whose functions the script calls. */
  program: string;
}

/** Looks where acme.sh does: in `subfolder`, and then beside acme.sh itself. Throws with `hint` if there is none. */
export function locateScript(given: string | undefined, subfolder: string, name: string, hint: string): Script {
  const home = given ?? join(homedir(), '.acme.sh');
  const isFile = (path: string): boolean => attempt(() => statSync(path).isFile()) ?? false;
  const program = join(home, 'acme.sh');
  if (!isFile(program)) {
    throw invalidInput(`cannot find ${program}`, 'Set acme_sh.home to a folder with acme.sh that this user may read.');
  }
  const places = [join(home, subfolder, name), join(home, name)];
  const file = places.flatMap((path) => [path, `${path}.sh`]).find(isFile);
  if (!file) throw invalidInput(`acme.sh has no script ${name}`, `${hint} They are in ${join(home, subfolder)}.`);
  return { name, file, program };
}
