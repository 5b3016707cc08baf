// What a kill would leave, at every step of a task, from one run of it.
import { execFileSync } from 'node:child_process';
import { existsSync, promises as fs, lstatSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { vi } from 'vitest';
import { Semaphore } from '../../src/base/concurrency.ts';
import { thisProcess } from '../../src/base/fs/lock-owner.ts';
import { tempFolder } from '../support/programs.ts';

const CHANGES = ['mkdir', 'rename', 'link', 'symlink', 'unlink', 'rm', 'chmod', 'open'] as const;

/** Copies `folder` before each call that changes the file system. The calls are made to take turns. */
export async function snapshotsOf(folder: string, task: () => Promise<unknown>) {
  const [target, turn] = [tempFolder(), new Semaphore(1)];
  const snapshots: { step: string; folder: string }[] = [];
  const spies = CHANGES.map((name) => {
    const real: (...args: never[]) => Promise<never> = fs[name] as never;
    return vi.spyOn(fs, name).mockImplementation(((...args: never[]) =>
      turn.run(async () => {
        if (args[1] !== 'r') {
          const copy = join(target, `${snapshots.length}`);
          execFileSync('cp', ['-a', folder, copy]);
          for (const lease of filesIn(copy).filter((file) => file.endsWith('/.lease'))) {
            writeFileSync(lease, JSON.stringify({ ...thisProcess(), started: 'a dead process' }));
          }
          snapshots.push({ step: `before ${name} ${args.slice(0, 2).join(' ')}`, folder: copy });
        }
        return real(...args);
      })) as never);
  });
  try {
    await task();
  } finally {
    for (const spy of spies) spy.mockRestore();
  }
  return snapshots;
}

/** Plain files only, and none behind a link. */
export function filesIn(folder: string): string[] {
  return readdirSync(folder).flatMap((name) => {
    const entry = lstatSync(join(folder, name));
    return entry.isDirectory() ? filesIn(join(folder, name)) : entry.isFile() ? join(folder, name) : [];
  });
}

/** What a server finds under these names. */
export function served(folder: string, names: readonly string[]) {
  return names.map((name) => (existsSync(join(folder, name)) ? readFileSync(join(folder, name), 'latin1') : undefined));
}

/** Every key and certificate that a folder holds, under whatever name. */
export function pemsIn(folder: string): string[] {
  const texts = filesIn(folder).map((file) => readFileSync(file, 'latin1'));
  return [...new Set(texts.filter((text) => text.startsWith('-----BEGIN')))].sort();
}
