// Changes the sets in one certificate's folder. The caller holds its lease.
import { existsSync, promises as fs, realpathSync } from 'node:fs';
import { join } from 'node:path';
import { settleAll } from '../../base/concurrency.ts';
import * as disk from '../../base/fs/disk.ts';
import { FORMAT_FILES, type Layout, SET_FILES, type SetContents, type SetFile, stampedName } from '../layout.ts';
import { chainToAdopt, liveTimestamp, readAllowed } from './reader.ts';
import { freeTimestamp, hasContent, stampedTarget, turnIntoLink } from './stamped.ts';
import { switchNames, type Targets } from './switch.ts';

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
  const leftover = await switchNames(paths, targets, timestamp, access);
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
