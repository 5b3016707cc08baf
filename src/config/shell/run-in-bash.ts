// A shell config is a program, so bash runs it and tells us what it left behind.
import { spawnSync } from 'node:child_process';
import { type AcmeError, codeOf, invalidInput } from '../../base/errors.ts';
import { MINUTE } from '../../base/time.ts';
import { readUserFile } from '../../base/user-file.ts';
import { quote } from '../../hooks/shell.ts';
import type { Script } from './dehydrated-call.ts';

export interface ShellState {
  /** Every variable that the files set, or that was exported to them. */
  variables: Record<string, string>;
  env: NodeJS.ProcessEnv;
  functions: string[];
  umask: string;
  /** The working directory, which relative paths start from. */
  cwd: string;
  /** Code that restores the variables, the functions and the options that bear on them, in another bash. */
  definitions: string;
}

export interface BashOptions {
  script: Script;
  /** Expand patterns such as `*.conf`. */
  globs?: boolean;
  /** Go on after a command that fails. */
  lenient?: boolean;
}

/** Notes bash's own variables, which are no part of the state. */
const PROLOGUE = `
__own=' BASH_REMATCH FUNCNAME PIPESTATUS _ PWD OLDPWD SHLVL SHELLOPTS BASHOPTS '
__exported=" $(echo $(compgen -e)) "
for __name in $(compgen -v); do [[ $__exported == *" $__name "* ]] || __own+="$__name "; done
`;

/** Configs run `realpath "$0"` to find dehydrated's folder. `$0` may now be a link to us, which must not be followed. */
function shimsResolvingTo(path: string): string {
  return `
realpath() { if [[ \${*: -1} == "$0" ]]; then echo ${quote(path)}; else command realpath "$@"; fi; }
readlink() { if [[ $1 == -* && \${*: -1} == "$0" ]]; then echo ${quote(path)}; else command readlink "$@"; fi; }
`;
}

/** Writes the six parts of a ShellState to descriptor 3. A NUL ends a field, and an empty field a part. */
const REPORT = `
trap - ERR; unset -f realpath readlink; __flags=$-; set +aeux; export -n __flags; IFS=$' \\t\\n'; __names=()
for __name in $(compgen -v); do [[ $__name == __* || $__own == *" $__name "* ]] || __names+=("$__name"); done
{
  for __name in "\${__names[@]}"; do printf '%s=%s\\0' "$__name" "\${!__name}"; done; printf '\\0'
  command -p env -0; printf '\\0'
  printf '%s \\0\\0' "$(compgen -A function)" "$(umask)" "$(pwd -P)"
  shopt -p extglob; declare -p "\${__names[@]}"; declare -f; [[ $__flags != *a* ]] || echo 'set -a'
} >&3
`;

/**
 * A failing command ends the file, as under dehydrated's `set -e`. This trap names the line, and keeps bash alive to
 * report. With no BASH_SOURCE, the status is only that of the file's last line, and `[ -f x ] && . x` is no failure.
 */
const ON_ERROR = `trap '__status=$? __line=$LINENO
  if [[ -z \${BASH_SOURCE[0]:-} ]]; then set +e
  elif [[ $- == *e* && $BASH_SUBSHELL == 0 ]]; then
    echo "\${BASH_SOURCE[0]}: line $__line: this failed with status $__status" >&2
    return $__status
  fi' ERR`;

/** Runs a file on top of an earlier state. With an error, the state is as far as it got, if that is known. */
export function runInBash(
  file: string,
  previous: ShellState,
  { script, globs, lenient }: BashOptions,
): { state: ShellState; error?: AcmeError } {
  const { text, isClean } = readUserFile(file);
  // A file from Windows is run from a cleaned copy; any other as it is, so that BASH_SOURCE names it.
  const source = isClean ? quote(file) : `<(printf %s ${quote(text.replaceAll('\0', ''))})`;
  const input = [
    PROLOGUE,
    shimsResolvingTo(script.path),
    previous.definitions,
    `umask ${previous.umask}; shopt -s nullglob; set ${globs ? '+f' : '-f'} ${lenient ? '+e' : '-e'} -o pipefail -o errtrace`,
    ON_ERROR,
    `source ${source} </dev/null 3>&-`,
    REPORT,
  ].join('\n');
  // The code holds secrets, so it goes in on standard input. What the file prints is not our result.
  const { output, stderr, error } = spawnSync('bash', ['--norc', '-s'], {
    input,
    argv0: script.called,
    env: previous.env,
    // After privileges are dropped, we may stay in a folder that we could not enter.
    cwd: previous.cwd === process.cwd() ? undefined : previous.cwd,
    stdio: ['pipe', 2, 'pipe', 'pipe'],
    encoding: 'utf8',
    timeout: 5 * MINUTE,
    maxBuffer: 32 << 20,
  });
  if (codeOf(error) === 'ENOENT') throw invalidInput(`${file} is a shell config, and there is no bash to run it`);
  const complaints = (stderr ?? '').replaceAll(/\/dev\/fd\/\d+/g, file);
  const [variables, env, functions = '', umask = '', cwd = '', definitions] = output?.[3]?.split('\0\0') ?? [];
  const hasSyntaxError = /: (syntax error|unexpected EOF)/.test(complaints);
  if (definitions === undefined) {
    // Under `set -e` a syntax error ends bash. Without it, the same lines run, and we hear what they set.
    if (hasSyntaxError && !lenient) return runInBash(file, previous, { script, globs, lenient: true });
    return { state: previous, error: failure(file, complaints) };
  }
  const hasFailed = hasSyntaxError || complaints.includes(': this failed with status ');
  if (complaints && !hasFailed) process.stderr.write(complaints);
  const state = {
    variables: toRecord(variables),
    env: toRecord(env),
    functions: functions.split(/\s+/).filter(Boolean),
    umask: umask.trim(),
    cwd: cwd.slice(0, -1),
    definitions,
  };
  return { state, error: hasFailed ? failure(file, complaints) : undefined };
}

/** Keeps bash's file, line and cause, but not the words that it quotes, which may be a secret. */
function failure(file: string, complaints: string): AcmeError {
  const [, where = file, line, cause = 'it ended early'] = /^(.*?): line (\d+): (.*)$/m.exec(complaints) ?? [];
  const reason = cause.replace(/^.*: (command not found|No such file or directory)$/, '$1');
  const hint = reason === 'command not found' ? 'Write NAME="value", with no space around the = sign.' : undefined;
  return invalidInput(`${where}${line ? `:${line}` : ''}: ${reason}`, hint);
}

function toRecord(fields = ''): Record<string, string> {
  return Object.fromEntries(
    fields.split('\0').map((field) => [field.slice(0, field.indexOf('=')), field.slice(field.indexOf('=') + 1)]),
  );
}
