// Whether this user can use the files that a run needs, and whether others can that should not.
import { accessSync, constants, existsSync, promises as fs, statSync } from 'node:fs';
import { userInfo } from 'node:os';
import { basename, dirname, join } from 'node:path';
import { attempt, codeOf, invalidInput } from '../base/errors.ts';
import { cannotWrite, isRefused, pathsIn, remove, requireLinks, temporaryName } from '../base/fs/disk.ts';
import { groupId, mayGiveTo } from '../base/fs/ids.ts';
import { ownerToKeep } from '../base/fs/owner.ts';
import { isAFolder } from '../base/fs/read.ts';
import { listSome } from '../base/text.ts';
import { quote } from '../hooks/shell.ts';
import { accountStoreOf, type CertificateSpec, type Configuration, lockFileOf } from '../renewal/settings.ts';
import { Layout, SET_FILES } from '../store/layout.ts';
import type { Checklist } from './checklist.ts';

const { R_OK, W_OK, X_OK } = constants;

export async function checkPermissions(
  config: Configuration,
  specs: CertificateSpec[],
  secretFiles: string[],
  list: Checklist,
): Promise<void> {
  const { certsDir, accountsDir, metricsFile } = config.settings;
  const layouts = specs.map(({ alias }) => new Layout(certsDir, alias));
  const accountKeys = [...new Set([config, ...specs].map((target) => accountStoreOf(target).keyFile))];
  const lock = lockFileOf(config.settings);

  const accountFolders = accountKeys.map(dirname).filter((folder) => folder.startsWith(`${accountsDir}/`));
  const inner = [...accountFolders, ...layouts.map(({ folder }) => folder)].filter((folder) => existsSync(folder));
  const ours = [certsDir, accountsDir, ...inner];
  for (const folder of ours) await list.check('permissions', () => checkWritable(folder, { isOurs: true }));
  await list.check('certs_dir', () => tryFileSystem(certsDir));
  for (const file of [lock, metricsFile]) {
    if (file) await list.check('permissions', () => checkWritable(dirname(file)));
  }
  const inside = (folder: string, pattern: RegExp): string[] =>
    pathsIn(folder).filter((path) => pattern.test(basename(path)));
  const files = [
    ...inside(certsDir, /^\./),
    ...layouts.flatMap(({ folder }) =>
      inside(folder, /^(state\.json|privkey(\.roll)?\.pem|(cert|chain|fullchain)\.pem)$/),
    ),
    ...accountFolders.flatMap((folder) => inside(folder, /\.(pem|json)$/)),
    ...accountKeys,
    ...(lock ? [lock] : []),
  ];
  await list.check('permissions', () => checkReadable([...new Set(files)], [certsDir, accountsDir]));
  const setFiles = layouts.flatMap((paths) => SET_FILES.map((name) => paths.live(name)));
  for (const file of [...files, ...setFiles, ...(metricsFile ? [metricsFile] : [])]) {
    if (attempt(() => statSync(file).isDirectory())) list.fail('files', isAFolder(file));
  }
  for (const tree of [certsDir, accountsDir]) warnOfRootsFiles(tree, [...inner, ...files], list);

  if (metricsFile && !existsSync(dirname(metricsFile))) {
    list.fail('metrics_file', invalidInput(`${dirname(metricsFile)} does not exist`, 'Create it.'));
  }
  for (const file of [...secretFiles, ...layouts.map((paths) => paths.live('privkey.pem')), ...accountKeys]) {
    const mode = attempt(() => statSync(file).mode) ?? 0;
    const forServices = file.endsWith('privkey.pem') ? 'To let a service read it, set key_group. ' : '';
    if (mode & 0o004)
      list.warn('permissions', `every user can read ${file}. ${forServices}Run: chmod o= ${quote(file)}`);
  }
  // Whoever can change the settings can have their own command run by the next renewal.
  const settingsPaths = config.file ? [dirname(config.file), config.file, config.settings.domainsTxt] : [];
  for (const path of [...settingsPaths, certsDir, accountsDir].filter(isOpenToAll)) {
    const chmod = settingsPaths.includes(path) ? 'chmod' : 'chmod -R';
    list.warn('permissions', `every user can change ${path}. Run: ${chmod} o-w ${quote(path)}`);
  }
  for (const group of new Set(specs.flatMap(({ settings }) => settings.keyGroup ?? []))) {
    await list.check('permissions', async () => checkGroup(group, await groupId(group), dirname(certsDir)));
  }
}

