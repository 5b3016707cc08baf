// The launcher, writing its code caches as it ends. V8 caches only the functions that have run.
const { chmodSync, writeFileSync } = require('node:fs');

const { scripts } = require('../dist/launcher.cjs');

process.on('exit', () => {
  for (const [cacheFile, script] of scripts) {
    writeFileSync(cacheFile, script.createCachedData());
    // The run has set its own umask.
    chmodSync(cacheFile, 0o644);
  }
});
