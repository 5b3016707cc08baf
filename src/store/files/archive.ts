// Takes files out of use without losing them: for `remove`, `cleanup` and `revoke`.
import { existsSync, promises as fs, lstatSync, realpathSync } from 'node:fs';
import { basename, dirname, join, relative, resolve } from 'node:path';
import * as disk from '../../base/fs/disk.ts';
import { move } from '../../base/fs/move.ts';
import { isForeign, ownerToKeep, refuseForeign } from '../../base/fs/owner.ts';
import { sameNames } from '../../pki/names.ts';
import { isSwitch, Layout, parseStamped, SET_FILES, unusedName } from '../layout.ts';
import type { Revocation, StoreSettings } from '../store.ts';
import { filesHolding, keyFilesOf, listAliases, liveTimestamp, openReader, readState } from './reader.ts';

type Folders = Pick<StoreSettings, 'baseDir' | 'certsDir'>;

/** Moves a whole folder to archive/ALIAS/removed-TIMESTAMP/, and returns that if there were any files. */
export async function archiveFolder(
  alias: string,
  { baseDir, certsDir }: Folders,
  now: number,
): Promise<string | undefined> {
  const folder = join(certsDir, alias);
  // `web/a` lives on inside `web`.
  const others = new Set(listAliases(folder).map((inner) => inner.split('/')[0]));
  const entries = disk.listFolder(folder).filter((name) => !others.has(name) || name === 'sets' || name === 'current');
  if (entries.length === 0) return undefined;
  const place = unusedName((timestamp) => join(baseDir, 'archive', alias, `removed-${timestamp}`), now);
  const owner = ownerToKeep(baseDir);
  const target = disk.linkTarget(folder);
  // A relative link would lead nowhere from the archive.
  if (target !== undefined) await disk.setLink(folder, resolve(realpathSync(dirname(folder)), target), owner);
  if (entries.length === disk.listFolder(folder).length) await move(folder, place, owner);
  else for (const name of entries) await move(join(folder, name), join(place, name), owner);
  return place;
}

/** The folder that was last removed under this alias, if it could go live again for these names, and nothing else is. */
export async function findRestorable(
  { alias, names }: { alias: string; names: readonly string[] },
  { baseDir, certsDir }: Folders,
  now: number,
): Promise<string | undefined> {
  const archive = join(baseDir, 'archive', alias);
  const last = disk.listFolder(archive).findLast((name) => /^removed-\d+$/.test(name));
  if (!last || disk.entryAt(join(certsDir, alias))) return undefined;
  const { live } = (await openReader(archive).peek(last)).files;
  const fits = typeof live === 'object' && sameNames(live.facts.names, names) && live.facts.notAfter > now;
  return fits ? join(archive, last) : undefined;
}

const LIVE_NAMES = [...SET_FILES, 'ocsp.der'] as const;

/**
 * Moves files that nothing live or in flight uses to `archiveDir`, or deletes them if there is none.
 * Returns their paths below `certsDir`.
 */
export async function cleanUp(certsDir: string, archiveDir: string | undefined): Promise<string[]> {
  const owner = ownerToKeep(certsDir);
  const cleaned: string[] = [];
  // Each folder is listed only when its turn comes, since one alias may be a link to another.
  for (const alias of listAliases(certsDir)) {
    const paths = new Layout(certsDir, alias);
    for (const path of isForeign(paths.folder, owner) ? [] : unusedPaths(paths)) {
      if (archiveDir === undefined) await disk.remove(path);
      else await archive(path, archiveDir, relative(certsDir, path));
      cleaned.push(relative(certsDir, path));
    }
  }
  return cleaned;
}

function unusedPaths(paths: Layout): string[] {
  const entries = disk.listFolder(paths.folder);
  const live = LIVE_NAMES.map((name) => paths.live(name));
  const targets = [...live, paths.current].flatMap((path) => (existsSync(path) ? realpathSync(path) : []));
  // In the middle of a switch, the names do not tell which files they will link to.
  if (targets.some((target) => target.split('/').some(isSwitch))) return [];
  const used = new Set(targets.flatMap((target) => [basename(target), basename(dirname(target))]));
  const inFlight = readState(paths).order?.timestamp;
  const timestamps = [liveTimestamp(paths), inFlight];
  const files = entries.filter((entry) => {
    const { name = '', timestamp } = parseStamped(entry) ?? {};
    const isOurs = LIVE_NAMES.some((known) => name === known || name === `${known}-revoked`);
    const isOfLiveSet = timestamps.includes(timestamp) && SET_FILES.some((known) => name === known);
    return isOurs && !isOfLiveSet && !used.has(entry);
  });
  // Of a folder that has not been migrated, as when no config lists it any more.
  const sets = (disk.entryAt(paths.sets)?.isDirectory() ? disk.listFolder(paths.sets) : [])
    .filter((name) => /^\d+$/.test(name) && !used.has(name) && Number(name) !== inFlight)
    .map((name) => join(paths.sets, name));
  return [...files.map((entry) => join(paths.folder, entry)), ...sets];
}

async function archive(from: string, archiveDir: string, name: string): Promise<void> {
  const [to, owner] = [join(archiveDir, name), ownerToKeep(archiveDir)];
  refuseForeign(dirname(to), ownerToKeep(dirname(archiveDir)));
  await disk.makeFolder(dirname(to), { ...disk.PRIVATE, owner });
  await disk.remove(to);
  const { dev } = lstatSync(from);
  await move(from, to);
  // On another file system it is a copy.
  if (lstatSync(to).dev !== dev) await disk.giveTo(owner, to);
}

/**
 * Renames every copy of a certificate in these folders, and returns the new names. It renames the files themselves and
 * not the links to them, so that the next run finds the certificate missing.
 */
export async function setAside(
  folders: Layout[],
  { certificate, isKeyCompromised, file }: Revocation,
): Promise<string[]> {
  const [{ readCertificate }, { isKeyFor }] = await Promise.all([
    import('../../pki/certificate.ts'),
    import('../../pki/keys.ts'),
  ]);
  const { publicKey } = readCertificate(certificate);
  const keys = (isKeyCompromised ? folders.flatMap(keyFilesOf) : []).filter((key) =>
    isKeyFor(disk.readText(key) ?? '', publicKey),
  );
  // The keys go first: once the certificate is gone, nothing tells that they are compromised.
  const files = [...keys, ...(file ? [file] : []), ...folders.flatMap((paths) => filesHolding(paths, certificate))];
  const real = [...new Set(files.filter((path) => existsSync(path)).map((path) => realpathSync(path)))];
  for (const path of real) await fs.rename(path, `${path}-revoked`);
  return real.map((path) => `${path}-revoked`);
}
