// Looks at certs_dir without a lock and without writing.
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { attempt } from '../../base/errors.ts';
import { linkTarget, listFolder } from '../../base/fs/disk.ts';
import { ownerToKeep } from '../../base/fs/owner.ts';
import { parseState, type State } from '../state.ts';
import type { LiveFiles } from '../store.ts';
import { readBookkeeping } from './bookkeeping.ts';
import { Layout } from './layout.ts';
import { inspectLive } from './live.ts';

/** What tells a certificate's folder from one that only holds others. */
const TELLING = /^(state\.json|(privkey|cert|fullchain)(-\d+)?\.(pem|csr)(-revoked)?)$/;

export async function peek(certsDir: string, alias: string): Promise<{ state: State; files: LiveFiles }> {
  const paths = new Layout(certsDir, alias);
  const state = parseState(readBookkeeping(paths.live('state.json')));
  return { state, files: await inspectLive(paths, ownerToKeep(certsDir), state.inspection) };
}

/** The aliases that have a folder, whether or not a config lists them. One like `web/a` is a folder further down. */
export function listAliases(certsDir: string): string[] {
  return listFolder(certsDir).flatMap((name) => aliasesAt(certsDir, name, false));
}

function aliasesAt(certsDir: string, alias: string, isBehindLink: boolean): string[] {
  const folder = join(certsDir, alias);
  if (/(^|\/)\./.test(alias) || !attempt(() => statSync(folder).isDirectory())) return [];
  const entries = attempt(() => listFolder(folder)) ?? [];
  const isCertificate = entries.some((name) => TELLING.test(name));
  const isLink = linkTarget(folder) !== undefined;
  // A second link on the way down may well be a loop.
  const inner = entries
    .filter((name) => !(isLink && isBehindLink) && !/-\d+\.(pem|csr|der|p12)$/.test(name))
    .filter((name) => !(isCertificate && (name === 'current' || name === 'sets')))
    .flatMap((name) => aliasesAt(certsDir, `${alias}/${name}`, isLink || isBehindLink));
  return isCertificate ? [alias, ...inner] : inner;
}
