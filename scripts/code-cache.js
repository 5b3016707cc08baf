// V8's code caches, which spare each start the compiling of the command.
import { execFileSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';

const quote = (word) => `'${word.replaceAll("'", `'\\''`)}'`;

/**
 * The parts and their caches for one Node, given as the words that start it, so that an emulator can come first.
 * V8 caches only the functions that have run, so the demo is run.
 */
export function withCodeCaches(parts, nodeCommand) {
  const scratch = mkdtempSync(join(tmpdir(), 'acme-build-'));
  const cwd = join(scratch, 'parts');
  try {
    mkdirSync(cwd);
    for (const [name, text] of parts) writeFileSync(join(cwd, name), text);
    // The demo takes one program, so several words need a script around them.
    const wrapper = join(scratch, 'node');
    writeFileSync(wrapper, `#!/bin/sh\nexec ${nodeCommand.map(quote).join(' ')} "$@"\n`, { mode: 0o755 });
    const env = { PATH: process.env.PATH, TMPDIR: scratch, TARGET_NODE: nodeCommand[1] ? wrapper : nodeCommand[0] };
    execFileSync(process.execPath, [resolve('scripts/runtime/warm-up.cjs'), 'demo'], { cwd, env, stdio: 'pipe' });
    return new Map(readdirSync(cwd).map((name) => [name, readFileSync(join(cwd, name))]));
  } finally {
    rmSync(scratch, { recursive: true, force: true });
  }
}
