import { readlinkSync } from 'node:fs';
import { hostname } from 'node:os';
import * as v from 'valibot';
import { attempt, codeOf } from '../errors.ts';
import { tryJson } from '../json.ts';
import { factsOfProcess, processIds, readProc } from '../processes.ts';
import { formatDuration, HOUR, MINUTE, SECOND } from '../time.ts';

/** An owner whose process we cannot see, on another machine or in another container, touches its lock this often. */
export const HEARTBEAT = 10 * SECOND;

const OwnerSchema = v.object({
  pid: v.pipe(v.number(), v.integer(), v.minValue(1)),
  host: v.string(),
  boot: v.optional(v.string()),
  namespace: v.optional(v.string()),
  started: v.optional(v.string()),
  /** When it took the lock. */
  since: v.optional(v.number()),
  /** The lock that it took first, without which it has no right to this one. */
  under: v.optional(v.string()),
});

type Owner = v.InferOutput<typeof OwnerSchema>;

export interface Holder {
  name: string;
  /** Why waiting for it may be in vain. */
  trouble?: string;
  /** As in the lock, if its paths are ours. */
  under?: string;
}

export function thisProcess(): Owner {
  return {
    pid: process.pid,
    host: hostname(),
    boot: readProc('sys/kernel/random/boot_id')?.trim(),
    namespace: attempt(() => readlinkSync('/proc/self/ns/pid')),
    started: factsOfProcess(process.pid)?.started,
  };
}

/**
 * Who holds a lock with this content, last touched at this time; undefined if they are gone. A lock that we may not
 * read has no content.
 */
export function livingHolder(content: string | undefined, touched: number): Holder | undefined {
  const silence = Date.now() - touched;
  // A time far ahead is from before the clock was set back.
  const isBeating = silence < 6 * HEARTBEAT && silence > -HOUR;
  const owner = tryJson(OwnerSchema, content ?? '');
  if (!owner) {
    const name = livingDehydrated(touched) ?? (content === undefined && isBeating ? "another user's run" : undefined);
    return name === undefined ? undefined : { name, trouble: overdue(touched) };
  }
  const us = thisProcess();
  const differs = (field: 'boot' | 'namespace'): boolean =>
    owner[field] !== undefined && us[field] !== undefined && owner[field] !== us[field];
  if (owner.host === us.host && differs('boot')) return undefined;
  const isVisible = owner.host === us.host && !differs('namespace');
  if (!(isVisible ? isRunning(owner) : isBeating)) return undefined;
  const isStopped = isVisible && (!isBeating || /\) [Tt] [^)]*$/.test(readProc(`${owner.pid}/stat`) ?? ''));
  return {
    name: `process ${owner.pid}${isVisible ? '' : ` on ${owner.host}`}`,
    trouble: isStopped ? 'is suspended or stuck' : overdue(owner.since ?? touched),
    under: isVisible ? owner.under : undefined,
  };
}

/** Which process wrote this lock, and when. */
export function authorOf(content: string | undefined): { process: string; since: number } | undefined {
  const owner = tryJson(OwnerSchema, content ?? '');
  return owner && { process: [owner.host, owner.namespace, owner.pid, owner.started].join(), since: owner.since ?? 0 };
}

function overdue(since: number): string | undefined {
  const held = Date.now() - since;
  return held > 2 * HOUR ? `has held it for ${formatDuration(held)}` : undefined;
}

function isRunning({ pid, started }: Owner): boolean {
  try {
    process.kill(pid, 0);
  } catch (error) {
    if (codeOf(error) !== 'EPERM') return false;
  }
  const facts = factsOfProcess(pid);
  return facts === undefined || (!facts.isZombie && (started === undefined || facts.started === started));
}

/** dehydrated's lock holds only a date, so we look for a dehydrated that started just before the lock was made. */
function livingDehydrated(created: number): string | undefined {
  const uptime = readProc('uptime');
  if (!uptime) return Date.now() - created < HOUR ? 'dehydrated' : undefined;
  const booted = Date.now() - Number.parseFloat(uptime) * SECOND;
  const found = processIds().find((pid) => {
    const [shell = '', ...args] = (readProc(`${pid}/cmdline`) ?? '').split('\0');
    const script = args.find((arg) => !arg.startsWith('-')) ?? '';
    if (!/(^|\/)(ba|z)sh$/.test(shell) || !/(^|\/)dehydrated(\.sh)?$/.test(script)) return false;
    // Linux reports 100 ticks a second to user space on every platform.
    const lead = created - (booted + Number(factsOfProcess(pid)?.started) * 10);
    return lead > -SECOND && lead < MINUTE;
  });
  return found ? `dehydrated (process ${found})` : undefined;
}
