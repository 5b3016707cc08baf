// certbot's hooks, each with what certbot gave it (certbot/_internal/hooks.py and plugins/manual.py).
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { attempt } from '../../base/errors.ts';
import { listFolder } from '../../base/fs/disk.ts';
import { quote } from '../../hooks/shell.ts';
import { GeneratedFile, type Translation } from '../model.ts';
import type { TreePlace } from '../old-files.ts';
import {
  commandTodos,
  DEPLOYS_LATE,
  deployHook,
  inSubshell,
  pathAndUmask,
  reloadCommandOf,
  relocateCommand,
  script,
  withScripts,
} from '../shell-commands.ts';
import type { Options } from './config-files.ts';

/** certbot's word for one certificate, with all its versions. */
export interface Lineage {
  options: Options;
  place: TreePlace;
  names: readonly string[];
}

/** `after_order` gets RENEWED_DOMAINS and FAILED_DOMAINS from us, as a post hook did from certbot. */
export function translateHooks(lineage: Lineage, liveFolder: string, mayHaveHook: boolean): Translation {
  const { options, place, names } = lineage;
  const inFolder = (kind: string): string[] =>
    options.flag('no_directory_hooks') ? [] : programsIn(join(place.here, 'renewal-hooks', kind)).map(quote);
  const hooks = (kind: string): string[] => [...inFolder(kind), ...commandIn(lineage, `${kind}_hook`)];
  const installer = options.text('installer')?.replace(/^null$/, '');
  // At a renewal, certbot's nginx and Apache installers do nothing but reload.
  const reload = reloadCommandOf(installer);
  const variables = { RENEWED_LINEAGE: liveFolder, RENEWED_DOMAINS: names.join(' ') };
  const post = script(hooks('post'));
  // A post hook may rely on what the deploy hooks did, so they must come first.
  const [early, late] = post && mayHaveHook ? [hooks('deploy'), []] : [[], hooks('deploy')];

  const todos = ['pre', 'deploy', 'post'].flatMap((kind) => hookTodos(place, `${kind} hook`, hooks(kind)));
  if (installer && !reload) {
    todos.push(`certbot's ${installer} installer does not carry over. Set reload to a command that does its work.`);
  }
  if (post && late.length > 0) todos.push(DEPLOYS_LATE);
  if (hooks('post').some((command) => withScripts(command).includes('RENEWED_LINEAGE'))) {
    todos.push('its post hook reads RENEWED_LINEAGE, which only deploy hooks get now. Move that part to reload.');
  }
  for (const kind of ['pre', 'post'].filter((kind) => inFolder(kind).length > 0 && options.text(`${kind}_hook`))) {
    todos.push(
      `the programs in renewal-hooks/${kind} run a second time if another certificate is due in the same run. See that they can.`,
    );
  }
  return {
    settings: {
      before_order: script(hooks('pre')),
      reload: script([...late, reload], late.length > 0 ? { variables } : {}),
      after_order: post,
    },
    hooks: deployHook(script(early, { variables })),
    todos,
  };
}

/**
 * A hook of ours that calls certbot's two manual hooks. With `hook_chain` it gets all challenges in one call, and so
 * can count those that remain: DNS hooks wait for their records after the last.
 */
export function translateManualHooks(lineage: Lineage): Partial<Translation> {
  const [auth = 'true'] = commandIn(lineage, 'manual_auth_hook');
  const [cleanup = 'true'] = commandIn(lineage, 'manual_cleanup_hook');
  const text = `#!/bin/sh
# Calls certbot's --manual-auth-hook and --manual-cleanup-hook with the variables that they expect.
${pathAndUmask()}
auth() {
  ${inSubshell(auth)}
}
cleanup() {
  ${inSubshell(cleanup)}
}

event=$1
case $event in deploy_challenge | clean_challenge) shift ;; *) exit 0 ;; esac
# Each challenge is three arguments: the name, the token and the value.
all=$(printf '%s%.0s%.0s,' "$@")
export CERTBOT_ALL_DOMAINS="\${all%,}" CERTBOT_ALL_IDENTIFIERS="\${all%,}"
while [ $# -ge 3 ]; do
  export CERTBOT_DOMAIN="$1" CERTBOT_IDENTIFIER="$1" CERTBOT_VALIDATION="$3"
  export CERTBOT_REMAINING_CHALLENGES=$(($# / 3 - 1))
  # Hooks tell HTTP from DNS by whether there is a token.
  if [ "$CHALLENGETYPE" = http-01 ]; then export CERTBOT_TOKEN="$2"; else unset CERTBOT_TOKEN; fi
  output="$0.$2.output"
  # certbot only reports a status other than 0, which '[ "$CERTBOT_REMAINING_CHALLENGES" = 0 ] && sleep 60' gives.
  if [ "$event" = deploy_challenge ]; then
    (umask 077 && : >"$output") || exit
    auth >"$output" || echo "the auth hook for $1 ended with status $?" >&2
  else
    export CERTBOT_AUTH_OUTPUT="$(sed '1s/^[[:space:]]*//; $s/[[:space:]]*$//' "$output" 2>/dev/null)"
    rm -f "$output"
    cleanup || echo "the cleanup hook for $1 ended with status $?" >&2
  fi
  shift 3
done
`;
  return {
    settings: { hook_chain: true },
    hooks: [new GeneratedFile('hooks/certbot-manual.sh', text, 0o700)],
    todos: hookTodos(lineage.place, 'manual hook', [auth, cleanup]),
  };
}

function commandIn({ options, place }: Lineage, option: string): string[] {
  const command = options.text(option);
  return command ? [relocateCommand(place, command)] : [];
}

function hookTodos(place: TreePlace, label: string, commands: string[]): string[] {
  const relative = `its ${label} has a relative path, which depended on where certbot was started. Write the whole path.`;
  return commands.flatMap((command) => [
    ...commandTodos(place, label, command),
    ...(/^(\S+ +)?\.\.?\//.test(command) ? [relative] : []),
  ]);
}

function programsIn(folder: string): string[] {
  return listFolder(folder)
    .map((name) => join(folder, name))
    .filter((file) => {
      const stats = attempt(() => statSync(file));
      return stats?.isFile() && (stats.mode & 0o111) !== 0 && !file.endsWith('~');
    });
}
