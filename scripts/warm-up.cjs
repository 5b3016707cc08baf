// Writes the launcher's code cache. V8 caches only the functions that have run, so this first does a run with nothing due.
const { chmodSync, writeFileSync } = require('node:fs');

const { script, cacheFile } = require('../dist/launcher.cjs');

process.on('exit', () => {
  writeFileSync(cacheFile, script.createCachedData());
  // The run has set its own umask.
  chmodSync(cacheFile, 0o644);
});
