// Writes the sets in one certificate's folder, under dehydrated's timestamped names such as cert-17.pem. A set begins
// as a draft (a key and a CSR), is staged when it has a certificate, and is then activated. The caller holds the lease.
import { existsSync, promises as fs, readFileSync, realpathSync } from 'node:fs';
import { join } from 'node:path';
import { settleAll } from '../../base/concurrency.ts';
import { attempt } from '../../base/errors.ts';
import * as disk from '../../base/fs/disk.ts';
import { SECOND } from '../../base/time.ts';
import {
  FORMAT_FILES,
  type Layout,
  parseStamped,
  SET_FILES,
  type SetContents,
  type SetFile,
  stampedName,
} from '../layout.ts';
import { chainToAdopt, liveTimestamp, readAllowed } from './reader.ts';
import { switchNames, type Targets } from './switch.ts';

export async function writeDraft(
  paths: Layout,
  now: number,
  contents: SetContents,
  access: disk.Access,
): Promise<number> {
  const timestamp = freeTimestamp(paths, now);
  await disk.makeFolder(paths.folder, access);
  await disk.requireLinks(paths.folder);
  const write = (name: SetFile): unknown =>
    contents[name] && disk.writeFile(paths.draft(name, timestamp), contents[name], access);
  await settleAll(SET_FILES.map(write));
  await disk.sync(paths.folder);
  return timestamp;
}

/** Removes every draft but one, and the temporary files of interrupted runs. */
export async function discardDrafts({ folder }: Layout, inFlight: number | undefined): Promise<void> {
  const litter = disk.listFolder(folder).filter((entry) => isLeftover(entry, inFlight));
  await settleAll(litter.map((entry) => disk.remove(join(folder, entry))));
}

function draftName(entry: string): string | undefined {
  return /^\.(.+)\.draft$/.exec(entry)?.[1];
}

export function isLeftover(entry: string, inFlight: number | undefined): boolean {
  const draft = parseStamped(draftName(entry) ?? '');
  return draft ? draft.timestamp !== inFlight : disk.isTemporary(entry);
}

/** Puts a draft and further files under their timestamped names. */
export async function stageSet(
  paths: Layout,
  timestamp: number,
  contents: SetContents,
  access: disk.Access,
): Promise<void> {
  const put = async (name: SetFile): Promise<void> => {
    const [content, draft, file] = [contents[name], paths.draft(name, timestamp), paths.stamped(name, timestamp)];
    if (content !== undefined) await disk.writeFile(file, content, access);
    else if (disk.entryAt(draft)?.isFile()) await disk.duplicate(draft, file);
  };
  // The key comes last, so that a set which is cut short leaves no key without its certificate.
  await settleAll(SET_FILES.filter((name) => name !== 'privkey.pem').map(put));
  await put('privkey.pem');
  await disk.sync(paths.folder);
}

/**
 * Makes a staged set live, and returns what `switchNames` does. As under dehydrated, privkey.pem is left alone if the
 * set has the same key or none. `dropsFormats` says that the extra formats of the old set are ours to remove.
 */
export async function activateSet(
  paths: Layout,
  timestamp: number,
  dropsFormats: boolean,
  access: disk.Access,
): Promise<string> {
  const key = readAllowed(paths.live('privkey.pem'), access.owner);
  const stagedKey = paths.stamped('privkey.pem', timestamp);
  const keepsKey = key !== undefined && hasContent(stagedKey, key);
  const targets: Targets = {};
  for (const name of SET_FILES) {
    if (name === 'privkey.pem' && keepsKey) continue;
    if (existsSync(paths.stamped(name, timestamp))) {
      await turnIntoLink(paths, name, timestamp - 1, access.owner);
      targets[name] = stampedName(name, timestamp);
    } else if (dropsFormats && isFormat(name) && stampedTarget(paths, name)) targets[name] = undefined;
  }
  const leftover = await switchNames(paths, targets, access);
  if (keepsKey && realpathSync(paths.live('privkey.pem')) !== realpathSync(stagedKey)) await fs.unlink(stagedKey);
  return leftover;
}

/** Adds files to the live set and removes others. A file of that name that the user or a hook put there is not lost. */
export async function amendSet(
  paths: Layout,
  contents: SetContents,
  unwanted: readonly SetFile[],
  now: number,
  access: disk.Access,
): Promise<void> {
  const timestamp = liveTimestamp(paths) ?? freeTimestamp(paths, now);
  for (const name of SET_FILES) {
    const [content, target] = [contents[name], stampedTarget(paths, name)];
    if (content !== undefined) {
      await turnIntoLink(paths, name, timestamp - 1, access.owner);
      await disk.writeDurably(paths.stamped(name, timestamp), content, access);
      await disk.setLink(paths.live(name), stampedName(name, timestamp), access.owner);
      // A keystore must not stay behind under a password that was given up.
      if (target && target !== stampedName(name, timestamp) && isFormat(name))
        await disk.remove(join(paths.folder, target));
    } else if (target && unwanted.includes(name)) {
      await fs.unlink(paths.live(name));
      await disk.remove(join(paths.folder, target));
    }
  }
  await disk.sync(paths.folder);
}

