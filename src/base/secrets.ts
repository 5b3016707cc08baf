// Keeps secrets out of whatever is printed, stored or sent.
import { attempt } from './errors.ts';

const MASK = '[secret]';
/** Masking a shorter value would garble ordinary words, and so give the value away. */
export const SHORTEST_SECRET = 6;

const MAX_LINES = 6;
const MAX_LINE_LENGTH = 300;

/** Returns a function that masks these secrets, whether they stand as they are, percent-encoded or escaped as in JSON. */
export function maskerFor(secrets: readonly string[]): (text: string) => string {
  if (secrets.length === 0) return (text) => text;
  // The longest first, or the rest of a secret that begins with another would show.
  const longestFirst = secrets.toSorted((a, b) => b.length - a.length);
  const pattern = new RegExp(longestFirst.map(anySpelling).join('|'), 'gi');
  return (text) => text.replace(pattern, MASK);
}

/** A secret, and the parts of it that an error may quote alone: a URL's password, and the tokens in its path or query. */
export function secretsIn(text: string): string[] {
  // Not by the URL parser, which gives up on the special characters that people leave in passwords.
  const beforeQuery = text.replace(/\?\w+=.*/, '');
  const password = /^(?:[\w+]+:\/\/)?[^:/]*:(?!\/\/)(?:(.*)@|([^/]*)$)/.exec(beforeQuery)?.slice(1) ?? [];
  const [, scheme = '', path = '', query = ''] = /^(\w+):\/\/[^/?]*([^?]*)(.*)/.exec(text) ?? [];
  const parameters = [...query.matchAll(/[?&]\w*(?:pass|token|key|secret|auth|sig)\w*=([^&]+)/gi)];
  const tokens = scheme.startsWith('http') ? path.split('/').filter(({ length }) => length >= 16) : [];
  const parts = [...password, ...parameters.map(([, value]) => value), ...tokens]
    .flatMap((part) => (part ? [part, attempt(() => decodeURIComponent(part)) ?? part] : []))
    .filter(({ length }) => length >= SHORTEST_SECRET);
  return [...new Set([text, ...parts])];
}

/** The `user:password` of each URL in a text that is not secret as a whole. */
export function loginsIn(text: string): string[] {
  return text.match(/(?<=:\/\/)[^\s/:]*:(?!\d*\/)\S+(?=@)/g) ?? [];
}

/** Whether the name of a variable suggests that its value is a credential. */
export function isSecretName(name: string): boolean {
  return /pass|secret|key|token|auth|cred|_pw|pswd/i.test(name);
}

/**
 * The last lines of a program's output, which say why it failed, without the values of its variables. A program also
 * fetches credentials that we never see, so what looks like a token is masked too, unless it stands in `publicText`.
 */
export function lastWords(output: string, variables: [name: string, value: string][], publicText: string): string {
  const mask = maskerFor(
    variables.flatMap(([name, value]) =>
      [...value.split('\n'), Buffer.from(value).toString('base64')]
        .map((text) => text.trim())
        .filter(({ length }) => length >= (isSecretName(name) ? 1 : SHORTEST_SECRET)),
    ),
  );
  return output
    .split(/[\r\n]+/)
    .filter((line) => line.trim())
    .slice(-MAX_LINES)
    .map((line) =>
      mask(line.replace(/(?<=(?:Basic|Bearer) )[\w+/=.~-]{8,}/gi, MASK))
        .replace(/[\w+/=-]{20,}/g, (word) => (/\d/.test(word) && !publicText.includes(word) ? MASK : word))
        .replace(/\p{Cc}(\[[\d;]*m)?/gu, ' ')
        .trim()
        .slice(0, MAX_LINE_LENGTH),
    )
    .join(' | ');
}

/** A short secret is masked only where it stands alone, and not inside a word. */
function anySpelling(text: string): string {
  const pattern = text.replace(/[^a-z0-9]/giu, (sign) => {
    const encoded = Buffer.from(sign).toString('hex').replace(/../g, '%$&');
    return `(?:\\\\?${sign.replace(/[\\^$.*+?()[\]{}|]/, '\\$&')}|${encoded})`;
  });
  return text.length < SHORTEST_SECRET ? `(?<![a-z0-9])${pattern}(?![a-z0-9])` : pattern;
}
