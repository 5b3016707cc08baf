// A lock is held by existing, like dehydrated's, so at the same path the two keep each other out.
// It need not survive a power cut, so nothing here waits for the disk.
import * as fs from 'node:fs';
import { dirname } from 'node:path';
import type { Context, Logger } from '../context.ts';
import { AcmeError, attempt, codeOf } from '../errors.ts';
import { MINUTE, SECOND, systemClock } from '../time.ts';
import { type Access, entryAt, isDenied, makeFolder, type Owner, PRIVATE, readText, temporaryName } from './disk.ts';
import { authorOf, HEARTBEAT, type Holder, livingHolder, thisProcess } from './lock-owner.ts';

/** The contents of locks that this process is done with, but has not managed to remove yet. */
const unreleased = new Set<string>();

/** When we took over a lock from each of these processes. Any other lock that it had by then is void too. */
const takenOverAt = new Map<string, number>();

interface LockOptions {
  /** A lock that we took first. A holder that took this one under that same lock has lost it, and so this one too. */
  under?: string;
  stealIfStalled?: boolean;
}

interface AcquireOptions extends LockOptions {
  owner?: Owner;
  /** The folder then goes with the lock, if it is empty. */
  madeFolder?: boolean;
}

export class HeldLock {
  readonly file: string;
  readonly wasTakenOver: boolean;
  readonly #content: string;
  readonly #heartbeat: NodeJS.Timeout;
  readonly #madeFolder: boolean;

