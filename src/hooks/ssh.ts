// Files on another machine, by the system's ssh. The other side needs only a POSIX sh and its usual tools.
// Everything travels as a script on standard input, so no key and no path is ever an argument, here or there.
import type { Context } from '../base/context.ts';
import { AcmeError, codeOf, toAcmeError } from '../base/errors.ts';
import { MINUTE } from '../base/time.ts';
import { runProcess } from './process.ts';
import { quote } from './shell.ts';

export interface Remote {
  host: string;
  env: NodeJS.ProcessEnv;
  timeout?: number;
}

export interface ExistingFile {
  content: Buffer;
  /** As `ls -l` shows them, such as `-rw-r-----`. */
  permissions: string;
  uid: number;
}

export interface NewFile {
  path: string;
  content: Buffer;
  mode: number;
  owner?: string;
  group?: string;
}

/** Host keys are checked as the user's own ssh config says. */
const OPTIONS = [
  'BatchMode=yes',
  'ConnectTimeout=15',
  'ServerAliveInterval=10',
  'ClearAllForwardings=yes',
  'RemoteCommand=none',
].flatMap((option) => ['-o', option]);

const MAX_FILE_SIZE = 100_000;
/** A login script may print a greeting before our script's output. */
const START = 'acme-output';

const FUNCTIONS = `
fail() { printf '%s\\n' "$*" >&2; exit 1; }
# Sets $path to the file behind any links, so that a link stays one, and $draft to a name beside it.
follow() {
  path=$1 links=0
  while [ -L "$path" ]; do
    # Another user's link could lead our key to any place that we may write.
    case $(ls -ldn "$path" | { read -r _ _ uid _; echo "$uid"; }) in
      0 | "$(id -u)") ;;
      *) fail "$path is another user's symbolic link" ;;
    esac
    target=$(readlink "$path") && [ $((links += 1)) -le 40 ] || fail "cannot follow the link $1"
    case $target in /*) path=$target ;; *) path=\${path%/*}/$target ;; esac
  done
  draft=\${path%/*}/.\${path##*/}.$$.tmp
}
show() {
  follow "$1"
  folder=\${path%/*}/
  while [ ! -e "$folder" ]; do folder=\${folder%/*/}/; done
  [ -d "$folder" ] && [ -w "$folder" ] || fail "this user cannot write to $folder"
  [ -e "$path" ] || { echo none; return; }
  [ -f "$path" ] || fail "$1 is not a file"
  [ -r "$path" ] || fail "this user cannot read $1, which may hold a key"
  set -- $(ls -ldn "$path")
  [ "$5" -le ${MAX_FILE_SIZE} ] || fail "$path is too large to be a certificate or a key"
  echo "$1 $3 $5"
  cat "$path"
}
# Arguments: path, owner, group, mode, a pattern for the permissions that may result, content for printf, its size.
draft() {
  follow "$1"
  (umask 022 && mkdir -p "\${path%/*}/")
  rm -f "$draft" && (set -C && : >"$draft") || fail "cannot write beside $1"
  [ -z "$2" ] || chown -- "$2" "$draft" || fail "cannot give $1 to the owner $2"
  [ -z "$3" ] || chgrp -- "$3" "$draft" || fail "cannot give $1 to the group $3"
  # Some file systems refuse and some agree and do nothing, so what counts is the result.
  chmod "$4" "$draft" 2>/dev/null || :
  case $(ls -ldn "$draft") in $5) ;; *) fail "$1 would be open to more people than mode $4" ;; esac
  printf "$6" >>"$draft" && [ $(($(wc -c <"$draft"))) = "$7" ] || fail "cannot write $1"
  sync "$draft" 2>/dev/null || :
}
commit() { follow "$1"; mv -f "$draft" "$path"; }
discard() { follow "$1"; rm -f "$draft"; }
`;

