import { invalidInput } from '../../base/errors.ts';
import { isRecord } from '../../base/json.ts';
import { didYouMean, distance } from '../../base/spelling.ts';
import { environmentName, SETTING_NAMES, type SettingName, TABLE } from '../table.ts';

/** What other clients call these. */
const SYNONYMS = new Map<string, SettingName>([
  ['email', 'contact'],
  ['mail', 'contact'],
  ['domain', 'domains'],
  ['provider', 'dnsProvider'],
  ['agree_tos', 'acceptTerms'],
  ['port', 'listen'],
  ['standalone', 'listen'],
  ['restart', 'reload'],
  ['webroot', 'wellknown'],
  ['server', 'ca'],
  ['key_type', 'keyAlgo'],
  ['reloadcmd', 'reload'],
  ['reload_cmd', 'reload'],
  ['deploy_hook', 'reload'],
  ['pre_hook', 'beforeOrder'],
  ['post_hook', 'afterOrder'],
]);

export const SECTIONS = ['accounts', 'certificates'];

/** The headings that settings such as dns.provider stand under. */
export const GROUPS = new Set(Object.values(TABLE).flatMap(({ key }) => key.split('.').slice(0, -1)));

const isKnown = (key: string): boolean => GROUPS.has(key) || knownKeys().includes(key);

function knownKeys(): string[] {
  return Object.values(TABLE).flatMap((row) => (row.secret ? [row.key, `${row.key}_file`] : row.key));
}

/** `key` has its group in front, if it is in one. `earlier` are the keys above it with the same indentation. */
export function unknownKey(key: string, value: unknown, earlier: readonly string[]): Error {
  const short = key.slice(0, 80);
  // "token:abc", with no space, can make a secret part of the key.
  const message = `unknown key "${short.replace(/([:=]).*/s, '$1…')}"`;
  return invalidInput(message, indentationAdvice(short, value, earlier) ?? spellingAdvice(short));
}

/** A setting that is indented only as far as the alias above it reads as a second alias. */
export function isOutdentedSetting(key: string, value: unknown): boolean {
  if (!isRecord(value)) return Boolean(value) && knownKeys().includes(key);
  const inner = Object.keys(value);
  return inner.length > 0 && inner.every((other) => !isKnown(other) && isKnown(`${key}.${other}`));
}

function indentationAdvice(key: string, value: unknown, earlier: readonly string[]): string | undefined {
  const group = earlier.findLast((other) => isKnown(`${other}.${key}`));
  if (group) return `Indent it, so that it is under "${group}".`;
  const [outer, inner] = key.split('.');
  if (inner && isKnown(inner)) return `It is indented too far: it does not belong under "${outer}".`;
  const section = earlier.findLast((other) => SECTIONS.includes(other));
  const holdsSettings = isRecord(value) ? Object.keys(value).some(isKnown) : !value && section !== undefined;
  if (!holdsSettings || didYouMean(key, [...knownKeys(), ...GROUPS, ...SECTIONS])) return undefined;
  return `If it names a certificate or an account, indent it and its settings under "${section ?? 'certificates'}".`;
}

function spellingAdvice(key: string): string {
  if (['staging', 'test', 'dry_run'].includes(key)) return 'Set "ca: letsencrypt-test", or try "acme renew --dry-run".';
  const meant = SYNONYMS.get(key) ?? SETTING_NAMES.find((name) => TABLE[name].variable?.toLowerCase() === key);
  if (meant) return `Did you mean "${TABLE[meant].key}"?`;
  // The right key at the wrong depth, or with a word added, ranks between one typo and two.
  const isPart = (part: string, whole: string): boolean => part.length > 3 && whole.split(/[._-]/).includes(part);
  const score = (other: string): number =>
    Math.min(distance(key, other), other.endsWith(`.${key}`) ? 1.5 : isPart(other, key) ? 1.8 : Infinity);
  const nearest = [...knownKeys(), ...GROUPS, ...SECTIONS].reduce((a, b) => (score(b) < score(a) ? b : a));
  return score(nearest) <= Math.max(1.8, key.length / 3)
    ? `Did you mean "${nearest}"?`
    : '"man acme" lists the settings.';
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