/** In a sticky folder such as /tmp, nobody can replace another's files. */
function isOpenToAll(path: string): boolean {
  return ((attempt(() => statSync(path).mode) ?? 0) & 0o1002) === 0o002;
}

export function userName(): string {
  return attempt(() => userInfo().username) ?? String(process.geteuid?.());
}

/**
 * A missing folder will be made, so its nearest parent counts. Only a folder that `isOurs` gets a "chown -R" as advice,
 * since a parent may be /etc.
 */
export function checkWritable(folder: string, { isOurs = false } = {}): undefined {
  if (!existsSync(folder)) return checkWritable(dirname(folder));
  if (!statSync(folder).isDirectory()) throw invalidInput(`${folder} is a file, and must be a folder`, 'Move it away.');
  try {
    accessSync(folder, W_OK | X_OK);
  } catch (cause) {
    if (codeOf(cause) === 'EROFS') throw cannotWrite(folder, cause);
    const fix = isOurs ? `or else: ${remedyFor(folder, folder)}` : 'or change its owner with chown.';
    throw invalidInput(`this user cannot write to ${folder}`, `Run as its owner (for root, use sudo), ${fix}`);
  }
}

/** A full disk, or one without symbolic links, shows only by writing to it. */
async function tryFileSystem(folder: string): Promise<undefined> {
  if (!existsSync(folder)) return tryFileSystem(dirname(folder));
  // A folder that is closed to us has already been reported.
  if (isRefused(folder, W_OK | X_OK)) return;
  const trial = temporaryName(join(folder, 'check'));
  try {
    await fs.writeFile(trial, Buffer.alloc(16_384), { flag: 'wx' });
  } catch (cause) {
    throw cannotWrite(folder, cause);
  } finally {
    await remove(trial);
  }
  await requireLinks(folder);
}

/** One run under sudo is enough to leave files that the usual user cannot open. */
function checkReadable(files: string[], trees: string[]): undefined {
  const closed = files.filter((file) => existsSync(file) && isRefused(file, R_OK));
  if (closed.length === 0) return;
  const remedies = closed.map((file) => remedyFor(file, trees.find((tree) => file.startsWith(`${tree}/`)) ?? file));
  throw invalidInput(`this user cannot read ${listSome(closed)}`, `Run: ${[...new Set(remedies)].join(' && ')}`);
}

/** Root can read everything, so under sudo the question is what the folder's owner can. */
function warnOfRootsFiles(tree: string, paths: string[], list: Checklist): void {
  const owner = ownerToKeep(tree);
  if (!owner) return;
  const isClosed = (path: string): boolean => {
    const stats = attempt(() => statSync(path));
    return stats?.uid === 0 && !(stats.mode & (stats.gid === owner.gid ? 0o040 : 0o004));
  };
  const closed = paths.find((path) => path.startsWith(`${tree}/`) && isClosed(path));
  if (!closed) return;
  const remedy = `chown -R ${owner.uid} ${quote(tree)}`;
  list.warn('permissions', `the owner of ${tree} cannot read root's ${closed}. If they run acme too, run: ${remedy}`);
}

/** The command that gives this user access. It leaves the group alone, since a service may get at its key through that. */
function remedyFor(path: string, tree: string): string {
  const isOwn = statSync(path).uid === process.geteuid?.();
  return isOwn ? `chmod -R u+rwX ${quote(tree)}` : `sudo chown -R ${quote(userName())} ${quote(tree)}`;
}

/** Only root can give a file to a group that it is not in. */
export function checkMember(group: string, gid: number): void {
  if (mayGiveTo(gid)) return;
  throw invalidInput(
    `this user is not a member of the group ${group}`,
    `Run "sudo usermod -aG ${quote(group)} ${quote(userName())}", and log in again.`,
  );
}

function checkGroup(group: string, gid: number, folder: string): undefined {
  checkMember(group, gid);
  const stats = statSync(folder, { throwIfNoEntry: false });
  if (stats && !(stats.mode & (stats.gid === gid ? 0o010 : 0o001))) {
    throw invalidInput(`the group ${group} cannot enter ${folder}`, `Run: chmod o+x ${folder}`);
  }
  if (folder !== dirname(folder)) checkGroup(group, gid, dirname(folder));
}
