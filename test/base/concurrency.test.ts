import { setImmediate as tick } from 'node:timers/promises';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { checksumOf } from '../../src/base/checksum.ts';
import { KeyedQueue, Semaphore } from '../../src/base/concurrency.ts';

test('tasks that share a key never overlap, and all finish, whichever fail', async () => {
  const task = fc.record({ keys: fc.subarray(['a', 'b', 'c']), fails: fc.boolean() });
  const property = fc.asyncProperty(fc.array(task, { maxLength: 8 }), async (tasks) => {
    const queue = new KeyedQueue();
    const held = new Set<string>();
    const outcomes = await Promise.all(
      tasks.map(({ keys, fails }) =>
        queue
          .run(keys, async () => {
            if (keys.some((key) => held.has(key))) return 'overlapped';
            for (const key of keys) held.add(key);
            await tick();
            for (const key of keys) held.delete(key);
            if (fails) throw new Error();
            return 'passed';
          })
          .catch(() => 'failed'),
      ),
    );
    expect(outcomes).toEqual(tasks.map(({ fails }) => (fails ? 'failed' : 'passed')));
  });
  await fc.assert(property, { seed: 8555 });
});

test('a semaphore admits exactly its size', async () => {
  const semaphore = new Semaphore(3);
  let [running, most] = [0, 0];
  const task = async () => {
    most = Math.max(most, ++running);
    await tick();
    running--;
  };
  await Promise.all(Array.from({ length: 10 }, () => semaphore.run(task)));
  expect(most).toBe(3);
});

test('a checksum notices any one changed character, and where one text ends', () => {
  const text = 'MIIB'.repeat(500);
  const sums = [...text].map((_, index) => checksumOf(`${text.slice(0, index)}x${text.slice(index + 1)}`));
  expect(new Set([checksumOf(text), ...sums]).size).toBe(text.length + 1);
  expect(new Set([checksumOf('a', 'b'), checksumOf('ab', ''), checksumOf('ab', undefined)]).size).toBe(3);
});
