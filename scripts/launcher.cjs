#!/usr/bin/env node
// The installed command: runs the one-file build from V8's code cache, which spares compiling it on every start.
// A cache is made for one Node binary; under any other, the file is simply compiled.
const { readFileSync } = require('node:fs');
const { Script } = require('node:vm');

const filename = `${__dirname}/acme.cjs`;
const cacheFile = `${__dirname}/acme.${process.version}-${process.arch}.cache`;

let cachedData;
try {
  cachedData = readFileSync(cacheFile);
} catch {}

const source = readFileSync(filename, 'latin1').replace('#!', '//');
const script = new Script(`(function (require, module, __filename, __dirname) {${source}\n})`, {
  filename,
  cachedData,
});

// Cached code cannot use import(), so it borrows ours. The build asks for `script` and `cacheFile`.
module.exports = { script, cacheFile };
script.runInThisContext()(require, { importNative: (url) => import(url) }, filename, __dirname);
