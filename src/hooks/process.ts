import { type ChildProcess, spawn } from 'node:child_process';
import { existsSync } from 'node:fs';
import { type Readable, Writable } from 'node:stream';
import { isatty } from 'node:tty';
import type { Context } from '../base/context.ts';
import { AcmeError, abortError, codeOf, throwIfAborted } from '../base/errors.ts';
import { familyOf } from '../base/processes.ts';
import { printable } from '../base/text.ts';
import { formatDuration, HOUR, SECOND } from '../base/time.ts';
import { windowsLineEndingFix } from './program.ts';

/** Some DNS hooks sleep for twenty minutes. */
export const DEFAULT_TIMEOUT = HOUR;

const GRACE = 2 * SECOND;
const MAX_CAPTURE = 1 << 20;
const MAX_REASON = 400;

export interface Command {
  /** Names it in errors. */
  label: string;
  file: string;
  args: string[];
  env: NodeJS.ProcessEnv;
  cwd?: string;
  timeout?: number;
  /** Return its standard output, or send that to our standard error, in place of sharing ours. */
  stdout?: 'capture' | 'stderr';
  /** Text for it to read from descriptor 3, which keeps it out of the argument list. */
  fd3?: string;
  /**
   * Its standard input, for a program that must talk to nobody but us. It gets no terminal to ask questions at, its
   * output is returned with a character for each byte, and what it says on standard error goes into the failure.
   */
  input?: string;
  /** Advice for an exit status other than 0. */
  failureHint?: string;
}

/** Runs the user's program to its end. A status other than 0 is an error. */
export async function runProcess(command: Command, { log, signal }: Context): Promise<string> {
  throwIfAborted(signal);
  // At a terminal the program stays in the foreground group, so it can ask questions and take its time.
  // Otherwise it gets a group of its own, so that a time-out ends its children too.
  const isPiped = command.input !== undefined;
  const interactive = !isPiped && [0, 1, 2].some(isatty);
  // A terminal that only shows output, as under `docker run -t`, has nobody at it to wait for.
  const timeout = command.timeout ?? (isatty(0) ? undefined : DEFAULT_TIMEOUT);
  const stdout = command.stdout === 'capture' ? 'pipe' : command.stdout === 'stderr' ? 2 : 'inherit';
  const reclaimTerminal = log.yieldTerminal();
  const child = spawn(command.file, command.args.map(fitArgument), {
    env: command.env,
    cwd: command.cwd,
    detached: !interactive,
    stdio: isPiped ? 'pipe' : ['inherit', stdout, 'inherit', command.fd3 === undefined ? 'ignore' : 'pipe'],
  });
  const channel = child.stdio[3];
  if (channel instanceof Writable) channel.on('error', () => {}).end(command.fd3);
  child.stdin?.on('error', () => {}).end(command.input);
  const output = capture(child.stdout, isPiped ? 'latin1' : 'utf8');
  const complaints = capture(child.stderr, 'utf8');

  let stopped: AcmeError | undefined;
  let killer: NodeJS.Timeout | undefined;
  let targets: number[] = [];
  const stop = (reason: AcmeError): void => {
    if (stopped) return;
    stopped = reason;
    if (child.pid) targets = interactive ? familyOf(child.pid) : [-child.pid];
    send(targets, 'SIGTERM');
    killer = setTimeout(() => send(targets, 'SIGKILL'), GRACE);
  };
  const abort = (): void => signal && stop(abortError(signal));
  const timer = timeout === undefined ? undefined : setTimeout(() => stop(timedOut(command.label, timeout)), timeout);
  signal?.addEventListener('abort', abort);
  try {
    const failure = await ending(child, command, complaints);
    send(targets, 'SIGKILL');
    if (failure) throwIfAborted(signal);
    if (stopped ?? failure) throw stopped ?? failure;
    return output();
  } finally {
    clearTimeout(timer);
    clearTimeout(killer);
    signal?.removeEventListener('abort', abort);
    for (const stream of child.stdio) stream?.destroy();
    reclaimTerminal();
  }
}

export function timedOut(label: string, timeout: number): AcmeError {
  return new AcmeError('hook-failed', `${label} timed out after ${formatDuration(timeout)}`, {
    hint: 'If it needs longer, raise hook_timeout.',
  });
}

function capture(stream: Readable | null, encoding: BufferEncoding): () => string {
  let text = '';
  stream?.setEncoding(encoding).on('data', (more: string) => {
    if (text.length < MAX_CAPTURE) text += more;
  });
  return () => text;
}

/** A shell's exit status for a program that it cannot find. */
const NOT_FOUND = 127;
const NOT_FOUND_HINT =
  "A program was not found. Install it, or write its full path: cron's PATH is shorter than yours.";

/** The kernel also says "no such file" of a script that is there, if it cannot follow its #! line. */
function whyNotFound(file: string): string {
  if (!file.includes('/')) return NOT_FOUND_HINT;
  if (!existsSync(file)) return 'There is no such file: correct its path.';
  const fix = windowsLineEndingFix(file);
  return fix ? `It has Windows line endings. ${fix}` : 'Check that its #! line names a program that exists.';
}

function ending(
  child: ChildProcess,
  { file, label, failureHint }: Command,
  complaints: () => string,
): Promise<AcmeError | undefined> {
  return new Promise((resolve) => {
    child.on('error', (cause) => {
      const hint = codeOf(cause) === 'EACCES' ? 'Make it executable with chmod +x.' : whyNotFound(file);
      resolve(new AcmeError('hook-failed', `${label} could not be started (${codeOf(cause)})`, { hint, cause }));
    });
    child.on('exit', (status, signal) => {
      const outcome = signal ? `was ended by ${signal}` : `failed with exit status ${status}`;
      const finish = (): void => {
        const reason = printable(complaints().trim().split('\n').slice(-3).join(' ')).slice(-MAX_REASON);
        const message = `${label} ${outcome}${reason && `: ${reason}`}`;
        const hint = status === NOT_FOUND ? NOT_FOUND_HINT : failureHint;
        resolve(status === 0 ? undefined : new AcmeError('hook-failed', message, { hint }));
      };
      // Its output is normally complete when the pipe closes, but a daemon that it started may hold that open.
      if (!child.stdout) return finish();
      child.on('close', finish);
      setTimeout(finish, GRACE).unref();
    });
  });
}

function send(targets: readonly number[], signal: NodeJS.Signals): void {
  for (const target of targets) {
    try {
      process.kill(target, signal);
    } catch {
      // It has ended already.
    }
  }
}

/** A server's reply may hold a NUL or be longer than the kernel allows one argument to be. */
function fitArgument(text: string): string {
  return text.replaceAll('\0', '').slice(0, 32_000);
}
