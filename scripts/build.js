// Builds dist/: the command as one file, its launcher and code cache, the library with its types, and the man page.
import { execFileSync } from 'node:child_process';
import {
  appendFileSync,
  chmodSync,
  copyFileSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { build } from 'esbuild';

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

/** Replaces one piece of one file, and fails if a new version of it no longer has that piece. */
const patch = (filter, from, to) => ({
  name: 'patch',
  setup: (bundler) =>
    bundler.onLoad({ filter }, ({ path }) => {
      const text = readFileSync(path, 'utf8');
      if (!text.includes(from)) throw new Error(`${path} no longer contains ${from}`);
      return { contents: text.replace(from, to), loader: path.endsWith('.ts') ? 'ts' : 'js' };
    }),
});

/** The one file travels alone, so it carries the licence of every package in it. */
function licences(inputs) {
  const folders = new Set(inputs.map((path) => /.*node_modules\/(@[^/]+\/)?[^/]+/.exec(path)?.[0] ?? '.'));
  const texts = [...folders].flatMap((folder) =>
    readdirSync(folder)
      .filter((name) => /^licen[cs]e/i.test(name))
      .map(
        (name) =>
          `${folder.replace(/.*node_modules\//, '').replace(/^\.$/, 'rehydrated')}\n${readFileSync(join(folder, name), 'utf8')}`,
      ),
  );
  return `${texts.join('\n').replace(/^/gm, '// ')}\n`;
}

rmSync('dist', { recursive: true, force: true });

const { metafile } = await build({
  ...common,
  metafile: true,
  legalComments: 'none',
  entryPoints: ['src/cli/main.ts'],
  outfile: 'dist/acme.cjs',
  // CommonJS starts faster, runs under any file name, and can come from a code cache.
  format: 'cjs',
  supported: { 'dynamic-import': false },
  minifyWhitespace: true,
  minifySyntax: true,
  lineLimit: 200,
  banner: {
    js: '#!/usr/bin/env node\n"use strict";const importNative = module.importNative ?? ((url) => import(url));',
  },
  plugins: [
    {
      name: 'lean undici',
      setup: (bundler) =>
        bundler.onResolve({ filter: /^undici$/ }, () => ({ path: join(import.meta.dirname, 'undici.cjs') })),
    },
    patch(/src.base.modules\.ts$/, 'await import(', 'await importNative('),
    // Commander needs it only for subcommands that are programs of their own, and it is slow to load.
    patch(/commander.lib.command\.js$/, "require('node:child_process')", 'undefined'),
  ],
});
if (/[^\0-\x7f]/.test(readFileSync('dist/acme.cjs', 'latin1'))) throw new Error('the launcher reads only ASCII code');
appendFileSync('dist/acme.cjs', licences(Object.keys(metafile.inputs)));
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

// The code cache comes from a real run with nothing due: one that finds the files the demo has left.
const scratch = mkdtempSync(join(tmpdir(), 'acme-build-'));
try {
  const quietly = { env: { PATH: process.env.PATH, TMPDIR: scratch }, stdio: 'pipe' };
  execFileSync(process.execPath, ['dist/launcher.cjs', 'demo'], quietly);
  const config = join(scratch, readdirSync(scratch)[0], 'config.yaml');
  execFileSync(process.execPath, ['scripts/warm-up.cjs', 'renew', '-c', config], quietly);
} catch (error) {
  // A build sandbox may have no loopback. The command only starts a little slower without its cache.
  console.warn(`No code cache was written: ${error.message}`);
} finally {
  rmSync(scratch, { recursive: true, force: true });
}
