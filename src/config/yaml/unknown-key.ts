import { invalidInput } from '../../base/errors.ts';
import { distance } from '../../base/spelling.ts';
import { environmentName, SETTING_NAMES, type SettingName, TABLE } from '../table.ts';

/** What other clients call these. */
const SYNONYMS = new Map<string, SettingName>([
  ['email', 'contact'],
  ['webroot', 'wellknown'],
  ['server', 'ca'],
  ['key_type', 'keyAlgo'],
  ['reloadcmd', 'reload'],
  ['reload_cmd', 'reload'],
  ['deploy_hook', 'reload'],
  ['pre_hook', 'beforeOrder'],
  ['post_hook', 'afterOrder'],
]);

function knownKeys(): string[] {
  return Object.values(TABLE).flatMap((row) => (row.secret ? [row.key, `${row.key}_file`] : row.key));
}

/** Names the known key that was most likely meant. */
export function unknownKey(key: string, headings: readonly string[]): Error {
  const lower = key.slice(0, 80);
  const meant = SYNONYMS.get(lower) ?? SETTING_NAMES.find((name) => TABLE[name].variable?.toLowerCase() === lower);
  // The right key at the wrong depth ranks between one typo and two.
  const score = (other: string): number =>
    Math.min(distance(lower, other), other.endsWith(`.${lower}`) || lower.endsWith(`.${other}`) ? 1.5 : Infinity);
  const nearest = meant
    ? TABLE[meant].key
    : [...knownKeys(), ...headings].reduce((a, b) => (score(b) < score(a) ? b : a));
  // "token:abc", with no space, can make a secret part of the key.
  return invalidInput(`unknown key "${key.slice(0, 80).replace(/([:=]).*/s, '$1…')}"`, `Did you mean "${nearest}"?`);
}

/** The variable of ours that this is a misspelling of. Other programs use ACME_ too, so only a close match counts. */
export function variableMeantBy(variable: string): string | undefined {
  if (!/^ACME_\w{1,60}$/i.test(variable)) return undefined;
  const known = [...knownKeys(), 'config'].map(environmentName);
  if (known.includes(variable)) return undefined;
  const upper = variable.toUpperCase();
  const nearest = known.reduce((a, b) => (distance(upper, b) < distance(upper, a) ? b : a));
  const letters = nearest.length - 'ACME_'.length;
  return distance(upper, nearest) <= (letters < 4 ? 0 : letters < 8 ? 1 : 2) ? nearest : undefined;
}
