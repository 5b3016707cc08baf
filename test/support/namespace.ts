// For tests that leave the search of local ports on, or that need a usual port such as 443.
import { networkInterfaces } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { installed, run } from './programs.ts';
import { PROJECT } from './workspace.ts';

const MARK = 'TEST_HAS_OWN_NETWORK';

/** Runs the calling file again in a network namespace with only loopback, and defines its tests only in there. */
export async function inOwnNetwork(fileUrl: string, defineTests: () => void): Promise<void> {
  if (process.env[MARK]) {
    if (Object.keys(networkInterfaces()).join() !== 'lo') throw new Error(`${MARK} is set, but there is a network`);
    delete process.env.REHYDRATED_NO_PORT_SEARCH;
    return defineTests();
  }
  const canUnshare = process.getuid?.() === 0 && installed('unshare', 'ip');
  test.skipIf(!canUnshare)('passes in a network of its own', { timeout: 900_000 }, async () => {
    const vitest = [process.execPath, join(PROJECT, 'node_modules/vitest/vitest.mjs'), 'run', fileURLToPath(fileUrl)];
    const args = ['--net', 'sh', '-c', 'ip link set lo up && exec "$@"', 'sh', ...vitest];
    const env = { [MARK]: '1', CI: process.env.CI, NO_COLOR: '1', HOME: process.env.HOME };
    const { code, stdout, stderr } = await run('unshare', args, { cwd: PROJECT, env });
    expect(code, stdout + stderr).toBe(0);
  });
}
