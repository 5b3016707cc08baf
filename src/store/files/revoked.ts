import { existsSync, promises as fs, realpathSync } from 'node:fs';
import { join } from 'node:path';
import { listFolder } from '../../base/fs/disk.ts';
import { splitChain } from '../../pki/pem.ts';
import { Layout } from './layout.ts';
import { chainToAdopt, leafOf } from './live.ts';
import { listAliases } from './peek.ts';

/** The aliases whose folders hold this certificate, live or not, with the files that do. */
export function findCertificate(certsDir: string, pem: string): Map<string, string[]> {
  const found = new Map<string, string[]>();
  for (const alias of listAliases(certsDir)) {
    const paths = new Layout(certsDir, alias);
    const { folder } = paths;
    const isAdoptable = chainToAdopt(paths, undefined) !== undefined;
    const files = listFolder(folder)
      .filter((name) => /^cert(-\d+)?\.pem$/.test(name) || (isAdoptable && name === 'fullchain.pem'))
      .map((name) => join(folder, name))
      .filter((file) => leafOf(file) === pem);
    if (files.length > 0) found.set(alias, files);
  }
  return found;
}

/** The aliases whose fullchain.pem starts with this certificate. */
export function aliasesServing(certsDir: string, pem: string): string[] {
  const [leaf] = splitChain(pem);
  return listAliases(certsDir).filter((alias) => leafOf(new Layout(certsDir, alias).live('fullchain.pem')) === leaf);
}

/** The private keys in an alias's folder, live or not. */
export function keyFilesOf(certsDir: string, alias: string): string[] {
  const { folder } = new Layout(certsDir, alias);
  return listFolder(folder).flatMap((name) => (/^privkey(-\d+)?\.pem$/.test(name) ? join(folder, name) : []));
}

/** Renames the files themselves, not the links to them, so the next run finds the certificate missing. */
export async function markRevoked(files: readonly string[]): Promise<string[]> {
  const real = [...new Set(files.filter((file) => existsSync(file)).map((file) => realpathSync(file)))];
  for (const file of real) await fs.rename(file, `${file}-revoked`);
  return real.map((file) => `${file}-revoked`);
}
