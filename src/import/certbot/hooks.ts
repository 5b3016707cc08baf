import { statSync } from 'node:fs';
import { join } from 'node:path';
import { attempt } from '../../base/errors.ts';
import { listFolder } from '../../base/fs/disk.ts';
import { quote } from '../../hooks/shell.ts';
import type { Translation } from '../model.ts';
import { DEPLOYS_LATE, deployHook, script } from '../shell-commands.ts';
import type { Options } from './config-files.ts';

/** All that these installers do at a renewal. */
const RELOADS = new Map([
  ['nginx', 'nginx -s reload'],
  ['apache', 'apachectl graceful'],
]);

/** `lineage` is certbot's word for live/NAME. */
export function translateHooks(
  tree: string,
  options: Options,
  lineage: string,
  names: readonly string[],
  mayHaveHook: boolean,
): Translation {
  const hooks = (kind: string): (string | undefined)[] => [
    ...(options.flag('no_directory_hooks') ? [] : programsIn(join(tree, 'renewal-hooks', kind)).map(quote)),
    options.text(`${kind}_hook`),
  ];
  const installer = options.text('installer')?.replace(/^null$/, '');
  const reload = installer && RELOADS.get(installer);
  const variables = { RENEWED_LINEAGE: lineage, RENEWED_DOMAINS: names.join(' ') };
  const post = script(hooks('post'));
  // A post hook may rely on what the deploy hooks did, so they must come first.
  const [early, late] = post && mayHaveHook ? [hooks('deploy'), []] : [[], hooks('deploy')];
  const advice = reload
    ? `reload runs "${reload}" in its place: change that if your server is reloaded otherwise.`
    : 'Set reload to a command that does its work.';
  return {
    settings: {
      before_order: script(hooks('pre')),
      reload: script([...late, reload], late.some(Boolean) ? { variables } : {}),
      after_order: post,
    },
    hooks: deployHook(script(early, { variables })),
    todos: [
      ...(installer ? [`certbot's ${installer} installer does not carry over. ${advice}`] : []),
      ...(post && late.some(Boolean) ? [DEPLOYS_LATE] : []),
    ],
  };
}

function programsIn(folder: string): string[] {
  return listFolder(folder)
    .map((name) => join(folder, name))
    .filter((file) => {
      const stats = attempt(() => statSync(file));
      return stats?.isFile() && (stats.mode & 0o111) !== 0 && !file.endsWith('~');
    });
}
