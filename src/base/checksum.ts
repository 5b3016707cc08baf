/**
 * Tells whether texts have changed: two 32-bit multiplicative hashes, no defence against forgery.
 * A run with nothing due would otherwise load node:crypto for this alone, at a fifth of Node's own start-up time.
 */
export function checksumOf(...texts: (string | undefined)[]): string {
  const bytes = Buffer.from(texts.map((text) => (text === undefined ? '-' : `${text.length}:${text}`)).join(''));
  const words = new Int32Array(Math.ceil(bytes.length / 4));
  new Uint8Array(words.buffer).set(bytes);
  let low = 0x811c9dc5;
  let high = 0x9e3779b9;
  for (let index = 0; index < words.length; index++) {
    const word = words[index] ?? 0;
    low = Math.imul(low ^ word, 0x01000193);
    high = Math.imul(((high << 13) | (high >>> 19)) ^ word, 0x85ebca6b);
  }
  return `${(low >>> 0).toString(36)}.${(high >>> 0).toString(36)}`;
}
