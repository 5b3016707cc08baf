// What a certificate's folder has held, and keys from elsewhere that it keeps so that they are not lost.
import { join } from 'node:path';
import { attempt } from '../../base/errors.ts';
import { entryAt, listFolder, PRIVATE, readText, writeDurably } from '../../base/fs/disk.ts';
import { ownerToKeep, refuseForeign } from '../../base/fs/owner.ts';
import type { Layout } from './layout.ts';

/** The text of each such file, live or not. */
export function readAll({ folder }: Layout, kind: 'cert' | 'privkey'): string[] {
  return listFolder(folder)
    .filter((name) => name.startsWith(kind) && name.includes('.pem'))
    .map((name) => join(folder, name))
    .flatMap((file) => (entryAt(file)?.isFile() ? (attempt(() => readText(file)) ?? []) : []));
}

/** Returns where it is now. The name belongs to no set, so cleanup leaves it. */
export async function keepReplacedKey({ folder }: Layout, pem: string, timestamp: number): Promise<string> {
  const owner = ownerToKeep(folder);
  refuseForeign(folder, owner);
  for (let free = timestamp; ; free++) {
    const file = join(folder, `privkey.replaced-${free}.pem`);
    if (entryAt(file)) continue;
    await writeDurably(file, pem, { ...PRIVATE, owner });
    return file;
  }
}
