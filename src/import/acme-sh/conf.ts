// acme.sh's .conf files. It runs them as shell code; we read the assignments, and run nothing.
import { existsSync } from 'node:fs';
import { invalidInput, messageOf } from '../../base/errors.ts';
import { checkAt, checkWritten } from '../../base/user-file.ts';
import { decodeSaved, FLAWS, parseAssignments } from '../../hooks/acme-sh/assignments.ts';
import { readOldText } from '../old-files.ts';

export interface Conf {
  /** An empty value is left out. */
  values: Map<string, string>;
  /** About lines that the shell would have made more of. */
  todos: string[];
}

/** A certificate's own file throws at a damaged line, since any line may decide how the certificate is renewed. */
export function readConf(file: string, onDamage: 'throw' | 'skip' = 'throw'): Conf {
  const { values, todos }: Conf = { values: new Map(), todos: [] };
  for (const { line, name, value, flaw } of parseAssignments(readOldText(file))) {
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
      if (flaw === 'shell-syntax') todos.push(`${where}: the $ or \` in ${name}, or other shell syntax, was kept as text. Write out its value.`);
    } catch (error) {
      if (onDamage === 'throw') throw error;
      todos.push(`${messageOf(error)}, so it was passed over. See whether the config needs it.`);
    }
  }
  return { values, todos };
}

/** A file that all certificates share need not exist, and a damaged line in it must not hold them all back. */
function readSharedConf(file: string): Conf {
  return existsSync(file) ? readConf(file, 'skip') : { values: new Map(), todos: [] };
}
