// acme.sh's DNS and deploy scripts go on running from the user's own copy. This gives each the variables that it had.
import { dirname } from 'node:path';
import { attempt } from '../../base/errors.ts';
import { envFileText, type Variables } from '../../hooks/acme-sh/assignments.ts';
import { locateScript } from '../../hooks/acme-sh/locate.ts';
import { combine, GeneratedFile, type Translation } from '../model.ts';
import { readOldText, relocate } from '../old-files.ts';
import { wholePath } from '../shell-commands.ts';
import type { Conf, Installation } from './installation.ts';

/** acme.sh's own variables, which a script may mention too. Those of a deploy script once began with Le_Deploy. */
const NOT_CREDENTIALS = /^(Le_(?!Deploy_)|ACCOUNT_|LOG_|CERT_HOME$|USER_(PATH|AGENT)$|DEBUG$)/;

/** Read by acme.sh's functions for requests, so a script needs them without mentioning them. */
const FOR_REQUESTS = /^(CA_BUNDLE|CA_PATH|HTTPS_INSECURE|USER_AGENT|ACME_USE_\w+|ACME_OPENSSL_BIN)$/;

/** A certificate's own win over the account's, and a plain name over its SAVED_ twin, as in the scripts. */
export function savedVariables({ conf, place }: Installation, own: Conf['values']): Partial<Variables> {
  const entries = [...conf.values, ...own].map(([name, value]) => [name, relocate(place, value)] as const);
  return Object.fromEntries([
    ...entries.flatMap(([name, value]) => (name.startsWith('SAVED_') ? [[name.slice('SAVED_'.length), value]] : [])),
    ...entries.filter(([name]) => !name.startsWith('SAVED_')),
  ]);
}

/**
 * Undefined if the script is not on this machine. account.conf holds the credentials of every service, so a script
 * gets only the variables that it mentions or that begin with its name. `more` are given on the same condition.
 */
export function envFileFor(
  installation: Installation,
  subfolder: 'dnsapi' | 'deploy',
  name: string,
  own: Conf['values'],
  more: Variables,
): { file: GeneratedFile; hasCredentials: boolean } | undefined {
  const { home, conf } = installation;
  const source = home && attempt(() => readOldText(locateScript(home, subfolder, name, '').file));
  if (source === undefined) return undefined;
  const words = new Set(source.match(/\w+/g));
  const prefix = `${name.replace(/^dns_/, '').toUpperCase()}_`;
  const saved = Object.entries(savedVariables(installation, own));
  const credentials = saved.filter(([key]) => (words.has(key) || key.startsWith(prefix)) && !NOT_CREDENTIALS.test(key));
  const path = conf.values.get('USER_PATH');
  const variables = Object.fromEntries([
    ...credentials,
    ...Object.entries(more).filter(([key]) => words.has(key)),
    ...saved.filter(([key]) => FOR_REQUESTS.test(key)),
    ...Object.entries(conf.exported),
    // Scripts call such programs as nsupdate or aws, which cron's PATH may not lead to.
    ...(path ? [['PATH', wholePath(path)]] : []),
  ]);
  const file = new GeneratedFile(`secrets/${name}.env`, envFileText(variables));
  return { file, hasCredentials: credentials.length > 0 };
}

/** `certFile` is in the certificate's old folder, where a script may keep files of its own. */
export function translateDeployHooks(installation: Installation, own: Conf['values'], certFile: string): Translation {
  const names = [...new Set(own.get('Le_DeployHook')?.split(/[, ]/).filter(Boolean))];
  const more = { DOMAIN_PATH: dirname(certFile), ...(own.has('Le_OCSP_Staple') && { Le_OCSP_Staple: '1' }) };
  const found = names.map((script) => ({ script, env: envFileFor(installation, 'deploy', script, own, more) }));
  const entries = found.flatMap(({ script, env }) => (env ? { script, env_file: env.file } : []));
  const todos = found
    .filter(({ env }) => !env)
    .map(
      ({ script }) =>
        `its deploy hook ${script} will not run, since acme.sh's deploy/${script}.sh was not found on this machine. Put a copy of acme.sh here and import again with LE_WORKING_DIR set to its folder, or set install and reload in its place.`,
    );
  if (entries.length === 0) return combine({ todos });
  todos.push(
    `its deploy scripts (${entries.map(({ script }) => script).join(', ')}) can report success when they have failed. Set served_at to where each puts the certificate. The first "acme renew" runs them once.`,
  );
  if (['Le_PostHook', 'Le_RenewHook'].some((name) => own.has(name))) {
    todos.push('its deploy scripts now run before its post and renew hooks. See that they need nothing that those do.');
  }
  return combine({ settings: { 'acme_sh.home': installation.home, 'acme_sh.deploy': entries }, todos });
}
