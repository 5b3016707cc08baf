import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { generateKey, readKey } from '../../src/pki/keys.ts';
import { tempFolder } from '../support/programs.ts';

export const KEY_TYPES = ['prime256v1', 'secp384r1', 'secp521r1', 'rsa-2048'];

export const newKey = async (type = 'prime256v1') => readKey(await generateKey(type));
export const pemOf = (key) => key.export({ type: 'pkcs8', format: 'pem' });

/** The stdout of a command that must succeed. */
export function openssl(args: string[], input?: string | Buffer): string {
  return execFileSync('openssl', args, { input, encoding: 'utf8', stdio: 'pipe' });
}

/** The path of a new file that is removed after the test. */
export function fileWith(content: string | Buffer): string {
  const path = join(tempFolder(), 'file');
  writeFileSync(path, content);
  return path;
}

/** The alternative names in the output of `-text`. */
export function altNamesIn(text: string): string[] {
  return /Subject Alternative Name:.*\n\s*(.*)/.exec(text)?.[1].split(', ') ?? [];
}
