import { readdirSync, readFileSync } from 'node:fs';
import { defineConfig } from 'vitest/config';

// Tests trust only the roots that they make. With this set, every worker would parse all of Node's roots as it starts.
delete process.env.NODE_EXTRA_CA_CERTS;

const files = readdirSync('test', { recursive: true })
  .filter((name) => name.endsWith('.test.ts'))
  .map((name) => `test/${name}`);

/** They need `npm run package`, and install its .deb on the machine. */
const isOfRelease = (file) => file.startsWith('test/release/');

/** Time goes into running the command, a CA or another server, and into simulating years. A quick file does none. */
const SLOW = /\.acme\(|\.start\(\[|LAUNCHER|installed\(|[sS]ite\b|Pebble|TestCa|test-ca|Postgres|simulat/;
const isQuick = (file) => !file.startsWith('test/interop/') && !SLOW.test(file + readFileSync(file, 'utf8'));

export default defineConfig(({ mode }) => ({
  define: { BUILD: JSON.stringify({ version: '0.0.0', commit: 'source' }) },
  test: {
    include: files.filter((file) => isOfRelease(file) === (mode === 'release') && (mode !== 'quick' || isQuick(file))),
    testTimeout: 120_000,
    hookTimeout: 120_000,
    maxWorkers: 3,
    // Keeps each file's JavaScript between runs. Stripping the types again takes longer than many a test file.
    experimental: { fsModuleCache: true },
  },
}));
