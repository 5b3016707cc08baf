// The command, bundled twice from the same source: as one file, and in the parts that the launcher loads.
import { appendFileSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';

const MAIN = 'src/cli/main.ts';

/** Large, and of no use to a run with nothing due. */
const PARTS = { 'undici-core': 'undici', pino: 'pino', 'dns-packet': 'dns-packet', 'node-forge/lib/asn1.js': 'asn1' };

const IMPORT_NATIVE = 'const importNative = module.importNative ?? ((url) => import(url));';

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

const resolver = (resolve) => ({ name: 'resolver', setup: (bundler) => bundler.onResolve({ filter: /^\w/ }, resolve) });

const leanUndici = resolver(({ path }) =>
  /^undici(-core)?$/.test(path) ? { path: join(import.meta.dirname, `${path}.cjs`) } : undefined,
);
const partsApart = resolver(({ path, kind }) =>
  kind !== 'entry-point' && Object.hasOwn(PARTS, path) ? { path: `part:${PARTS[path]}`, external: true } : undefined,
);
const patches = [
  patch(/src.base.modules\.ts$/, 'await import(', 'await importNative('),
  // Commander needs it only for subcommands that are programs of their own, and it is slow to load.
  patch(/commander.lib.command\.js$/, "require('node:child_process')", 'undefined'),
];

export async function bundleCommand(common) {
  const options = {
    ...common,
    // CommonJS starts faster, runs under any file name, and can come from a code cache.
    format: 'cjs',
    supported: { 'dynamic-import': false },
    minifyWhitespace: true,
    minifySyntax: true,
    lineLimit: 200,
    legalComments: 'none',
  };
  const { metafile } = await build({
    ...options,
    entryPoints: [MAIN],
    outfile: 'dist/acme.cjs',
    banner: { js: `#!/usr/bin/env node\n"use strict";${IMPORT_NATIVE}` },
    plugins: [leanUndici, ...patches],
    metafile: true,
  });
  appendFileSync('dist/acme.cjs', licences(Object.keys(metafile.inputs)));
  await build({
    ...options,
    entryPoints: { main: `./${MAIN}`, ...Object.fromEntries(Object.entries(PARTS).map(([id, name]) => [name, id])) },
    outdir: 'dist/parts',
    // Shorter names load faster. For a stack trace that can be read, run the one file.
    minifyIdentifiers: true,
    banner: {
      js: `// The licences are in ../acme.cjs.\n(function (require, module, exports) {"use strict";${IMPORT_NATIVE}`,
    },
    footer: { js: '})' },
    plugins: [partsApart, leanUndici, ...patches],
  });
  for (const name of readdirSync('dist/parts')) {
    const isAscii = readFileSync(join('dist/parts', name)).every((byte) => byte < 0x80);
    if (!isAscii) throw new Error(`${name} is not ASCII, which is all that the launcher reads`);
  }
}

/** The one file travels alone, so it carries the licence of every package in it. */
function licences(inputs) {
  const folders = new Set(inputs.map((path) => /.*node_modules\/(@[^/]+\/)?[^/]+/.exec(path)?.[0] ?? '.'));
  const texts = [...folders].flatMap((folder) => {
    const title = folder === '.' ? 'rehydrated' : folder.replace(/.*node_modules\//, '');
    const files = readdirSync(folder).filter((name) => /^licen[cs]e/i.test(name));
    return files.map((name) => `${title}\n${readFileSync(join(folder, name), 'utf8')}`);
  });
  return `${texts.join('\n').replace(/^/gm, '// ')}\n`;
}
