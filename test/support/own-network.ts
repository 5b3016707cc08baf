// For a test file that needs real servers on their real ports.
import { spawnSync } from 'node:child_process';
import { networkInterfaces } from 'node:os';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { PROJECT } from './workspace.ts';

/**
 * Whether this process may use ports 53, 80 and 443 and any address. If not, it declares one test that runs the file
 * again in a network namespace with only loopback.
 */
export function inOwnNetwork(file: string): boolean {
  if (process.env.OWN_NETWORK) return Object.keys(networkInterfaces()).join() === 'lo';
  test.runIf(spawnSync('unshare', ['-n', 'true']).status === 0)(
    'in a network of its own',
    () => {
      const vitest = [process.execPath, join(PROJECT, 'node_modules/vitest/vitest.mjs'), 'run', file];
      const { status, stdout, stderr } = spawnSync(
        'unshare',
        ['-n', 'sh', '-c', 'ip link set lo up && exec "$@"', 'sh', ...vitest],
        {
          cwd: PROJECT,
          env: { ...process.env, OWN_NETWORK: 'yes' },
          encoding: 'utf8',
        },
      );
      expect(status, stdout + stderr).toBe(0);
    },
    900_000,
  );
  return false;
}
