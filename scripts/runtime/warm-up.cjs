// The command, run from the parts in the folder that it is started in and writing its code caches there as it ends.
const { existsSync, readFileSync, writeFileSync } = require('node:fs');
const { runParts } = require('./loader.cjs');

// A cache is stamped with the flags that hold when it is written, and will be read under the usual ones.
require('node:v8').setFlagsFromString = () => {};

// The demo runs its commands with process.execPath. Those are the ones that have to run on the Node that gets the caches.
const isDemo = process.argv[2] === 'demo';
if (isDemo) process.execPath = process.env.TARGET_NODE;

const scripts = runParts((name) => (existsSync(name) ? readFileSync(name) : undefined));

// The demo ends last, and would write over the caches of the commands that it ran.
if (!isDemo) {
  process.on('exit', () => {
    for (const [name, script] of scripts) writeFileSync(name, script.createCachedData());
  });
}
