// The options that every bundle has in common.
import { execFileSync } from 'node:child_process';
import { build } from 'esbuild';
import { manifest, NEEDED_NODE } from './project.js';

/** A field of the last commit, in the notation of `git log --format`. Undefined outside a checkout. */
export function lastCommit(format) {
  try {
    const words = ['log', '-1', '--abbrev=12', '--no-show-signature', `--format=${format}`];
    return execFileSync('git', words, { encoding: 'utf8', stdio: 'pipe' }).trim();
  } catch {
    return undefined;
  }
}

export const common = {
  bundle: true,
  platform: 'node',
  target: `node${NEEDED_NODE}`,
  define: {
    'BUILD.version': `'${manifest.version}'`,
    'BUILD.commit': `'${lastCommit('%h') ?? 'unknown'}'`,
    NEEDED_NODE: `'${NEEDED_NODE}'`,
  },
  logLevel: 'warning',
};

/** Bundles a file of scripts/runtime/. By default even Ubuntu 22.04's Node 12 can run it far enough to refuse. */
export async function bundleStart(name, target = 'node12') {
  const options = { ...common, entryPoints: [`scripts/runtime/${name}`], target, write: false };
  return (await build({ ...options, supported: { 'dynamic-import': true } })).outputFiles[0].text;
}
