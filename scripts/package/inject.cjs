// Puts the prepared program into a copy of Node. The arguments are postject's folder, the copy and the program.
const { readFileSync } = require('node:fs');

const [postject, executable, blob] = process.argv.slice(2);
const sentinelFuse = 'NODE_SEA_FUSE_fce680ab2cc467b6e072b8b5df1996b2';
require(postject).inject(executable, 'NODE_SEA_BLOB', readFileSync(blob), { sentinelFuse });
