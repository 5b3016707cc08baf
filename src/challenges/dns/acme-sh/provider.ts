// Calls the functions of a DNS script as acme.sh would, each time in a new shell.
import { dirname, join } from 'node:path';
import { Semaphore } from '../../../base/concurrency.ts';
import { AcmeError, invalidInput } from '../../../base/errors.ts';
import { isSecretName, lastWords } from '../../../base/secrets.ts';
import { MINUTE } from '../../../base/time.ts';
import { readUserFile } from '../../../base/user-file.ts';
import { runProcess } from '../../../hooks/process.ts';
import type { ProviderTools } from '../definition.ts';
import type { DnsProvider } from '../provider.ts';
import { applyChange, type Change } from '../providers/change.ts';
import { readEnvFile, type Variables } from './env-file.ts';
import {
  ACCOUNT_CONF,
  DOMAIN_CONF,
  folderFor,
  HTTP_HEADER,
  prepareFolder,
  savedVariables,
  withFolder,
} from './folder.ts';
import {
  argumentFor,
  holdsSeveralValues,
  isBoundToFail,
  missingVariables,
  type Script,
  variablesOf,
} from './script.ts';

export interface ScriptOptions {
  api: string;
  /** The path of acme.sh. */
  program: string;
  /** The path of the script. */
  file: string;
  envFile?: string;
}

/** Some scripts wait two minutes for their service. */
const DEFAULT_TIMEOUT = 5 * MINUTE;

const SH = ['/bin/sh'] as const;
/** With a socket as its input, bash would read ~/.bashrc. */
const BASH = ['bash', '--norc'] as const;

/**
 * Sourcing acme.sh runs the shell's arguments as a command, so they are put aside for one that does nothing. With no
 * input, a question gets no answer at once. The status comes as the last line, since a failure's output is needed too.
 */
const CALL = `exec </dev/null 2>&1
(
  _call_file=$1 _call_function=$2 _call_name=$3 _call_value=$4
  set -- true
  . "$0"
  . "$ACCOUNT_CONF_PATH"
  . "$DOMAIN_CONF"
  : "\${USER_AGENT:=$DEFAULT_USER_AGENT}" "\${ACME_OPENSSL_BIN:=openssl}"
  . "$_call_file" && "$_call_function" "$_call_name" "$_call_value"
)
printf '\\n%s' "$?"`;

/** These would have credentials printed or logged, or the shell behave in a way that acme.sh does not expect. */
const UNSAFE = /^(DEBUG|LOG_FILE|LOG_LEVEL|SYS_LOG|OUTPUT_INSECURE|ACME_FORCE_COLOR|BASH_ENV|SHELLOPTS|_ACME_.*)$/;

/** Many scripts read a whole set or zone and write it back, so calls take turns, across certificates too. */
const turns = new Semaphore(1);

export function scriptProvider({ api, program, file, envFile }: ScriptOptions, tools: ProviderTools): DnsProvider {
  const { clock, log, hookTimeout: timeout = DEFAULT_TIMEOUT } = tools;
  const script: Script = { api, text: readUserFile(file).text };
  const { inherited, given } = sortVariables(script, tools.env, envFile);
  const place = envFile ?? 'a file, and name that in acme_sh.env_file';
  const missing = missingVariables(script, given);
  if (isBoundToFail(script, given))
    throw invalidInput(`${api} needs ${missing}`, `Put NAME='value' lines in ${place}.`);
  if (given.AZUREDNS_MANAGEDIDENTITY === 'true' && api === 'dns_azure') {
    throw invalidInput(
      'a managed identity is not supported, since it comes from the instance metadata service',
      `Put a service principal's AZUREDNS_TENANTID, AZUREDNS_APPID and AZUREDNS_CLIENTSECRET in ${place}.`,
    );
  }
  const folder = folderFor(tools.baseDir, api, envFile);
  // acme.sh's installer points this line at bash where there is one, and users' own scripts come to rely on it.
  const [shell, ...flags] = /^#!.*\bbash\b/.test(readUserFile(program).text) ? BASH : SH;
  const unset = missing && ` It also lists ${missing}, which ${envFile ?? 'the environment'} does not set.`;

  async function call({ verb, record, signal }: Change): Promise<void> {
    const label = `${api}_${verb === 'set' ? 'add' : 'rm'}`;
    const env = { ...inherited, ...(await prepareFolder(folder, given)), ...confinement(folder, program) };
    const args = [...flags, '-c', CALL, program, file, label, record.name, argumentFor(script, record.value)];
    log.debug(`calling ${label} for ${record.name}`);
    const output = await runProcess(
      { label, file: shell, args, env, cwd: folder, timeout, stdout: 'capture' },
      { clock, log, signal },
    ).catch((error: unknown) => {
      if (!(error instanceof AcmeError) || error.code !== 'hook-failed') throw error;
      throw new AcmeError('refused', error.message, { hint: `${error.hint ?? ''}${unset}`.trim() });
    });
    if (output.endsWith('\n0')) return;
    const secrets = [
      ...Object.entries(given),
      ...Object.entries(inherited).filter(([name]) => isSecretName(name)),
      ...savedVariables(folder),
    ];
    const reason = lastWords(output.replace(/\n\d+$/, ''), secrets, script.text);
    const hint = `Check its variables: many scripts report a wrong token as an invalid domain.${unset}`;
    throw new AcmeError('refused', `${label} failed: ${reason || 'it gave no reason'}`, { hint });
  }

  function apply(change: Change): Promise<void> {
    const context = { clock, log, signal: change.signal };
    return turns.run(() => applyChange(tools, change, () => withFolder(folder, timeout, context, () => call(change))));
  }

  return {
    name: 'acme.sh',
    slot: () => (holdsSeveralValues(script) ? undefined : `acme.sh ${api}`),
    add: (record, { signal }) => apply({ verb: 'set', record, signal }),
    remove: (record) => apply({ verb: 'remove', record }),
  };
}

/** `given` are the script's own variables, from the file or else the environment. It has no use for our settings. */
function sortVariables(
  script: Script,
  env: NodeJS.ProcessEnv,
  envFile: string | undefined,
): { inherited: Variables; given: Variables } {
  const own = new Set(variablesOf(script));
  const [inherited, given]: [Variables, Variables] = [{}, {}];
  for (const [name, value = ''] of Object.entries(env)) {
    if (!UNSAFE.test(name) && !name.startsWith('ACME_')) (own.has(name) ? given : inherited)[name] = value;
  }
  for (const [name, value] of Object.entries(envFile ? readEnvFile(envFile) : {})) {
    if (!UNSAFE.test(name)) given[name] = value;
  }
  return { inherited, given };
}

/** Keeps acme.sh out of the user's own files. With no file to save credentials in, it would print them. */
function confinement(folder: string, program: string): Variables {
  return {
    LE_WORKING_DIR: folder,
    LE_CONFIG_HOME: folder,
    ACCOUNT_CONF_PATH: join(folder, ACCOUNT_CONF),
    DOMAIN_CONF: join(folder, DOMAIN_CONF),
    // acme.sh does not quote this one, and the folder's path may have a space.
    HTTP_HEADER,
    _SCRIPT_HOME: dirname(program),
    NO_TIMESTAMP: '1',
  };
}