  /** Throws `locked` if a living process has it. */
  constructor(file: string, options: AcquireOptions) {
    const token = Math.random().toString(36).slice(2);
    this.file = file;
    this.#content = `${JSON.stringify({ ...thisProcess(), since: Date.now(), under: options.under, token })}\n`;
    this.#madeFolder = options.madeFolder ?? false;
    this.wasTakenOver = acquire(file, this.#content, options) === 'taken over';
    this.#heartbeat = setInterval(() => fs.lutimes(file, new Date(), new Date(), () => {}), HEARTBEAT).unref();
  }

  isHeld(): boolean {
    try {
      return readText(this.file) === this.#content;
    } catch (error) {
      if (isDenied(error)) return false;
      throw error;
    }
  }

  confirm(): void {
    if (this.isHeld()) return;
    throw new AcmeError('locked', `this run has lost the lock ${this.file}, so it stops here`, {
      hint: 'That happens to a run that was paused for minutes. The next one carries on.',
    });
  }

  /** Never throws. If it fails, as when the process is out of descriptors, it goes on trying. */
  release(): void {
    clearInterval(this.#heartbeat);
    try {
      if (this.isHeld()) fs.unlinkSync(this.file);
      unreleased.delete(this.#content);
      if (this.#madeFolder) attempt(() => fs.rmdirSync(dirname(this.file)));
    } catch {
      unreleased.add(this.#content);
      setTimeout(() => this.release(), SECOND).unref();
    }
  }
}

/** Makes the lock's folder if need be. */
export async function takeLock(file: string, access: Access, options: LockOptions = {}): Promise<HeldLock> {
  for (let tries = 1; ; tries++) {
    const isNew = !fs.existsSync(dirname(file));
    try {
      if (isNew) await makeFolder(dirname(file), access);
      return new HeldLock(file, { ...options, owner: access.owner, madeFolder: isNew });
    } catch (error) {
      // The previous holder has just taken its empty folder away.
      if (codeOf(error) !== 'ENOENT' || tries === 3) throw error;
    }
  }
}

/**
 * For a lock that is held briefly, or confirmed before it is acted on. It is taken from a holder that is suspended or
 * stuck too, since that one would otherwise hold everybody up.
 */
export function takeShortLock(file: string, access: Access): Promise<HeldLock> {
  return takeLock(file, access, { stealIfStalled: true });
}

/** The error for a lock whose holder looks healthy, so that it is worth waiting for. */
export function busy(message: string): AcmeError {
  const retryAt = new Date(Date.now() + MINUTE);
  return new AcmeError('locked', message, { hint: 'Try again when it has finished.', retryAt });
}

export function isBusy(error: unknown): error is AcmeError {
  return error instanceof AcmeError && error.code === 'locked' && error.retryAt !== undefined;
}

/**
 * The one loop that waits for a lock, in a file or in a database: it calls `take` for as long as that throws `busy`,
 * or until `timeout`. It waits in real time, whatever clock the run keeps, since the holder does too.
 */
export async function waitForLock<L>(take: () => Promise<L>, context?: Context, timeout = Infinity): Promise<L> {
  const deadline = performance.now() + timeout;
  for (let pause = 2; ; pause = Math.min(2 * pause, 512)) {
    try {
      return await take();
    } catch (error) {
      if (!isBusy(error) || performance.now() >= deadline) throw error;
      if (pause === 256) context?.log.info(`waiting, since ${error.message}`);
      await systemClock.sleep(pause * (0.5 + Math.random()), context?.signal);
    }
  }
}

/** Waits for a lock and uses it. With `ifBusy` it tries once, and returns what that does if the lock is taken. */
export function whenFree<L, T>(
  take: () => Promise<L>,
  use: (lock: L) => Promise<T>,
  context: Context,
  ifBusy?: () => T,
): Promise<T> {
  return waitForLock(take, context, ifBusy ? 0 : Infinity).then(use, (error: unknown) => {
    if (ifBusy && isBusy(error)) return ifBusy();
    throw error;
  });
}

/** Runs a task while no other run can. Without a file, it just runs it. */
export async function withLock<T>(file: string | undefined, log: Logger, task: () => Promise<T>): Promise<T> {
  if (file === undefined) return task();
  const lock = await takeLock(file, PRIVATE);
  if (lock.wasTakenOver) log.info(`took over ${file} from a run that is no longer alive`);
  return task().finally(() => lock.release());
}

function acquire(file: string, content: string, options: AcquireOptions): 'free' | 'taken over' {
  const { owner } = options;
  // Written aside first, so that the lock is never seen without its holder.
  const draft = temporaryName(file);
  try {
    create(draft, content, owner);
    if (publish(draft, file, content, owner)) return 'free';
    refuseIfHeld(file, options);
    // Two runs can find the same dead holder. A lock on the lock lets only one replace it, after looking again.
    const guard = new HeldLock(`${file}.takeover`, { owner });
    try {
      const stale = refuseIfHeld(file, options);
      if (stale) fs.renameSync(draft, file);
      else if (!publish(draft, file, content, owner)) throw heldError(file, { name: 'another run' });
      const author = authorOf(stale?.content);
      if (author && !options.stealIfStalled && !unreleased.has(stale?.content ?? ''))
        takenOverAt.set(author.process, Date.now());
      return stale ? 'taken over' : 'free';
    } finally {
      guard.release();
    }
  } finally {
    if (entryAt(draft)) attempt(() => fs.unlinkSync(draft));
  }
}

/** Anyone may read it whatever the umask, since other users' runs must judge it too. */
function create(file: string, content: string, owner: Owner | undefined): void {
  const descriptor = fs.openSync(file, 'wx');
  try {
    fs.writeFileSync(descriptor, content);
    attempt(() => fs.fchmodSync(descriptor, 0o644));
    // By our clock, like each heartbeat: a file server's may differ.
    attempt(() => fs.futimesSync(descriptor, new Date(), new Date()));
    if (owner) attempt(() => fs.fchownSync(descriptor, owner.uid, owner.gid));
  } finally {
    fs.closeSync(descriptor);
  }
}

/** False if the lock exists. */
function publish(draft: string, file: string, content: string, owner: Owner | undefined): boolean {
  try {
    try {
      fs.linkSync(draft, file);
    } catch (error) {
      if (codeOf(error) === 'EEXIST') throw error;
      // This file system has no hard links.
      create(file, content, owner);
    }
    return true;
  } catch (error) {
    if (codeOf(error) === 'EEXIST') return false;
    throw error;
  }
}

interface Found {
  /** Undefined if we may not read it. */
  content: string | undefined;
  touched: number;
}

/** Returns the lock if it is there, and may be taken. */
function refuseIfHeld(file: string, options: LockOptions): Found | undefined {
  const found = readLock(file);
  const holder = found && holderToRespect(found, options);
  if (holder) throw heldError(file, holder);
  // A holder that ended in the meantime released its lock, and what is there now may be a newcomer's.
  const again = found && readLock(file);
  return !again || again.content === found.content ? again : refuseIfHeld(file, options);
}

function holderToRespect({ content, touched }: Found, { under, stealIfStalled }: LockOptions): Holder | undefined {
  const author = authorOf(content);
  if (unreleased.has(content ?? '') || (author && author.since < (takenOverAt.get(author.process) ?? 0)))
    return undefined;
  const holder = livingHolder(content, touched);
  const isOverruled = (stealIfStalled && holder?.trouble) || (under !== undefined && holder?.under === under);
  return isOverruled ? undefined : holder;
}

function readLock(file: string): Found | undefined {
  const entry = entryAt(file);
  if (!entry?.isFile()) return entry && { content: '', touched: 0 };
  try {
    const content = readText(file);
    return content === undefined ? undefined : { content, touched: entry.mtimeMs };
  } catch (error) {
    if (!isDenied(error) && codeOf(error) !== 'EIO') throw error;
    return { content: undefined, touched: entry.mtimeMs };
  }
}

function heldError(file: string, { name, trouble }: Holder): AcmeError {
  const message = `another run is in progress: ${name} holds the lock ${file}`;
  return trouble
    ? new AcmeError('locked', `${message}, and ${trouble}`, { hint: 'Resume it, or end it.' })
    : busy(message);
}
