// The command, cut into parts at every import(), so that a run reads only the code that it uses.
import { readdirSync, readFileSync } from 'node:fs';
import { isBuiltin } from 'node:module';
import { basename, join, relative, resolve } from 'node:path';
import { build, transform } from 'esbuild';
import { common } from './options.js';

const MAIN = './src/cli/main.ts';
const RENEW = './src/cli/commands/renew.ts';

const IN_MEMORY = { ...common, outdir: 'dist', write: false, metafile: true, legalComments: 'none' };

const STAND_INS = {
  childProcess: './scripts/runtime/child-process.cjs',
  undici: './scripts/runtime/undici.cjs',
  'undici-core': './scripts/runtime/undici-core.cjs',
};

/** The same library as ES modules, which bundle into one scope and load faster than its CommonJS for Node. */
const YAML_AS_MODULES = './node_modules/yaml/browser/index.js';

/** pg asks for these only when told to use libpq, or inside a Cloudflare worker. */
const NEVER_LOADED = ['pg-native', 'pg-cloudflare'];

/** Returns the text of each part by its name, and the licences of all that is in them. */
export async function buildParts() {
  const packages = {};
  const own = await build({
    ...IN_MEMORY,
    entryPoints: { main: MAIN },
    format: 'esm',
    splitting: true,
    external: NEVER_LOADED,
    plugins: [leaveOut(packages), startInOnePart],
  });
  const theirs = await build({ ...IN_MEMORY, entryPoints: packages, format: 'cjs', external: NEVER_LOADED });
  const files = [...own.outputFiles, ...theirs.outputFiles];
  return {
    parts: new Map(await Promise.all(files.map(async ({ path, text }) => [basename(path), await asFunction(text)]))),
    licences: licencesOf(Object.keys({ ...own.metafile.inputs, ...theirs.metafile.inputs })),
  };
}

/**
 * Splitting would hide the named exports of a CommonJS package behind import(), so such a package is noted in
 * `packages`, to be bundled by itself.
 */
function leaveOut(packages) {
  function onPackage({ path, kind }) {
    if (path === 'node:child_process' && kind === 'require-call') return { path: resolve(STAND_INS.childProcess) };
    if (path === 'yaml') return { path: resolve(YAML_AS_MODULES) };
    if (path === 'undici') return { path: resolve(STAND_INS.undici) };
    if (isBuiltin(path) || (kind !== 'dynamic-import' && path !== 'undici-core')) return undefined;
    const name = path.replace(/\W/g, '-');
    packages[name] = STAND_INS[path] ?? path;
    return { path: `./${name}.js`, external: true };
  }
  return {
    name: 'leave-out',
    setup(bundler) {
      bundler.onResolve({ filter: /^[\w@]/ }, onPackage);
      bundler.onResolve({ filter: /\/native-import\.ts$/ }, () => ({ path: './native-import.js', external: true }));
    },
  };
}

/**
 * esbuild puts files together that the same entries lead to, which would scatter the start of a run over fifty parts.
 * So every entry is made to lead to all that `acme renew` starts with.
 */
const startInOnePart = {
  name: 'start-in-one-part',
  setup(bundler) {
    bundler.onResolve({ filter: /^\..*\.ts$/ }, ({ path, kind, resolveDir }) =>
      kind === 'import-statement' ? undefined : { path: relative('.', join(resolveDir, path)), namespace: 'entry' },
    );
    bundler.onLoad({ filter: /./, namespace: 'entry' }, ({ path }) => ({
      contents: `import '${RENEW}'; import '${MAIN}'; export * from './${path}';`,
      resolveDir: resolve('.'),
    }));
  },
};

/** As CommonJS, which starts faster than a module and can come from a code cache. */
async function asFunction(text) {
  const { code } = await transform(withPlainExports(text), {
    format: 'cjs',
    target: common.target,
    supported: { 'dynamic-import': false },
    minifyWhitespace: true,
    minifySyntax: true,
    lineLimit: 200,
  });
  // esbuild escapes strings but not regular expressions, and one character beyond ASCII makes Node decode the whole
  // part the slow way at every start.
  const ascii = code.replace(/[\u0080-\uffff]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`);
  return `(function (require, module, exports) {"use strict";${ascii}})`;
}

/**
 * esbuild ends a part with `export { a, b as c };`, and would make a getter of each name in case it is assigned to
 * later. None is, and defining some hundred getters slows every start.
 */
function withPlainExports(text) {
  return text.replace(
    /^export \{([^}]*)\};\s*$(?!\n)/m,
    (_, names) => `module.exports = {__esModule: true, ${names.replace(/(\S+) as (\w+)/g, '$2: $1')}};`,
  );
}

function licencesOf(inputs) {
  const folders = new Set(inputs.map((path) => /.*node_modules\/(@[^/]+\/)?[^/]+/.exec(path)?.[0]).filter(Boolean));
  return ['.', ...[...folders].sort()].map(licenceOf).join('\n\n');
}

/** Some packages have no file for it, but a section of their README. */
function licenceOf(folder) {
  const read = (pattern) =>
    readdirSync(folder)
      .filter((name) => pattern.test(name))
      .map((name) => readFileSync(join(folder, name), 'utf8'))
      .join('\n');
  const { name, version, license } = JSON.parse(read(/^package\.json$/));
  const text = read(/^licen[cs]e/i) || /^#+ licen[cs]e.*/ims.exec(read(/^readme/i))?.[0] || '';
  // Of a choice between BSD and the GPL we take BSD, so the GPL's text does not apply.
  const [chosen] = /BSD.* OR GPL/.test(license) ? text.split(/^-*\s*GNU GENERAL PUBLIC LICENSE$/m) : [text];
  return `== ${name} ${version} (${license})\n\n${chosen.trim()}\n`;
}
