import { readSync } from 'node:fs';
import { attempt } from '../base/errors.ts';
import { withDescriptor } from '../base/fs/read.ts';
import type { HookSpec } from './events.ts';
import type { Command } from './process.ts';
import { quote } from './shell.ts';

const CALL_FUNCTION = `IFS= read -r -d '' __code <&3; exec 3<&-; eval "$__code"; unset __code; shopt -s nullglob; set -o pipefail -f; "$@"`;

/** Under ssh, or with a socket for its input, `bash -c` would run ~/.bashrc first. */
const BASH_OPTIONS = ['--norc', '-c'];

/** How to call a program, or a shell config's function, with these arguments and variables. */
export function invocation(
  hook: Exclude<HookSpec, { kind: 'module' }>,
  args: string[],
  variables: Record<string, string>,
): Pick<Command, 'file' | 'args' | 'fd3'> {
  if (hook.kind === 'function') {
    // The config's own values come back with its definitions, so this certificate's are set again after them.
    const exports = Object.entries(variables).map(([name, value]) => `export ${name}=${quote(value)}`);
    return {
      file: 'bash',
      args: [...BASH_OPTIONS, CALL_FUNCTION, 'hook', hook.name, ...args],
      fd3: [hook.definitions, ...exports].join('\n'),
    };
  }
  // dehydrated is bash, which runs a script that has no #! line itself.
  return isBareScript(hook.path)
    ? { file: 'bash', args: [...BASH_OPTIONS, '"$0" "$@"', hook.path, ...args] }
    : { file: hook.path, args };
}

/** A file's first bytes, or nothing if it cannot be read. */
export function headOf(path: string): string {
  const head = Buffer.alloc(256);
  const length = attempt(() => withDescriptor(path, (descriptor) => readSync(descriptor, head)));
  return head.toString('latin1', 0, length ?? 0);
}

/** The advice for a script whose #! line ends as on Windows, so that the kernel finds no such interpreter. */
export function windowsLineEndingFix(path: string): string | undefined {
  return /^#!.*\r/.test(headOf(path)) ? `Run: sed -i 's/\\r$//' ${quote(path)}` : undefined;
}

function isBareScript(path: string): boolean {
  const head = path.includes('/') ? headOf(path) : '';
  return head !== '' && !head.startsWith('#!') && !head.includes('\0');
}

/** A JavaScript file is imported, unless a #! line says that it is a program. */
export function hookAt(path: string): HookSpec {
  return { kind: /\.[cm]?js$/.test(path) && !headOf(path).startsWith('#!') ? 'module' : 'program', path };
}