/** What lies at each path, and who we are there. Throws if that user could not replace one of them. */
export async function readRemote(
  remote: Remote,
  paths: readonly string[],
  context: Context,
): Promise<{ uid: number; files: (ExistingFile | undefined)[] }> {
  let rest = await runScript(remote, ['id -u', ...paths.map((path) => `show ${quote(path)}`)], context);
  const take = (pattern: RegExp): string[] => {
    const match = pattern.exec(rest);
    if (!match) throw new AcmeError('system', 'its sh gave an answer that makes no sense');
    rest = rest.slice(match[0].length);
    return match.slice(1);
  };
  const uid = Number(take(/^(\d+)\n/)[0]);
  const files = paths.map((): ExistingFile | undefined => {
    const [permissions, owner, size] = take(/^(?:none|(\S{10,}) (\d+) (\d+))\n/);
    if (!permissions) return undefined;
    const [content = ''] = take(new RegExp(`^(.{${size}})`, 's'));
    return { content: Buffer.from(content, 'latin1'), permissions, uid: Number(owner) };
  });
  return { uid, files };
}

/** A key and its certificate go together, so no file is renamed into its place until all have been written. */
export async function writeRemote(remote: Remote, files: readonly NewFile[], context: Context): Promise<void> {
  const drafts = files.map(({ path, content, mode, owner = '', group = '' }) => {
    const octal = content.toString('latin1').replace(/[^A-Za-z0-9]/g, (byte) => `\\${octalOf(byte.charCodeAt(0))}`);
    const words = [path, owner, group, octalOf(mode), permissionsWithin(mode), octal, `${content.length}`];
    return `draft ${words.map(quote).join(' ')}`;
  });
  const each = (verb: string): string[] => files.map(({ path }) => `${verb} ${quote(path)}`);
  const discarding = [`discard_all() { ${each('discard').join('; ')}; }`, 'trap discard_all EXIT'];
  // A connection that drops must not stop it between one rename and the next.
  await runScript(remote, [...discarding, "trap '' HUP PIPE", ...drafts, ...each('commit')], context);
}

function octalOf(value: number): string {
  return value.toString(8).padStart(3, '0');
}

/** A shell pattern for a line of `ls -l` that lets nobody but the owner read or write beyond this mode. */
function permissionsWithin(mode: number): string {
  const bit = (mask: number): string => (mode & mask ? '?' : '-');
  return `????${bit(0o40)}${bit(0o20)}?${bit(0o4)}${bit(0o2)}*`;
}

async function runScript({ host, env, timeout }: Remote, lines: string[], context: Context): Promise<string> {
  // As a function, so that nothing runs unless the whole script has arrived.
  const input = `set -ef; umask 077\n${FUNCTIONS}\nmain() {\necho ${START}\n${lines.join('\n')}\n}\nmain; exit\n`;
  const destination = /^[^:]+:\d+$/.test(host) ? `ssh://${host}` : host;
  const command = {
    label: 'ssh',
    file: 'ssh',
    args: ['-T', ...OPTIONS, '--', destination, 'sh'],
    // BatchMode does not reach the ssh of a jump host, which could otherwise open a window to ask.
    env: { ...env, SSH_ASKPASS_REQUIRE: 'never' },
    timeout: timeout ?? 2 * MINUTE,
    input,
  };
  const output = await runProcess(command, context).catch((cause: unknown) => {
    const { code, message, advice, cause: reason } = toAcmeError(cause);
    const hint = codeOf(reason) === 'ENOENT' ? 'Install openssh-client.' : (adviceFor(message, host) ?? advice);
    throw new AcmeError(code, message, { hint });
  });
  const start = output.indexOf(`${START}\n`);
  // A forced command in authorized_keys runs in place of ours, and may well succeed.
  if (start < 0) throw new AcmeError('system', 'it did not run sh', { hint: 'The login must allow any command.' });
  return output.slice(start + START.length + 1);
}

function adviceFor(message: string, host: string): string | undefined {
  const login = `"ssh ${host}" as the user who runs acme`;
  if (/has changed|remove with|Offending/i.test(message)) return `Its host key has changed: try ${login}.`;
  if (/Host key verification failed/.test(message)) return `Run ${login} once, and accept its host key.`;
  if (/Permission denied \(/.test(message)) return `${login} must work with no password or agent: see ssh-copy-id.`;
  return undefined;
}
