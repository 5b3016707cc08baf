// A draft is the key and CSR of a set that has no certificate yet.
import { promises as fs } from 'node:fs';
import { join } from 'node:path';
import { settleAll } from '../../base/concurrency.ts';
import { AcmeError, codeOf } from '../../base/errors.ts';
import * as disk from '../../base/fs/disk.ts';
import { ownerToKeep } from '../../base/fs/owner.ts';
import { type Layout, parseDraft, SET_FILES, type SetContents, type SetFile } from '../layout.ts';
import { readAllowed } from './reader.ts';

export async function writeDraft(
  paths: Layout,
  timestamp: number,
  contents: SetContents,
  access: disk.Access,
): Promise<void> {
  await disk.makeFolder(paths.folder, access);
  await requireLinks(paths);
  await settleAll(
    SET_FILES.map(async (name) => {
      const content = contents[name];
      if (content !== undefined) await disk.writeFile(paths.draft(name, timestamp), content, access);
    }),
  );
  await disk.sync(paths.folder);
}

export function readDraft(paths: Layout, timestamp: number): SetContents {
  const read = (name: SetFile): Buffer | undefined =>
    readAllowed(paths.draft(name, timestamp), ownerToKeep(paths.certsDir));
  return { 'privkey.pem': read('privkey.pem'), 'cert.csr': read('cert.csr') };
}

export function textsOf(draft: SetContents): { key?: string; csr?: string } {
  return { key: draft['privkey.pem']?.toString(), csr: draft['cert.csr']?.toString() };
}

/** Removes every draft but one, and the temporary files of interrupted runs. */
export async function discardDrafts({ folder }: Layout, inFlight: number | undefined): Promise<void> {
  const litter = disk.listFolder(folder).filter((entry) => isLitter(entry, inFlight));
  await settleAll(litter.map((entry) => disk.remove(join(folder, entry))));
}

export function isLitter(entry: string, inFlight: number | undefined): boolean {
  const draft = parseDraft(entry);
  return draft ? draft.timestamp !== inFlight : disk.isTemporary(entry);
}

async function requireLinks(paths: Layout): Promise<void> {
  const probe = disk.temporaryName(paths.live('cert.pem'));
  try {
    await fs.symlink('cert.pem', probe);
  } catch (cause) {
    if (!['EPERM', 'ENOTSUP', 'ENOSYS', 'EINVAL', 'EIO'].includes(codeOf(cause) ?? '')) throw cause;
    throw new AcmeError('system', `the file system of ${paths.folder} has no symbolic links`, {
      hint: 'Put certs_dir on one that has them, and use "install" for copies on this one.',
      cause,
    });
  }
  await fs.unlink(probe);
}
