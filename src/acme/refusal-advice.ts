// The setting that helps when a CA refuses a request. CAs use the types of problem loosely, so their words count too.
import type { Advice } from '../base/advice.ts';

const SIZE = 'Set "key_size: 2048" or "key_size: 4096", whichever it takes.';

/** The first row that fits wins. The phrases are those of Let's Encrypt, Vault, step-ca and Pebble. */
const BY_WORDS: [RegExp, Advice][] = [
  [/must.?staple/i, 'Remove ocsp_must_staple.'],
  [
    /(requires?|only|must (be|use)|expected)\b[^.,;]*\b(ec|ecdsa|ecc)\b|\brsa keys?\b.{0,12} not (allowed|supported)/i,
    'Set "key_algo: prime256v1".',
  ],
  [/key size|key length|\d+.bit key|key (is )?too (small|short|large|long)|at least \d+ bits/i, SIZE],
  [
    /curve.*not (allowed|supported)|unsupported (elliptic )?curve/i,
    'Set "key_algo: prime256v1", or else "key_algo: rsa".',
  ],
  [
    /(requires?|only|must (be|use)|expected)\b[^.,;]*\brsa\b|unsupported key type|key type.*not (allowed|supported)/i,
    'Set "key_algo: rsa".',
  ],
  [
    /key is (forbidden|blocked|compromised)|compromised key|different than account key/i,
    'It wants a new key: set "key_renew: true" and "key_rollover: false".',
  ],
  [/not_?(Before|After)\b|requested (duration|validity|lifetime)/i, 'Remove or shorten not_after.'],
  [
    /(common ?name|\bCN\b).*(long|64|required|empty|missing)|short enough to fit in CN/i,
    'Put a name of at most 64 characters first in the line.',
  ],
  [/\bsubject\b.*(organi[sz]ation|country|locality|not allowed)/i, 'Remove the subject settings.'],
];

const KEY_CHOICE = 'It may take only one kind of key: try "key_algo: rsa" or "key_algo: prime256v1".';

const BY_TYPE: Record<string, Advice> = {
  badCSR: KEY_CHOICE,
  badPublicKey: KEY_CHOICE,
  badSignatureAlgorithm: 'Set account_key_algo to a kind that it takes, such as rsa.',
  invalidProfile: 'Correct or remove the profile setting.',
  unsupportedContact: 'Correct the contact setting.',
  unsupportedIdentifier: 'This CA takes no such kind of name, such as an IP address. Remove it, or set another ca.',
};

/** The words of these are about names and servers, which may happen to fit a pattern. */
const NOT_ABOUT_SETTINGS = ['rateLimited', 'caa', 'connection', 'dns', 'incorrectResponse', 'tls'];

/** `isAccount` is for a refusal of the account's key, which has settings of its own. */
export function settingThatHelps(type: string, detail: string, isAccount: boolean): Advice {
  if (NOT_ABOUT_SETTINGS.includes(type)) return undefined;
  const advice = BY_WORDS.find(([pattern]) => pattern.test(detail))?.[1] ?? BY_TYPE[type];
  return isAccount && typeof advice === 'string' ? advice.replace(/"key_(algo|size)/g, '"account_key_$1') : advice;
}
