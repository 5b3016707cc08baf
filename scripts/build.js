// Builds dist/: the command as one file, its launcher and code cache, the library with its types, and the man page.
import { execFileSync } from 'node:child_process';
import { chmodSync, copyFileSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { build } from 'esbuild';
import { bundleCommand } from './bundle.js';

process.chdir(join(import.meta.dirname, '..'));
const { version } = JSON.parse(readFileSync('package.json', 'utf8'));

function commit() {
  try {
    return execFileSync('git', ['rev-parse', '--short=12', 'HEAD'], { encoding: 'utf8', stdio: 'pipe' }).trim();
  } catch {
    return 'unknown';
  }
}

const common = {
  bundle: true,
  platform: 'node',
  target: 'node20.19',
  define: { BUILD: JSON.stringify({ version, commit: commit() }) },
  logLevel: 'warning',
};

rmSync('dist', { recursive: true, force: true });

await bundleCommand(common);
copyFileSync('scripts/launcher.cjs', 'dist/launcher.cjs');
for (const file of ['dist/acme.cjs', 'dist/launcher.cjs']) chmodSync(file, 0o755);

await build({
  ...common,
  entryPoints: ['src/index.ts', 'src/testing/index.ts'],
  outdir: 'dist/lib',
  format: 'esm',
  splitting: true,
  packages: 'external',
});
execFileSync(process.execPath, ['node_modules/typescript/bin/tsc', '--noCheck'], { stdio: 'inherit' });

const [reference] = (await build({ ...common, entryPoints: ['scripts/reference.js'], format: 'esm', write: false }))
  .outputFiles;
const { manPage, settingsPage } = await import(`data:text/javascript,${encodeURIComponent(reference.text)}`);
writeFileSync('dist/acme.1', manPage());
if (process.argv.includes('--docs')) writeFileSync('docs/settings.md', settingsPage());

// The code caches come from real runs: the demo, and then one with nothing due on the files that it left.
const scratch = mkdtempSync(join(tmpdir(), 'acme-build-'));
try {
  const quietly = { env: { PATH: process.env.PATH, TMPDIR: scratch }, stdio: 'pipe' };
  execFileSync(process.execPath, ['scripts/warm-up.cjs', 'demo'], quietly);
  const config = join(scratch, readdirSync(scratch)[0], 'config.yaml');
  // The main part's is made afresh, since every function in it has to be read on each start.
  for (const name of readdirSync('dist/parts')) if (/^main.*cache$/.test(name)) rmSync(join('dist/parts', name));
  execFileSync(process.execPath, ['scripts/warm-up.cjs', 'renew', '-c', config], quietly);
} catch (error) {
  // A build sandbox may have no loopback. The command only starts a little slower without its cache.
  console.warn(`No code cache was written: ${error.message}`);
} finally {
  rmSync(scratch, { recursive: true, force: true });
}
