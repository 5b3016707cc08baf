// Points several live names at other files at one instant. At rest each is a link of its own, so for the moment of
// the switch they all go through one link, in a hidden folder:
//
//   .switch-N/old/NAME, new/NAME   the two sets
//   .switch-N/current → old        renamed to "→ new": the switch
//   .switch-N/targets.json         where each name of either set links to at rest
//
// Each step leaves the live names on one matching set, so any may be the last.
import { existsSync, promises as fs } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import * as v from 'valibot';
import { settleAll } from '../../base/concurrency.ts';
import * as disk from '../../base/fs/disk.ts';
import { refuseForeign } from '../../base/fs/owner.ts';
import { tryJson } from '../../base/json.ts';
import { SECOND, systemClock } from '../../base/time.ts';
import { type Layout, newSwitchName, parseStamped, SET_FILES, type SetFile } from '../layout.ts';
import { addMode } from './permissions.ts';

/** What each name links to. One with no target does not exist. */
export type Targets = Partial<Record<SetFile, string>>;

const SideSchema = v.record(v.picklist(SET_FILES), v.optional(v.string()));
const TargetsSchema = v.object({ old: SideSchema, new: SideSchema });

/**
 * The names must be links, or missing. Returns the hidden folder, to be removed a moment later: a reader may be
 * half-way through a path that leads into it.
 */
export async function switchNames(paths: Layout, targets: Targets, access: disk.Access): Promise<string> {
  const entry = newSwitchName();
  const folder = join(paths.folder, entry);
  const names = SET_FILES.filter((name) => name in targets);
  const old: Targets = Object.fromEntries(names.map((name) => [name, disk.linkTarget(paths.live(name))]));
  // With no old set, a power cut has nothing to spoil, and the disk need not be waited for until the end.
  const hasOld = Object.values(old).some((target) => target !== undefined);
  const sync = (...folders: string[]): Promise<unknown> => settleAll(hasOld ? folders.map(disk.sync) : []);

  await makeOpenFolder(folder, access.owner);
  await settleAll([
    hasOld ? linkSet(paths, join(folder, 'old'), old, access.owner) : undefined,
    linkSet(paths, join(folder, 'new'), targets, access.owner),
    disk.writeFile(join(folder, 'targets.json'), JSON.stringify({ old, new: targets }), access),
    disk.setLink(join(folder, 'current'), 'old', access.owner),
  ]);
  await sync(join(folder, 'old'), join(folder, 'new'), folder, paths.folder);

  await settleAll(names.map((name) => disk.setLink(paths.live(name), `${entry}/current/${name}`, access.owner)));
  await sync(paths.folder);
  await disk.setLink(join(folder, 'current'), 'new', access.owner);
  await sync(folder);
  await finishSwitch(paths, entry, access.owner);
  return folder;
}

/** Points the names that lead through a switch straight at the files that they show now, old or new. */
export async function finishSwitch(paths: Layout, entry: string, owner: disk.Owner | undefined): Promise<void> {
  const folder = join(paths.folder, entry);
  const names = SET_FILES.filter((name) => disk.linkTarget(paths.live(name)) === `${entry}/current/${name}`);
  if (names.length === 0) return;
  const side = disk.linkTarget(join(folder, 'current')) === 'new' ? 'new' : 'old';
  const targets = tryJson(TargetsSchema, disk.readText(join(folder, 'targets.json')) ?? '')?.[side];
  await settleAll(
    names.map(async (name) => {
      const [target, shown] = [targets?.[name], join(folder, side, name)];
      refuseForeign(dirname(shown), owner);
      if (target === undefined) {
        return disk.entryAt(shown)?.isFile() ? fs.rename(shown, paths.live(name)) : fs.unlink(paths.live(name));
      }
      // dehydrated's cleanup takes every timestamped file for unused while the names lead through here.
      const rest = join(paths.folder, target);
      const isGone = parseStamped(target) && !disk.entryAt(rest) && !disk.entryAt(`${rest}-revoked`);
      if (isGone && disk.entryAt(shown)?.isFile()) await disk.duplicate(shown, rest);
      await disk.setLink(paths.live(name), target, owner);
    }),
  );
  await disk.sync(paths.folder);
}

/** By hard links where it can, so that the set outlives its other names. */
async function linkSet(paths: Layout, folder: string, targets: Targets, owner: disk.Owner | undefined): Promise<void> {
  await makeOpenFolder(folder, owner);
  await settleAll(
    Object.entries(targets).map(async ([name, target]) => {
      if (target === undefined || !existsSync(resolve(paths.folder, target))) return;
      const [file, path] = [resolve(paths.folder, target), join(folder, name)];
      const softly = (): Promise<void> =>
        disk.setLink(path, target.startsWith('/') ? target : `../../${target}`, owner);
      const isFileHere = !target.includes('/') && disk.entryAt(file)?.isFile();
      await (isFileHere ? fs.link(file, path).catch(softly) : softly());
    }),
  );
}

/** It adds no barrier of its own: whoever can read a file at rest can read it through here. */
async function makeOpenFolder(folder: string, owner: disk.Owner | undefined): Promise<void> {
  await fs.mkdir(folder, 0o755);
  await addMode(folder, 0o055);
  await disk.giveTo(owner, folder);
}

/** In milliseconds: long enough for a reader that was half-way through a path to have come out of it. */
const READER_GRACE = 20;

/** Removes the hidden folders of finished switches, a moment later. One that cannot be removed is left for the next run. */
export class FinishedSwitches {
  readonly #timers = new Map<string, NodeJS.Timeout>();
  #latest = 0;

  has(folder: string): boolean {
    return this.#timers.has(folder);
  }

  add(folder: string): void {
    this.#forget(folder);
    this.#timers.set(folder, setTimeout(() => this.#remove(folder), SECOND).unref());
    this.#latest = performance.now();
  }

  #forget(folder: string): void {
    clearTimeout(this.#timers.get(folder));
    this.#timers.delete(folder);
  }

  /** For a process that is about to end, and so would not see its timers fire. */
  async removeAll(): Promise<void> {
    if (this.#timers.size === 0) return;
    await systemClock.sleep(this.#latest + READER_GRACE - performance.now());
    await Promise.all([...this.#timers.keys()].map((folder) => this.#remove(folder)));
  }

  async #remove(folder: string): Promise<void> {
    await disk.remove(folder).catch(() => {});
    this.#forget(folder);
  }
}
