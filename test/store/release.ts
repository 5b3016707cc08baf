// The command as it was released, built from the repository's history, to write the trees and databases that users have.
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { build } from 'esbuild';
import { tempFolder } from '../support/programs.ts';
import { PROJECT } from '../support/workspace.ts';

/** Each release's commit, and the module that its build puts in place of `undici-core`. */
const RELEASES = { ae9c6aa: 'scripts/undici-core.cjs', '17c6337': 'scripts/runtime/undici-core.cjs' };

/** Returns the path of a script for Node. */
export async function buildRelease(commit: keyof typeof RELEASES): Promise<string> {
  const folder = tempFolder();
  const archive = execFileSync('git', ['archive', commit, 'src', 'scripts'], { cwd: PROJECT, maxBuffer: 2 ** 26 });
  execFileSync('tar', ['-x', '-C', folder], { input: archive });
  const outfile = join(folder, 'acme.cjs');
  await build({
    entryPoints: [join(folder, 'src/cli/main.ts')],
    outfile,
    bundle: true,
    platform: 'node',
    nodePaths: [join(PROJECT, 'node_modules')],
    alias: { 'undici-core': join(folder, RELEASES[commit]) },
    define: { BUILD: JSON.stringify({ version: '0.1.0', commit }) },
    external: ['pg-native'],
    logLevel: 'error',
  });
  return outfile;
}
