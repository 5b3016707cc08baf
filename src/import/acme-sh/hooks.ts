import { dirname } from 'node:path';
import { attempt } from '../../base/errors.ts';
import { quote } from '../../hooks/shell.ts';
import type { PemFile, Translation } from '../model.ts';
import { readOldFile } from '../old-files.ts';
import { DEPLOYS_LATE, deployHook, script } from '../shell-commands.ts';
import type { Conf } from './installation.ts';
import { commandOf, type Installation } from './installation.ts';

/** Anything but words, quotes, plain variables, redirections, pipes and lists, which mean the same to every shell. */
const MAY_NEED_BASH = /[^\w@+:,./ ;&|>'"$*-]|\|&|&>|\$['"]|\b(source|pushd|shopt|echo -e|RANDOM)\b/;

const AROUND_THE_RUN =
  'its pre and post hooks now run around all orders of a run. If they stop the web server, a certificate with a web root fails in that run and passes in the next. Give both the same kind of challenge.';

/** acme.sh runs each in the certificate's folder, whose files `install` keeps current. `others` are its other certificates. */
export function translateHooks(
  installation: Installation,
  values: Conf['values'],
  domain: string,
  paths: Record<PemFile, string>,
  mayHaveHook: boolean,
  others: readonly Conf['values'][],
): Partial<Translation> {
  const folder = dirname(paths['cert.pem']);
  const path = installation.conf.values.get('USER_PATH');
  const files = {
    CERT_PATH: paths['cert.pem'],
    CERT_KEY_PATH: paths['privkey.pem'],
    CA_CERT_PATH: paths['chain.pem'],
    CERT_FULLCHAIN_PATH: paths['fullchain.pem'],
  };
  const commandIn = (name: string): string | undefined => {
    const command = values.get(name)?.replace(/^no$/, '');
    return command && installation.usesBash && MAY_NEED_BASH.test(command) ? `bash -c ${quote(command)}` : command;
  };
  // Its commands are evaluated inside acme.sh, so they also see the variables that it does not export.
  const unexported = [
    ...[...values].filter(([name]) => /^Le_(Real|Alt|Webroot|Keylength|API)/.test(name)),
    ...Object.entries({ DOMAIN_PATH: folder, LE_WORKING_DIR: installation.home ?? installation.configHome }),
  ];
  const hook = (commands: (string | undefined)[], exported: Record<string, string>): string | undefined => {
    const mentioned = unexported.filter(([name]) => commands.some((command) => command?.includes(name)));
    return script(commands, {
      folder,
      path,
      variables: { Le_Domain: domain, ...exported, ...Object.fromEntries(mentioned) },
    });
  };

  // Equal commands run once for all orders. `nginx -s stop` would fail the second time.
  const aroundOrder = (name: string, exported: Record<string, string>): string | undefined => {
    const isShared =
      others.some((other) => other.get(name) === values.get(name)) && !isPerCertificate(values.get(name));
    return isShared ? script([commandIn(name)], { path }) : hook([commandIn(name)], exported);
  };

  const deployHooks = values.get('Le_DeployHook')?.split(',').filter(Boolean) ?? [];
  const deployArguments = deployHooks.flatMap((name) => ['--deploy-hook', name]);
  const deploy = ['--deploy', '-d', domain, ...(folder.endsWith('_ecc') ? ['--ecc'] : []), ...deployArguments];
  const deployCommand = deployHooks.length > 0 ? commandOf(installation, ...deploy) : undefined;
  const post = aroundOrder('Le_PostHook', files);
  // Its order is the reload command, the post hook, the renew hook and the deploy hooks.
  const [early, late] = post && mayHaveHook ? [commandIn('Le_ReloadCmd')] : [undefined, commandIn('Le_ReloadCmd')];
  const isAroundWebRoots = commandIn('Le_PreHook') && !hasWebRoot(values) && others.some(hasWebRoot);
  return {
    settings: {
      before_order: aroundOrder('Le_PreHook', { Le_Alt: values.get('Le_Alt') ?? 'no' }),
      after_order: post,
      reload: hook([late, commandIn('Le_RenewHook'), deployCommand], files),
    },
    hooks: deployHook(hook([early], files)),
    todos: [...(post && late ? [DEPLOYS_LATE] : []), ...(isAroundWebRoots ? [AROUND_THE_RUN] : [])],
  };
}

function hasWebRoot(values: Conf['values']): boolean {
  return /(^|,)\//.test(values.get('Le_Webroot') ?? '');
}

/** Whether a command, or a script that it names, uses a certificate's variables or the files in its folder. */
function isPerCertificate(command = ''): boolean {
  const named = (command.match(/(?<![\w.])\/[^\s'";&|<>]+/g) ?? []).map(
    (file) => attempt(() => readOldFile(file).toString()) ?? '',
  );
  const texts = [command, ...named.filter((text) => text.startsWith('#!'))];
  return (
    texts.some((text) => /Le_[A-Z]|CERT_\w*PATH|DOMAIN_PATH|\.(cer|key)\b/.test(text)) || /PWD|pwd|\.\//.test(command)
  );
}
