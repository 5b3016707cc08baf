// The key, from its three settings or from a whole file as `tsig-keygen` writes it.
import { invalidInput } from '../../../../base/errors.ts';

export const TSIG_ALGORITHMS = ['hmac-sha1', 'hmac-sha224', 'hmac-sha256', 'hmac-sha384', 'hmac-sha512'] as const;

export interface TsigKey {
  keyName: string;
  keyAlgorithm: (typeof TSIG_ALGORITHMS)[number];
  /** Base64. */
  keySecret: string;
}

/** No error quotes the text, which holds the secret. */
export function readKey({
  keyName,
  keyAlgorithm,
  keySecret,
}: Omit<TsigKey, 'keyName'> & { keyName?: string }): TsigKey {
  if (!keySecret.includes('{')) {
    if (!keyName) throw invalidInput('rfc2136 needs rfc2136.key_name', 'Set rfc2136.key_name.');
    return { keyName, keyAlgorithm, keySecret: checkedSecret(keySecret) };
  }
  const keys = keyStatements(keySecret);
  const plain = (name: string): string => name.toLowerCase().replace(/\.$/, '');
  const [key, rival] = keyName ? keys.filter(({ name }) => plain(name) === plain(keyName)) : keys;
  if (keys.length === 0) throw notAKey();
  if (!key || rival) {
    const names = keys.map(({ name }) => `"${name}"`).join(', ');
    throw invalidInput(`the key file holds ${names}`, 'Set rfc2136.key_name to the one to use.');
  }
  const algorithm = TSIG_ALGORITHMS.find((known) => known === plain(key.algorithm ?? keyAlgorithm));
  if (!algorithm) {
    throw invalidInput(
      `the algorithm of the key "${key.name}" is not one of ${TSIG_ALGORITHMS.join(', ')}`,
      'Make a new key with tsig-keygen.',
    );
  }
  return { keyName: key.name, keyAlgorithm: algorithm, keySecret: checkedSecret(key.secret ?? '') };
}

/** `key "name" { algorithm hmac-sha256; secret "…"; };`, as in named.conf. */
function keyStatements(text: string): { name: string; algorithm?: string; secret?: string }[] {
  // Strings are matched first, since base64 can hold the // that starts a comment.
  const bare = text.replace(/("[^"]*")|(?:#|(?<=^|[\s;{}])\/\/).*|\/\*[\s\S]*?\*\//g, (_, string = ' ') => string);
  return [...bare.matchAll(/\bkey\s+"?([^\s"{]+)"?\s*\{([^}]*)\}/gi)].map(([, name = '', body = '']) => ({
    name,
    algorithm: /\balgorithm\s+"?([^\s";]+)/i.exec(body)?.[1],
    secret: /\bsecret\s+"?([^";]+)/i.exec(body)?.[1],
  }));
}

function checkedSecret(text: string): string {
  const secret = text.replace(/[\s"';]/g, '');
  if (/^[\w+/-]+=*$/.test(secret)) return secret;
  throw notAKey();
}

function notAKey(): Error {
  return invalidInput(
    'rfc2136.key_secret is neither base64 nor a key file',
    'Set rfc2136.key_secret_file to the file that tsig-keygen wrote.',
  );
}
