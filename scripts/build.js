// Builds dist/: the installed command, the command as one file, the library with its types, and the man page.
// Also writes config.schema.json.
import './project.js';
import { execFileSync } from 'node:child_process';
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { build } from 'esbuild';
import { withCodeCaches } from './code-cache.js';
import { bundleStart, common } from './options.js';
import { buildParts } from './parts.js';
import { packArchive } from './runtime/archive.cjs';

/** Node sees a string and a comment. A shell, as in `bash dehydrated -c`, sees a command that hands over to Node. */
const FIRST_LINES = `#!/usr/bin/env node\n':' //; exec node -- "\${BASH_SOURCE:-$0}" "$@"\n`;

/** A build sandbox may have no loopback for the demo. The command only starts a little slower without its caches. */
function withCodeCachesIfPossible(parts) {
  try {
    return withCodeCaches(parts, [process.execPath]);
  } catch (error) {
    console.warn(`No code cache was written: ${error.message}`);
    return parts;
  }
}

async function buildCommand() {
  const { parts, licences } = await buildParts();
  const writeProgram = (file, text) => writeFileSync(file, FIRST_LINES + text, { mode: 0o755 });
  writeProgram('dist/launcher.cjs', await bundleStart('launcher.cjs'));
  writeFileSync('dist/parts.bin', packArchive(withCodeCachesIfPossible(parts)));
  // The one file travels alone, so it carries the licences.
  const texts = `const PARTS = ${JSON.stringify(Object.fromEntries(parts), null, 1)};\n`;
  writeProgram('dist/acme.cjs', `${texts}${await bundleStart('one-file.cjs')}${licences.replace(/^/gm, '// ')}\n`);
}

/** Each entry gets a wrapper for import and one for require, which check Node's version before they load it. */
async function buildLibrary() {
  const entryPoints = { library: 'src/index.ts', 'test-ca': 'src/testing/index.ts' };
  await build({ ...common, entryPoints, outdir: 'dist/lib', format: 'esm', splitting: true, packages: 'external' });
  writeFileSync('dist/lib/refuse.cjs', await bundleStart('refuse-library.cjs'));
  for (const [wrapper, entry] of Object.entries({ index: 'library', testing: 'test-ca' })) {
    writeFileSync(`dist/lib/${wrapper}.js`, `import './refuse.cjs';\nexport * from './${entry}.js';\n`);
    writeFileSync(`dist/lib/${wrapper}.cjs`, `require('./refuse.cjs');\nmodule.exports = require('./${entry}.js');\n`);
  }
  execFileSync(process.execPath, ['node_modules/typescript/bin/tsc', '--noCheck'], { stdio: 'inherit' });
}

/** They read the command's tables, which are TypeScript, so they are bundled before they run. */
async function buildReference() {
  const contents = "export * from './reference.js'; export * from './schema.js';";
  const stdin = { contents, resolveDir: 'scripts' };
  const { outputFiles } = await build({ ...common, stdin, format: 'esm', write: false });
  const bundle = `data:text/javascript,${encodeURIComponent(outputFiles[0].text)}`;
  const { configSchema, manPage, settingsPage } = await import(bundle);
  writeFileSync('config.schema.json', `${JSON.stringify(configSchema(), null, 2)}\n`);
  writeFileSync('dist/acme.1', manPage());
  if (process.argv.includes('--docs')) writeFileSync('docs/settings.md', settingsPage());
}

rmSync('dist', { recursive: true, force: true });
mkdirSync('dist');
await buildCommand();
await buildLibrary();
await buildReference();
