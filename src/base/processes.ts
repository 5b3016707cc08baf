// What Linux's /proc tells of other processes. Where it is missing or hidden, it tells nothing.
import { readdirSync, readFileSync } from 'node:fs';
import { attempt } from './errors.ts';

export interface ProcessFacts {
  parent: number;
  /** In clock ticks since boot. It tells a process from a later one with the same id. */
  started: string;
  isZombie: boolean;
}

/** Entries vanish while they are read. */
export function readProc(path: string): string | undefined {
  return attempt(() => readFileSync(`/proc/${path}`, 'utf8'));
}

export function processIds(): number[] {
  return (attempt(() => readdirSync('/proc')) ?? []).map(Number).filter(Number.isInteger);
}

export function hasProcessNamed(names: readonly string[]): boolean {
  return processIds().some((pid) => names.includes(readProc(`${pid}/comm`)?.trim() ?? ''));
}

/** See proc_pid_stat(5). The command's name comes before these fields, and may hold spaces and brackets. */
export function factsOfProcess(pid: number): ProcessFacts | undefined {
  const stat = readProc(`${pid}/stat`);
  const fields = stat?.slice(stat.lastIndexOf(')') + 2).split(' ');
  return fields && { isZombie: fields[0] === 'Z', parent: Number(fields[1]), started: fields[19] ?? '' };
}

/** A process and its descendants. */
export function familyOf(pid: number): number[] {
  const parents = processIds().map((other) => [other, factsOfProcess(other)?.parent] as const);
  const family = new Set([pid]);
  for (const member of family) for (const [other, parent] of parents) if (parent === member) family.add(other);
  return [...family];
}