/** Gives a key and a full chain of the user's the cert.pem and chain.pem that hooks are promised. */
export async function completeSet(paths: Layout, now: number, access: disk.Access): Promise<void> {
  const [leaf, ...issuers] = chainToAdopt(paths, access.owner) ?? [];
  if (leaf === undefined) return;
  const timestamp = freeTimestamp(paths, Math.min(now, disk.entryAt(paths.live('fullchain.pem'))?.mtimeMs ?? now));
  const lacksChain = issuers.length > 0 && !disk.entryAt(paths.live('chain.pem'));
  // cert.pem comes last, since nothing is adopted once it exists.
  const files = [...(lacksChain ? [['chain.pem', issuers.join('')] as const] : []), ['cert.pem', leaf] as const];
  for (const [name, content] of files) {
    await disk.writeDurably(paths.stamped(name, timestamp), content, access);
    await disk.setLink(paths.live(name), stampedName(name, timestamp), access.owner);
  }
  // As a link it is not adopted a second time, after a revocation and a cleanup.
  await turnIntoLink(paths, 'fullchain.pem', timestamp, access.owner);
  await disk.sync(paths.folder);
}

function isFormat(name: SetFile): boolean {
  return Object.values(FORMAT_FILES).some((file) => file === name);
}

/** The first second from `now` on that no set has. */
function freeTimestamp({ folder }: Layout, now: number): number {
  const taken = new Set(disk.listFolder(folder).map((entry) => parseStamped(draftName(entry) ?? entry)?.timestamp));
  let timestamp = Math.floor(now / SECOND);
  while (taken.has(timestamp)) timestamp++;
  return timestamp;
}

/** The timestamped file that a live name links to, if that is what it does. */
function stampedTarget(paths: Layout, name: SetFile): string | undefined {
  const target = disk.linkTarget(paths.live(name));
  return parseStamped(target ?? '')?.name === name ? target : undefined;
}

/** Links a file to a timestamped name, this one or an earlier, and returns that. It overwrites nothing. */
export async function keepStamped({ folder }: Layout, file: string, name: string, timestamp: number): Promise<string> {
  const others = disk.listFolder(folder).filter((entry) => parseStamped(entry)?.name === name);
  const known = [stampedName(name, timestamp), ...others].find((entry) => disk.isSameFile(file, join(folder, entry)));
  if (known) return known;
  const entry = nameFor(folder, file, name, timestamp);
  await disk.duplicate(file, join(folder, entry));
  return entry;
}

/** Turns a live name that is a plain file into a link to the same file under a timestamped name. */
async function turnIntoLink(paths: Layout, name: SetFile, latest: number, owner?: disk.Owner): Promise<void> {
  const file = paths.live(name);
  const found = disk.entryAt(file);
  if (!found?.isFile()) return;
  // Tools that take the highest number for the newest set must not find this one.
  const timestamp = Math.min(Math.floor(found.mtimeMs / SECOND), latest);
  const entry = await keepStamped(paths, file, name, timestamp).catch(async (error: unknown) => {
    if (!disk.isDenied(error)) throw error;
    // A file that we may not read can be neither linked nor copied, but it can be moved.
    const moved = nameFor(paths.folder, file, name, timestamp);
    await fs.rename(file, join(paths.folder, moved));
    return moved;
  });
  await disk.setLink(file, entry, owner);
}

/**
 * Makes room for a set whose timestamp another host chose: files of that timestamp that hold something else move to an
 * earlier one, with their links. Returns the contents that are still to be written.
 */
export async function makeRoom(
  paths: Layout,
  timestamp: number,
  contents: SetContents,
  owner: disk.Owner | undefined,
): Promise<SetContents> {
  const missing: SetContents = {};
  for (const name of SET_FILES) {
    const [file, content] = [paths.stamped(name, timestamp), contents[name]];
    if (content !== undefined && hasContent(file, content)) continue;
    missing[name] = content;
    if (!disk.entryAt(file)?.isFile()) continue;
    const earlier = nameFor(paths.folder, file, name, timestamp - 1);
    await disk.duplicate(file, join(paths.folder, earlier));
    if (stampedTarget(paths, name) === stampedName(name, timestamp))
      await disk.setLink(paths.live(name), earlier, owner);
    await fs.unlink(file);
  }
  return missing;
}

export function hasContent(file: string, content: string | Buffer): boolean {
  return attempt(() => readFileSync(file).equals(Buffer.from(content))) ?? false;
}

/** The latest timestamped name, up to this one, that is free or holds the same content. */
function nameFor(folder: string, file: string, name: string, timestamp: number): string {
  const content = attempt(() => readFileSync(file));
  // Some archives and build tools give every file the time 0.
  for (let time = Math.max(timestamp, 100); ; time--) {
    const path = join(folder, stampedName(name, time));
    const found = disk.entryAt(path);
    if (!found || (found.isFile() && content && hasContent(path, content))) return stampedName(name, time);
  }
}
