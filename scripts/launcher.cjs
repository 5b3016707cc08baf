#!/usr/bin/env node
// The installed command. It runs the same code as the one-file build, but from V8's code cache and with the large
// dependencies in files of their own, so that a run with nothing due neither compiles nor reads what it does not use.
// A cache is made for one Node version; under any other, the code is simply compiled.
const { readFileSync } = require('node:fs');
const { Script } = require('node:vm');

/** By the name of its cache file, for the build to write. */
exports.scripts = new Map();

const parts = new Map();

function load(id) {
  if (!id.startsWith('part:')) return require(id);
  if (parts.has(id)) return parts.get(id).exports;
  const filename = `${__dirname}/parts/${id.slice(5)}.js`;
  const cacheFile = `${filename}.${process.version}-${process.arch}.cache`;
  let cachedData;
  try {
    cachedData = readFileSync(cacheFile);
  } catch {}
  const script = new Script(readFileSync(filename, 'latin1'), { filename, cachedData });
  // Cached code cannot use import(), so it borrows ours.
  const part = { exports: {}, importNative: (url) => import(url) };
  parts.set(id, part);
  exports.scripts.set(cacheFile, script);
  script.runInThisContext()(load, part, part.exports);
  return part.exports;
}

load('part:main');
