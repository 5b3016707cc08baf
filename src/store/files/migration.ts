// The first release kept each set in sets/T/, with `current → sets/T` and each live name linking to current/NAME. This
// brings such a folder to dehydrated's layout. No step changes what a live name holds, and each can be repeated.
import { existsSync, promises as fs, realpathSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { settleAll } from '../../base/concurrency.ts';
import * as disk from '../../base/fs/disk.ts';
import { refuseForeign } from '../../base/fs/owner.ts';
import { FORWARDS, type Layout, SET_FILES } from '../layout.ts';
import { addMode } from './permissions.ts';
import { keepStamped } from './sets.ts';

/** `inFlight` is the timestamp of the order in the state. */
export async function migrate(paths: Layout, inFlight: number | undefined, access: disk.Access): Promise<void> {
  refuseForeign(paths.sets, access.owner);
  // A hook's `chmod 640 *` may have closed it.
  if (existsSync(paths.sets)) await addMode(paths.sets, 0o700);
  const timestamps = disk
    .listFolder(paths.sets)
    .flatMap((name) => (/^\d+$/.test(name) && disk.entryAt(join(paths.sets, name))?.isDirectory() ? Number(name) : []));
  for (const timestamp of timestamps) await keepSet(paths, timestamp, timestamp === inFlight, access.owner);
  await disk.sync(paths.folder);
  const newest = Math.max(1, ...timestamps);
  await relinkLiveNames(paths, newest, access.owner);
  await forwardCurrent(paths, newest, access);
  for (const timestamp of timestamps) await disk.remove(paths.set(timestamp));
  if (disk.listFolder(paths.sets).length === 0) await disk.remove(paths.sets);
}

async function keepSet(paths: Layout, timestamp: number, isInFlight: boolean, owner?: disk.Owner): Promise<void> {
  const set = paths.set(timestamp);
  await addMode(set, 0o700);
  const entries = disk.listFolder(set).filter((name) => !disk.isTemporary(name));
  const isIssued = entries.some((name) => name.startsWith('cert.pem'));
  for (const name of entries) {
    const file = join(set, name);
    const isDraft = isInFlight && (name === 'privkey.pem' || name === 'cert.csr');
    if (!disk.entryAt(file)?.isFile()) {
      await keepOther(paths, file, name, timestamp, owner);
      continue;
    }
    if (isDraft) await disk.duplicate(file, paths.draft(name, timestamp));
    if (!isDraft || isIssued) await keepStamped(paths, file, name, timestamp);
  }
}

/** Something that a user or a hook has put into a set. */
async function keepOther(
  paths: Layout,
  file: string,
  name: string,
  timestamp: number,
  owner?: disk.Owner,
): Promise<void> {
  refuseForeign(file, owner);
  const real = existsSync(file) ? realpathSync(file) : undefined;
  if (real && disk.entryAt(real)?.isFile()) await keepStamped(paths, real, name, timestamp);
  else if (!disk.linkTarget(file)) await fs.rename(file, join(paths.folder, `${name}-${timestamp}`));
}

async function relinkLiveNames(paths: Layout, newest: number, owner: disk.Owner | undefined): Promise<void> {
  const names = SET_FILES.filter((name) => /^(current|sets\/\d+)\//.test(disk.linkTarget(paths.live(name)) ?? ''));
  const shown = Number(basename(disk.linkTarget(paths.current) ?? '')) || newest;
  for (const name of names) {
    const link = paths.live(name);
    refuseForeign(link, owner);
    // A revoked certificate's name leads nowhere, and must go on doing so.
    if (!existsSync(link)) await fs.unlink(link);
    else {
      const file = realpathSync(link);
      await disk.setLink(link, await keepStamped(paths, file, name, Number(basename(dirname(file))) || shown), owner);
    }
  }
  await disk.sync(paths.folder);
}

async function forwardCurrent(paths: Layout, newest: number, access: disk.Access): Promise<void> {
  const [current, forwards] = [disk.entryAt(paths.current), join(paths.folder, FORWARDS)];
  if (current?.isDirectory()) {
    // A backup that follows links has turned it into a folder of copies, which would never be renewed.
    for (const name of SET_FILES) {
      const copy = join(paths.current, name);
      if (disk.entryAt(copy)?.isFile()) await keepStamped(paths, copy, name, newest);
    }
    await linkUp(paths, paths.current, access.owner);
  }
  if (!/^(sets\/\d+|\.current)$/.test(disk.linkTarget(paths.current) ?? '')) return disk.remove(forwards);
  refuseForeign(forwards, access.owner);
  await disk.makeFolder(forwards, access);
  await addMode(forwards, 0o055);
  await linkUp(paths, forwards, access.owner);
  await disk.setLink(paths.current, FORWARDS, access.owner);
  await disk.sync(paths.folder);
}

async function linkUp(paths: Layout, folder: string, owner: disk.Owner | undefined): Promise<void> {
  const names = SET_FILES.filter((name) => name.startsWith('cert.') || disk.entryAt(paths.live(name)));
  await settleAll(names.map((name) => disk.setLink(join(folder, name), `../${name}`, owner)));
  await disk.sync(folder);
}
