// acme.sh's commands, each with what acme.sh gave it. It evaluates them in its own shell, in the certificate's folder.
import { dirname } from 'node:path';
import { isSecretName } from '../../base/secrets.ts';
import type { Variables } from '../../hooks/acme-sh/assignments.ts';
import { quote } from '../../hooks/shell.ts';
import type { PemFile, Translation } from '../model.ts';
import {
  commandTodos,
  DEPLOYS_LATE,
  deployHook,
  reloadCommandOf,
  relocateCommand,
  script,
  withScripts,
} from '../shell-commands.ts';
import type { Conf, Installation } from './installation.ts';

export interface HookSource {
  /** The certificate's .conf. */
  values: Conf['values'];
  /** Those of acme.sh's other certificates. */
  others: readonly Conf['values'][];
  domain: string;
  /** In its old folder, which `install` keeps current. */
  paths: Record<PemFile, string>;
  accountUrl?: string;
  directoryUrl: string;
}

const COMMANDS = {
  Le_PreHook: 'pre hook',
  Le_PostHook: 'post hook',
  Le_RenewHook: 'renew hook',
  Le_ReloadCmd: 'reload command',
};

/** Anything but words, quotes, plain variables, redirections, pipes and lists, which mean the same to every shell. */
const MAY_NEED_BASH = /[^\w@+:,./ ;&|>'"$*-]|\|&|&>|\$['"]|\b(source|pushd|shopt|echo -e|RANDOM)\b/;

/** These change with each renewal or each run of acme.sh, so the value that they have today would mislead. */
const CHANGING = /^Le_(CertCreateTime|NextRenewTime|Link|Order|Vlist|Next_Domain_Key)/;
/** What acme.sh's own variables are called. Only some are exported, but a command in its shell sees them all. */
const ACME_SH_NAME = /^(_\w+|Le_\w+|(ACME|ACCOUNT|CA|CERT|CSR|DOMAIN|LE)_[A-Z_]+|domain)$/;
const EXPORTED_NAME = /^(Le_Next_Domain_Key|ACME_(KEY_CHANGE|NEW_\w+|REVOKE_CERT|AGREEMENT|RENEWAL_INFO))$/;

export function translateHooks(
  installation: Installation,
  source: HookSource,
  challenge: { isAnswered: boolean; webServer?: string },
): Partial<Translation> {
  const { values, others, domain, paths } = source;
  const { conf, place, home, configHome } = installation;
  const folder = dirname(paths['cert.pem']);
  const path = conf.values.get('USER_PATH');
  const forAll = { LE_WORKING_DIR: home ?? configHome, LE_CONFIG_HOME: configHome };
  const forCertificate = {
    Le_Domain: domain,
    Le_Alt: values.get('Le_Alt') ?? 'no',
    DOMAIN_PATH: folder,
    CERT_PATH: paths['cert.pem'],
    CERT_KEY_PATH: paths['privkey.pem'],
    CA_CERT_PATH: paths['chain.pem'],
    CERT_FULLCHAIN_PATH: paths['fullchain.pem'],
  };
  // These are set only for a command that mentions them, to keep the config short. Credentials stay out of it.
  const known: Variables = {
    ...Object.fromEntries([...conf.values, ...values].filter(([name]) => !CHANGING.test(name) && !isCredential(name))),
    ...(source.accountUrl && { ACCOUNT_URL: source.accountUrl }),
    ACME_DIRECTORY: source.directoryUrl,
    _ACME_IN_CRON: '1',
    _ACME_IN_RENEWALL: '1',
    _ACME_IS_RENEW: '1',
    _main_domain: domain,
  };
  const exported = Object.fromEntries(Object.entries(conf.exported).filter(([name]) => !isCredential(name)));

  const written = (name: string): string => relocateCommand(place, values.get(name)?.replace(/^no$/, '') ?? '');
  const commandIn = (name: string): string =>
    installation.usesBash && MAY_NEED_BASH.test(written(name)) ? `bash -c ${quote(written(name))}` : written(name);
  const run = (names: string[], isShared = false): string | undefined => {
    const read = variablesReadBy(names.map((name) => withScripts(written(name), path)).join('\n'));
    const mentioned = Object.fromEntries(Object.entries(known).filter(([name]) => read.includes(name)));
    const variables = { ...exported, ...mentioned, ...forAll, ...(!isShared && forCertificate) };
    return script(names.map(commandIn), { path, variables, folder: isShared ? undefined : folder });
  };
  // Equal commands run once for all orders. `nginx -s stop` would fail the second time.
  const aroundOrders = (name: string): string | undefined =>
    run([name], others.some((other) => other.get(name) === values.get(name)) && !isPerCertificate(written(name), path));

  const given = new Set(Object.keys({ ...known, ...forAll, ...forCertificate }));
  const todos = Object.entries(COMMANDS).flatMap(([name, label]) => {
    const lacking = written(name) ? lackedBy(written(name), given, installation, values) : [];
    const todo = `its ${label} had ${lacking.join(', ')} from acme.sh, and no longer does. If it needs any, set or replace them in the command.`;
    return [...commandTodos(place, label, written(name)), ...(lacking.length > 0 ? [todo] : [])];
  });

  const post = aroundOrders('Le_PostHook');
  // acme.sh runs the reload command before the post hook. Of our places for a command, only a hook comes that early.
  const reloadsEarly = post !== undefined && challenge.isAnswered;
  if (post && !reloadsEarly && written('Le_ReloadCmd')) todos.push(DEPLOYS_LATE);
  const reload = run([...(reloadsEarly ? [] : ['Le_ReloadCmd']), 'Le_RenewHook']);
  return {
    settings: {
      before_order: aroundOrders('Le_PreHook'),
      after_order: post,
      reload:
        reload ?? (written('Le_ReloadCmd') ? undefined : script([reloadCommandOf(challenge.webServer)], { path })),
    },
    hooks: reloadsEarly ? deployHook(run(['Le_ReloadCmd'])) : [],
    todos,
  };
}

function isCredential(name: string): boolean {
  return name.startsWith('SAVED_') || (isSecretName(name) && !/^Le_(Real|Keylength|ForceNew)/.test(name));
}

/** Without those that the text sets itself. */
function variablesReadBy(text: string): string[] {
  const read = [...text.matchAll(/(?:\$\{?|(?:environ|env|getenv)\W{1,2})([A-Za-z_]\w*)/g)].map(
    ([, name = '']) => name,
  );
  return [...new Set(read)].filter(
    (name) => !new RegExp(`\\b${name}=(?!"?\\$\\{?${name}\\b)|\\b(for|read) +${name}\\b`).test(text),
  );
}

/** The variables and functions that a command had from acme.sh, and does not get from us. */
function lackedBy(command: string, given: Set<string>, { conf }: Installation, values: Conf['values']): string[] {
  const variables = [
    ...variablesReadBy(command).filter((name) => ACME_SH_NAME.test(name) || conf.values.has(name) || values.has(name)),
    ...variablesReadBy(withScripts(command, conf.values.get('USER_PATH'))).filter((name) => EXPORTED_NAME.test(name)),
    // Any program that the command starts may read these.
    ...Object.keys(conf.exported),
  ];
  const functions = command.match(/(?<=(?:^|[;&|(`\n])\s*)_[a-z]\w*(?=[\s;)]|$)/g) ?? [];
  return [...new Set([...variables.filter((name) => !given.has(name)), ...functions])];
}

/** Whether a command, or a script that it names, uses a certificate's variables or the files in its folder. */
function isPerCertificate(command: string, path: string | undefined): boolean {
  const usesVariables = /Le_[A-Z]|CERT_\w*PATH|DOMAIN_PATH|_main_domain|\.(cer|key)\b/.test(withScripts(command, path));
  return usesVariables || /PWD|pwd|\.\//.test(command);
}
