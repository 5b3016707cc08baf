// Apart from keys.ts so that reading settings does not load node:crypto.
export type Curve = 'prime256v1' | 'secp384r1' | 'secp521r1';
export type KeyAlgorithm = Curve | 'rsa';
export type KeyType = Curve | `rsa-${number}`;

export function keyType(algorithm: KeyAlgorithm, size: number): KeyType {
  return algorithm === 'rsa' ? `rsa-${size}` : algorithm;
}
