import { statSync, utimesSync } from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { PRIVATE } from '../../src/base/fs/disk.ts';
import { takeLock } from '../../src/base/fs/lock.ts';
import { HEARTBEAT } from '../../src/base/fs/lock-owner.ts';
import { until, workspace } from '../support/index.ts';

test('a held lock is touched again and again, so that a run in another container sees it alive', async () => {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
  onTestFinished(() => void vi.useRealTimers());
  const lock = await takeLock(workspace().path('lock'), PRIVATE);
  for (let beat = 0; beat < 2; beat++) {
    utimesSync(lock.file, 1, 1);
    vi.advanceTimersByTime(HEARTBEAT);
    await until(() => statSync(lock.file).mtimeMs > 1000);
  }
  lock.release();
  expect(vi.getTimerCount()).toBe(0);
});

test("a run that has lost its lock knows it, and leaves the new holder's alone", async () => {
  const home = workspace();
  const lock = await takeLock(home.path('lock'), PRIVATE);
  home.write({ lock: 'of another run' });
  expect(() => lock.confirm()).toThrow('lost the lock');
  lock.release();
  expect(home.read('lock')).toBe('of another run');
});
