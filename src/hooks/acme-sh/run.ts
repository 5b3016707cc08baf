// Calls a function of one of acme.sh's scripts as acme.sh would, each time in a new shell. We ship none of its code.
import { dirname, join } from 'node:path';
import type { Context } from '../../base/context.ts';
import { AcmeError } from '../../base/errors.ts';
import { isSecretName, lastWords } from '../../base/secrets.ts';
import { MINUTE } from '../../base/time.ts';
import { readUserFile } from '../../base/user-file.ts';
import { runProcess } from '../process.ts';
import { readEnvFile, type Variables } from './assignments.ts';
import { ACCOUNT_CONF, DOMAIN_CONF, HTTP_HEADER, prepareFolder, savedVariables, withFolder } from './folder.ts';
import type { Script } from './locate.ts';

export interface ScriptVariables {
  /** The script's own, such as its credentials. */
  given: Variables;
  /** The rest of its environment. */
  inherited: Variables;
}

export interface ScriptCall extends ScriptVariables {
  script: Script;
  /** The function's name, and then its arguments. */
  command: [name: string, ...args: string[]];
  /** See folder.ts. */
  folder: string;
  timeout?: number;
  /** What to advise if the script fails. */
  hint: string;
}

/** Some scripts wait two minutes for their service. */
const DEFAULT_TIMEOUT = 5 * MINUTE;

const SH = ['/bin/sh'] as const;
/** With a socket as its input, bash would read ~/.bashrc. */
const BASH = ['bash', '--norc'] as const;

/**
 * Sourcing acme.sh runs the shell's arguments as a command, so it is sourced in a function whose only argument is
 * `true`. Input is closed, so that a question fails at once. The exit status is printed as the last line, because
 * `runProcess` returns no output of a program that fails, and the output says why.
 */
const CALL = `exec </dev/null 2>&1
(
  _load_acme_sh() { . "$0"; }
  _load_acme_sh true
  . "$ACCOUNT_CONF_PATH"
  . "$DOMAIN_CONF"
  : "\${USER_AGENT:=$DEFAULT_USER_AGENT}" "\${ACME_OPENSSL_BIN:=openssl}"
  . "$1" && shift && "$@"
)
printf '\\n%s' "$?"`;

/** These would have credentials printed or logged, or the shell behave in a way that acme.sh does not expect. */
const UNSAFE = /^(DEBUG|LOG_FILE|LOG_LEVEL|SYS_LOG|OUTPUT_INSECURE|ACME_FORCE_COLOR|BASH_ENV|SHELLOPTS|_ACME_.*)$/;

/** A script's `own` variables come from `envFile`, or else from the environment. Our ACME_ settings are withheld. */
export function scriptVariables(own: readonly string[], env: NodeJS.ProcessEnv, envFile?: string): ScriptVariables {
  const [inherited, given]: [Variables, Variables] = [{}, {}];
  for (const [name, value = ''] of Object.entries(env)) {
    if (!UNSAFE.test(name) && !name.startsWith('ACME_')) (own.includes(name) ? given : inherited)[name] = value;
  }
  for (const [name, value] of Object.entries(envFile ? readEnvFile(envFile) : {})) {
    if (!UNSAFE.test(name)) given[name] = value;
  }
  return { inherited, given };
}

/** Throws `hook-failed` with the end of the script's output, in which credentials are masked. */
export function callScript(call: ScriptCall, context: Context): Promise<void> {
  const { script, command, folder, given, inherited, hint, timeout = DEFAULT_TIMEOUT } = call;
  const [label] = command;
  // acme.sh's installer points this line at bash where there is one, and users' own scripts come to rely on it.
  const [shell, ...flags] = /^#!.*\bbash\b/.test(readUserFile(script.program).text) ? BASH : SH;
  const args = [...flags, '-c', CALL, script.program, script.file, ...command];
  return withFolder(folder, timeout, context, async () => {
    const env = { ...inherited, ...(await prepareFolder(folder, given)), ...privatePaths(folder, script.program) };
    context.log.debug(`calling ${label}`);
    const output = await runProcess(
      { label, file: shell, args, env, cwd: folder, timeout, stdout: 'capture' },
      context,
    );
    if (output.endsWith('\n0')) return;
    const secrets = [
      ...Object.entries(given),
      ...Object.entries(inherited).filter(([name]) => isSecretName(name)),
      ...savedVariables(folder),
    ];
    const reason = lastWords(output.replace(/\n\d+$/, ''), secrets, readUserFile(script.file).text);
    throw new AcmeError('hook-failed', `${label} failed: ${reason || 'it gave no reason'}`, { hint });
  });
}

/** Keeps acme.sh out of the user's own files. With no file to save credentials in, it would print them. */
function privatePaths(folder: string, program: string): Variables {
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
