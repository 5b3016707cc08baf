import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { outputOf, run } from './programs.ts';
import { PROJECT } from './workspace.ts';

/** A file of docs/recipes, moved to a test's folders and ports. Each text to replace has to be there. */
export function recipe(name: string, changes: Record<string, string> = {}): string {
  let text = readFileSync(join(PROJECT, 'docs/recipes', name), 'utf8');
  for (const [from, to] of Object.entries(changes)) {
    if (!text.includes(from)) throw new Error(`${name} no longer contains ${from}`);
    text = text.replaceAll(from, to);
  }
  return text;
}

/** The serial of the certificate that a server presents, and whether openssl accepts it for that name. */
export async function servedBy(port: number, name: string, rootFile: string) {
  const trust = ['-no-CApath', '-CAfile', rootFile, '-verify_hostname', name];
  const { stdout } = await run('openssl', ['s_client', '-connect', `127.0.0.1:${port}`, '-servername', name, ...trust]);
  const serial = await outputOf('openssl', ['x509', '-noout', '-serial'], { input: stdout });
  return { serial: serial.replace('serial=', '').trim(), trusted: stdout.includes('Verification: OK') };
}
