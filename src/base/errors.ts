import { type Advice, type Audience, withAdvice, wordAdvice } from './advice.ts';

export type ErrorCode =
  /** A setting, flag or argument is wrong. */
  | 'invalid-input'
  /** The terms of service have not been accepted, or there is no usable account. */
  | 'no-account'
  /** No reply came: DNS, connection, TLS or a time-out. */
  | 'unreachable'
  /** The server answered with an error. */
  | 'refused'
  /** The server answered with something the protocol does not allow. */
  | 'malformed'
  /** The CA did not accept a challenge, or offered none that we can solve. */
  | 'challenge-failed'
  /** The CA issued a certificate that is not the one we asked for. */
  | 'bad-certificate'
  /** The CA was still working when our deadline came. */
  | 'timeout'
  /** Another order would go beyond the CA's limits, so none was placed. */
  | 'over-budget'
  | 'hook-failed'
  /** A service does not serve the live certificate. */
  | 'not-served'
  | 'locked'
  | 'wrong-clock'
  /** The operating system refused: a full disk, a permission, a port in use. */
  | 'system'
  | 'aborted';

/** A problem document (RFC 8555 §6.7). */
export interface Problem {
  type: string;
  detail?: string;
  identifier?: { type: string; value: string };
  subproblems?: Problem[];
}

export interface ErrorDetails {
  /** What to do about it. */
  hint?: Advice;
  problem?: Problem;
  /** The server's Retry-After. */
  retryAt?: Date;
  /** The failed HTTP exchange with the CA. */
  reply?: { method: string; status: number; headers: string; body: string };
  cause?: unknown;
}

/** Every error this package raises on purpose. Branch on `code`; the message is for people. */
export class AcmeError extends Error {
  override readonly name = 'AcmeError';
  readonly code: ErrorCode;
  /** What to do about it. */
  readonly hint: string | undefined;
  /** @internal The hint for every audience. An error that wraps this one takes it as its `hint`. */
  readonly advice: Advice;
  readonly problem: ErrorDetails['problem'];
  readonly retryAt: ErrorDetails['retryAt'];
  readonly reply: ErrorDetails['reply'];

  constructor(code: ErrorCode, message: string, details: ErrorDetails = {}) {
    super(message, details.cause === undefined ? undefined : { cause: details.cause });
    this.code = code;
    this.hint = wordAdvice(details.hint, 'command');
    Object.defineProperty(this, 'advice', { value: details.hint, enumerable: false });
    this.problem = details.problem;
    this.retryAt = details.retryAt;
    this.reply = details.reply;
  }
}

export function invalidInput(message: string, hint?: Advice): AcmeError {
  return new AcmeError('invalid-input', message, { hint });
}

/** The `code` of one of our errors or of Node's, such as `ENOENT`. */
export function codeOf(error: unknown): string | undefined {
  return error instanceof Error && 'code' in error && typeof error.code === 'string' ? error.code : undefined;
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

const SYSTEM_HINTS: Record<string, string> = {
  ENOSPC: 'Free some disk space; the next run carries on from here.',
  EROFS:
    "If it is mounted read-only on purpose, as with Docker's :ro, set base_dir to a writable folder, and domains_txt to where that file is. If not, see whether dmesg shows a failing disk.",
  EISDIR:
    'Remove the folder that stands where this file should be. Docker makes one for a mounted file that is missing.',
  ENOTDIR: 'A file stands where a folder of this path should be. Correct the setting, or move the file.',
  EACCES: 'Run as the user who owns these files (for root, use sudo), or change their permissions.',
};

/** Gives anything thrown a stable code. */
export function toAcmeError(error: unknown): AcmeError {
  if (error instanceof AcmeError) return error;
  return new AcmeError('system', messageOf(error), { hint: SYSTEM_HINTS[codeOf(error) ?? ''], cause: error });
}

/** What failed and what to do, as one line. Where there is a logger, `log.describe` also masks secrets. */
export function explain(error: unknown, audience: Audience = 'command'): string {
  const { message, advice } = toAcmeError(error);
  return withAdvice(message, advice, audience);
}

/** The same error, with more advice. */
export function withHint(error: AcmeError, advice: Advice): AcmeError {
  return new AcmeError(error.code, error.message, { ...error, cause: error.cause, hint: [error.advice, advice] });
}

/** Anything thrown, as it leaves the library: with a hint that a program can follow. The error keeps its stack. */
export function libraryError(thrown: unknown, audience: Audience = 'manager'): AcmeError {
  const error = toAcmeError(thrown);
  return Object.assign(error, { hint: wordAdvice(error.advice, audience) });
}

export function abortError(signal: AbortSignal): AcmeError {
  return new AcmeError('aborted', 'interrupted', { cause: signal.reason });
}

export function throwIfAborted(signal: AbortSignal | undefined): void {
  if (signal?.aborted) throw abortError(signal);
}

/** For a look at something that may well not be there, where why it is not makes no difference. */
export function attempt<T>(look: () => T): T | undefined {
  try {
    return look();
  } catch {
    return undefined;
  }
}
