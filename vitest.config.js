import { readdirSync, readFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { defineConfig } from 'vitest/config';
import { BaseSequencer } from 'vitest/node';

// Tests trust only the roots that they make. With this set, every worker would parse all of Node's roots as it starts.
delete process.env.NODE_EXTRA_CA_CERTS;

// No test may look at this machine's ports. test/support/namespace.ts is for those that need the search.
process.env.REHYDRATED_NO_PORT_SEARCH = '1';

const files = readdirSync('test', { recursive: true })
  .filter((name) => name.endsWith('.test.ts'))
  .map((name) => `test/${name}`);

/** They need `npm run package`, and root. */
const isOfRelease = (file) => file.startsWith('test/release/');

/** Time goes into running the command, a CA or another server, and into simulating years. A quick file does none. */
const SLOW = /\.acme\(|\.start\(\[|LAUNCHER|installed\(|[sS]ite\b|Pebble|TestCa|test-ca|Postgres|simulat/;
const isQuick = (file) => !file.startsWith('test/interop/') && !SLOW.test(file + readFileSync(file, 'utf8'));

/** In a fresh clone vitest goes by a file's size, and would start these last and end on one busy core. */
const LONGEST = /\/(write-steps|dehydrated-differential|simulation|faults|fleet|support)\.test\.ts$/;

class LongestFirst extends BaseSequencer {
  async sort(specifications) {
    const rank = ({ moduleId }) => (LONGEST.test(moduleId) ? 0 : 1);
    return (await super.sort(specifications)).toSorted((a, b) => rank(a) - rank(b));
  }
}

export default defineConfig(({ mode }) => ({
  define: { BUILD: JSON.stringify({ version: '0.0.0', commit: 'source' }) },
  test: {
    include: files.filter((file) => isOfRelease(file) === (mode === 'release') && (mode !== 'quick' || isQuick(file))),
    // Only a hang should meet this. Debian's dehydrated alone takes two minutes for one test on a busy machine.
    testTimeout: 300_000,
    hookTimeout: 300_000,
    // More than the cores, since many files spend their time waiting for a server or a time-out.
    maxWorkers: Math.min(availableParallelism() + 2, 8),
    sequence: { sequencer: LongestFirst },
    // Keeps each file's JavaScript between runs. Stripping the types again takes longer than many a test file.
    experimental: { fsModuleCache: true },
  },
}));
