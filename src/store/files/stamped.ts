// Files under dehydrated's timestamped names, such as cert-17.pem.
import { promises as fs, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { attempt } from '../../base/errors.ts';
import {
  duplicate,
  entryAt,
  isDenied,
  isSameFile,
  linkTarget,
  listFolder,
  type Owner,
  setLink,
} from '../../base/fs/disk.ts';
import { SECOND } from '../../base/time.ts';
import {
  type Layout,
  parseDraft,
  parseStamped,
  SET_FILES,
  type SetContents,
  type SetFile,
  stampedName,
} from '../layout.ts';

/** The first second from `now` on that no set has. */
export function freeTimestamp({ folder }: Layout, now: number): number {
  const taken = new Set(listFolder(folder).map((entry) => (parseStamped(entry) ?? parseDraft(entry))?.timestamp));
  let timestamp = Math.floor(now / SECOND);
  while (taken.has(timestamp)) timestamp++;
  return timestamp;
}

/** The timestamped file that a live name links to, if that is what it does. */
export function stampedTarget(paths: Layout, name: SetFile): string | undefined {
  const target = linkTarget(paths.live(name));
  return parseStamped(target ?? '')?.name === name ? target : undefined;
}

/** Sees that a file has a timestamped name, this one or an earlier, and returns it. No other content is overwritten. */
export async function keep({ folder }: Layout, file: string, name: string, timestamp: number): Promise<string> {
  const others = listFolder(folder).filter((entry) => parseStamped(entry)?.name === name);
  const known = [stampedName(name, timestamp), ...others].find((entry) => isSameFile(file, join(folder, entry)));
  if (known) return known;
  const entry = nameFor(folder, file, name, timestamp);
  await duplicate(file, join(folder, entry));
  return entry;
}

/** Turns a live name that is a plain file into a link to the same file under a timestamped name. */
export async function turnIntoLink(paths: Layout, name: SetFile, latest: number, owner?: Owner): Promise<void> {
  const file = paths.live(name);
  const found = entryAt(file);
  if (!found?.isFile()) return;
  // Tools that take the highest number for the newest set must not find this one.
  const timestamp = Math.min(Math.floor(found.mtimeMs / SECOND), latest);
  const entry = await keep(paths, file, name, timestamp).catch(async (error: unknown) => {
    if (!isDenied(error)) throw error;
    // A file that we may not read can be neither linked nor copied, but it can be moved.
    const moved = nameFor(paths.folder, file, name, timestamp);
    await fs.rename(file, join(paths.folder, moved));
    return moved;
  });
  await setLink(file, entry, owner);
}

/**
 * Makes room for a set whose timestamp another host chose: files of that timestamp that hold something else move to an
 * earlier one, with their links. Returns the contents that are still to be written.
 */
export async function makeRoom(
  paths: Layout,
  timestamp: number,
  contents: SetContents,
  owner: Owner | undefined,
): Promise<SetContents> {
  const missing: SetContents = {};
  for (const name of SET_FILES) {
    const [file, content] = [paths.stamped(name, timestamp), contents[name]];
    if (content !== undefined && hasContent(file, content)) continue;
    missing[name] = content;
    if (!entryAt(file)?.isFile()) continue;
    const earlier = nameFor(paths.folder, file, name, timestamp - 1);
    await duplicate(file, join(paths.folder, earlier));
    if (stampedTarget(paths, name) === stampedName(name, timestamp)) await setLink(paths.live(name), earlier, owner);
    await fs.unlink(file);
  }
  return missing;
}

export function hasContent(file: string, content: string | Buffer): boolean {
  return attempt(() => readFileSync(file).equals(Buffer.from(content))) ?? false;
}

function nameFor(folder: string, file: string, name: string, timestamp: number): string {
  const content = attempt(() => readFileSync(file));
  // Some archives and build tools give every file the time 0.
  for (let time = Math.max(timestamp, 100); ; time--) {
    const path = join(folder, stampedName(name, time));
    const found = entryAt(path);
    if (!found || (found.isFile() && content && hasContent(path, content))) return stampedName(name, time);
  }
}
