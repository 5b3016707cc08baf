// Whether the deploy would work. Nothing is copied or reloaded.
import { realpathSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import type { Context } from '../base/context.ts';
import { attempt, codeOf, invalidInput, messageOf } from '../base/errors.ts';
import { groupId, userId } from '../base/fs/ids.ts';
import { dockerAdvice } from '../base/fs/read.ts';
import { listSome } from '../base/text.ts';
import { checkAt } from '../base/user-file.ts';
import { quote } from '../hooks/shell.ts';
import { mustOverwrite, ownershipFor } from '../renewal/deploy/copies/access.ts';
import { copiesOf } from '../renewal/deploy/copies/install.ts';
import { refuseStoredFile } from '../renewal/deploy/copies/path.ts';
import { hasUntriedDeploy, stepsOf } from '../renewal/deploy/steps.ts';
import type { CertificateSpec, Copy } from '../renewal/settings.ts';
import { HOLDS_KEY, Layout } from '../store/layout.ts';
import { openReader } from '../store/open.ts';
import type { Checklist } from './checklist.ts';
import { checkMember, checkWritable, userName } from './permissions.ts';

export async function checkDeploy(
  specs: CertificateSpec[],
  env: NodeJS.ProcessEnv,
  list: Checklist,
  context: Context,
): Promise<void> {
  for (const spec of specs) {
    const source = new Layout(spec.settings.certsDir, spec.alias);
    for (const copy of copiesOf(spec)) await list.check('install', () => checkCopy(copy, source));
    for (const { kind, check } of stepsOf(spec)) if (check) await list.check(kind, () => check(env, context));
    askForServedAt(spec, list);
  }

  const untried: string[] = [];
  for (const spec of specs) {
    const { alias, settings } = spec;
    // An unreadable folder has already been reported by the check of permissions.
    const found = await openReader(settings.certsDir)
      .peek(alias)
      .catch(() => undefined);
    if (typeof found?.files.live === 'object' && hasUntriedDeploy(spec, found.state)) untried.push(alias);
  }
  if (untried.length === 0) return;
  const words = untried.length === specs.length || untried.length > 5 ? [] : untried;
  const command = ['acme', 'deploy', ...words.map(quote)].join(' ');
  list.warn('deploy', `the current deploy settings have never run for ${listSome(untried)}. Try them now: ${command}`);
}

/** acme.sh's proxmoxve script succeeds when the connection is refused, and its ssh script when no file was written. */
function askForServedAt(
  { alias, settings: { acmeShDeploy = [], servedAt = [] } }: CertificateSpec,
  list: Checklist,
): void {
  if (servedAt === 'none' || servedAt.length >= acmeShDeploy.length) return;
  const scripts = acmeShDeploy.map(({ script }) => script).join(', ');
  list.warn(
    'acme_sh.deploy',
    `the scripts of ${alias} (${scripts}) can report success when they have failed. Add the address of each one's target to served_at, such as "nas.lan:5001".`,
  );
}

async function checkCopy(copy: Copy, source: Layout): Promise<string> {
  const { file, to, owner, group } = copy;
  const path = attempt(() => realpathSync(to)) ?? to;
  checkAt(to, () => refuseStoredFile(path, source));
  const existing = attempt(() => statSync(path));
  if (existing?.isFile() === false)
    throw invalidInput(`${to} is not a file`, ['Give "to" the name of a file.', dockerAdvice(path)]);
  if (owner && ![0, await userId(owner, `${to}: owner`)].includes(process.geteuid?.() ?? 0)) {
    throw invalidInput(
      `${to}: only root can give a file to ${owner}`,
      'Run as root, or use "group" in place of "owner".',
    );
  }
  if (group) checkMember(group, await groupId(group, `${to}: group`));
  const ownership = await ownershipFor(copy, HOLDS_KEY.test(file), existing);
  if (existing && checkAt(to, () => mustOverwrite(copy, path, existing, ownership))) return `${to} can be overwritten`;
  const folder = dirname(path);
  try {
    checkWritable(folder);
  } catch (error) {
    if (codeOf(error) === 'system') throw invalidInput(`${to}: its file system is read-only`, 'Mount it writable.');
    const hint = `Give the copy a folder of its own, and make that with: sudo install -d -o ${quote(userName())} FOLDER`;
    throw invalidInput(`${to}: ${messageOf(error)}`, hint);
  }
  return `${file} can be copied to ${to}`;
}
