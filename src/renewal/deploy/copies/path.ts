// Where a copy really goes.
import { existsSync, lstatSync, readlinkSync, realpathSync } from 'node:fs';
import { join } from 'node:path';
import { AcmeError } from '../../../base/errors.ts';
import { MAX_LINKS } from '../../../base/fs/disk.ts';
import { processIds, readProc } from '../../../base/processes.ts';
import type { Layout } from '../../../store/layout.ts';

/** A link on the way is followed if root or we made it. Anyone else's could lead our key to any place that we may write. */
export function behindLinks(path: string): string {
  const parts = path.split('/');
  let real = '/';
  for (let links = 0; parts.length > 0; ) {
    const next = join(real, parts.shift() ?? '');
    const stats = lstatSync(next, { throwIfNoEntry: false });
    if (!stats?.isSymbolicLink()) {
      real = next;
      continue;
    }
    if (++links > MAX_LINKS) throw new AcmeError('system', 'its symbolic links form a loop');
    if (stats.uid !== 0 && stats.uid !== process.geteuid?.()) {
      throw new AcmeError('system', `${next} is another user's symbolic link`, {
        hint: 'Give "to" the path that it leads to.',
      });
    }
    const target = readlinkSync(next);
    parts.unshift(...target.split('/'));
    if (target.startsWith('/')) real = '/';
  }
  return real;
}

/** `path` has no links in it. A link from the days before `install` may lead to a certificate's live files. */
export function refuseStoredFile(path: string, { folder, certsDir }: Layout): void {
  if (![folder, certsDir].some((ours) => existsSync(ours) && path.startsWith(`${realpathSync(ours)}/`))) return;
  throw new AcmeError('system', "it is a link to one of the certificate's own files, or another's", {
    hint: 'Remove the link.',
  });
}

/** Whether any process has this very file mounted, or something mounted on it. See proc_pid_mountinfo(5). */
export function isBindMounted(path: string): boolean {
  const escaped = path.replace(
    /[ \t\n\\]/g,
    (character) => `\\${character.charCodeAt(0).toString(8).padStart(3, '0')}`,
  );
  const tables = new Set(processIds().map((pid) => readProc(`${pid}/mountinfo`) ?? ''));
  return [...tables]
    .flatMap((table) => table.split('\n'))
    .some((line) => {
      // The root is the path within its own file system, which may be mounted further down.
      const [, , , root = '/', mountPoint] = line.split(' ');
      return mountPoint === escaped || (root !== '/' && (escaped.endsWith(root) || root.endsWith(escaped)));
    });
}
