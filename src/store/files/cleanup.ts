import { existsSync, lstatSync, realpathSync } from 'node:fs';
import { basename, dirname, join, relative } from 'node:path';
import { entryAt, giveTo, listFolder, makeFolder, PRIVATE, remove } from '../../base/fs/disk.ts';
import { move } from '../../base/fs/move.ts';
import { isForeign, ownerToKeep, refuseForeign } from '../../base/fs/owner.ts';
import { parseState } from '../state.ts';
import { readBookkeeping } from './bookkeeping.ts';
import { isSwitch, Layout, parseStamped, SET_FILES } from './layout.ts';
import { liveTimestamp } from './live.ts';
import { listAliases } from './peek.ts';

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
      if (archiveDir === undefined) await remove(path);
      else await archive(path, archiveDir, relative(certsDir, path));
      cleaned.push(relative(certsDir, path));
    }
  }
  return cleaned;
}

function unusedPaths(paths: Layout): string[] {
  const entries = listFolder(paths.folder);
  const live = LIVE_NAMES.map((name) => paths.live(name));
  const targets = [...live, paths.current].flatMap((path) => (existsSync(path) ? realpathSync(path) : []));
  // In the middle of a switch, the names do not tell which files they will link to.
  if (targets.some((target) => target.split('/').some(isSwitch))) return [];
  const used = new Set(targets.flatMap((target) => [basename(target), basename(dirname(target))]));
  const inFlight = parseState(readBookkeeping(paths.live('state.json'))).order?.timestamp;
  const timestamps = [liveTimestamp(paths), inFlight];
  const files = entries.filter((entry) => {
    const { name = '', timestamp } = parseStamped(entry) ?? {};
    const isOurs = LIVE_NAMES.some((known) => name === known || name === `${known}-revoked`);
    const isOfLiveSet = timestamps.includes(timestamp) && SET_FILES.some((known) => name === known);
    return isOurs && !isOfLiveSet && !used.has(entry);
  });
  // Of a folder that has not been migrated, as when no config lists it any more.
  const sets = (entryAt(paths.sets)?.isDirectory() ? listFolder(paths.sets) : [])
    .filter((name) => /^\d+$/.test(name) && !used.has(name) && Number(name) !== inFlight)
    .map((name) => join(paths.sets, name));
  return [...files.map((entry) => join(paths.folder, entry)), ...sets];
}

async function archive(from: string, archiveDir: string, name: string): Promise<void> {
  const [to, owner] = [join(archiveDir, name), ownerToKeep(archiveDir)];
  refuseForeign(dirname(to), ownerToKeep(dirname(archiveDir)));
  await makeFolder(dirname(to), { ...PRIVATE, owner });
  await remove(to);
  const { dev } = lstatSync(from);
  await move(from, to);
  // On another file system it is a copy.
  if (lstatSync(to).dev !== dev) await giveTo(owner, to);
}
