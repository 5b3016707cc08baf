import { untilAborted } from '../base/signal.ts';
import type { Curve } from '../pki/key-type.ts';
import { generateKey as generate } from '../pki/keys.ts';
import { check } from './arguments.ts';
import type { Abortable } from './client-types.ts';

/** A new private key for an account or a certificate, as PKCS#8 PEM. */
export async function generateKey(
  type: Curve | `rsa-${2048 | 3072 | 4096}` = 'prime256v1',
  options: Abortable = {},
): Promise<string> {
  check('keyType', type, 'type');
  check('abortable', options);
  return untilAborted(options.signal, () => generate(type));
}
