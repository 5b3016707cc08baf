import { invalidInput } from '../base/errors.ts';
import { SETTING_NAMES, type SettingName, TABLE } from './table.ts';

/** What other clients call these. */
const SYNONYMS = new Map<string, SettingName>([
  ['email', 'contact'],
  ['webroot', 'wellknown'],
  ['server', 'ca'],
  ['key_type', 'keyAlgo'],
]);

/** Names the known key that was most likely meant. */
export function unknownKey(key: string, headings: readonly string[]): Error {
  const known = Object.values(TABLE).flatMap((row) => (row.secret ? [row.key, `${row.key}_file`] : row.key));
  const lower = key.slice(0, 80);
  const meant = SYNONYMS.get(lower) ?? SETTING_NAMES.find((name) => TABLE[name].variable?.toLowerCase() === lower);
  // A key at the wrong depth is as near as a key can be.
  const score = (other: string): number =>
    Math.min(distance(lower, other), other.endsWith(`.${lower}`) || lower.endsWith(`.${other}`) ? 1.5 : Infinity);
  const nearest = meant ? TABLE[meant].key : [...known, ...headings].reduce((a, b) => (score(b) < score(a) ? b : a));
  // "token:abc", with no space, can make a secret part of the key.
  return invalidInput(`unknown key "${key.slice(0, 80).replace(/([:=]).*/s, '$1…')}"`, `Did you mean "${nearest}"?`);
}

/** Levenshtein's. */
function distance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, index) => index);
  for (const letter of a) {
    const next = [(row[0] ?? 0) + 1];
    for (let index = 0; index < b.length; index++) {
      const substitution = (row[index] ?? 0) + (letter === b[index] ? 0 : 1);
      next.push(Math.min(substitution, (row[index + 1] ?? 0) + 1, (next[index] ?? 0) + 1));
    }
    row = next;
  }
  return row.at(-1) ?? 0;
}
