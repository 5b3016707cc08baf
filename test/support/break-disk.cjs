// A preload that counts the calls that change the file system, and makes call number BREAK_AT go wrong.
// BREAK_HOW=kill dies before it; "full" fails it and every later call that needs space.
// Reading a file whose path ends in BAD_BLOCK fails with EIO.
const fs = require('node:fs');

const { BREAK_AT, BREAK_HOW, BAD_BLOCK } = process.env;
const { writeSync, readFileSync } = fs;
const CHANGES = ['writeFile', 'appendFile', 'mkdir', 'mkdtemp', 'rename', 'link', 'symlink', 'copyFile'];
const NEED_NO_SPACE = ['rm', 'rmdir', 'unlink', 'chmod', 'chown'];
let count = 0;

const failure = (code, text) => Object.assign(new Error(`${code}: ${text}`), { code });

function step(name, path) {
  if (BREAK_HOW === 'full' && NEED_NO_SPACE.includes(name)) return;
  if (++count === Number(BREAK_AT)) {
    writeSync(2, `BROKE ${name} ${path}\n`);
    if (BREAK_HOW === 'kill') process.kill(process.pid, 'SIGKILL');
  }
  if (count >= Number(BREAK_AT)) throw failure('ENOSPC', `no space left on device, ${name}`);
}

function watchAsync(owner, name, path) {
  const real = owner[name].bind(owner);
  owner[name] = async (...args) => {
    step(name, path ?? args[0]);
    return real(...args);
  };
}

for (const name of [...CHANGES, ...NEED_NO_SPACE]) {
  const real = fs[`${name}Sync`];
  fs[`${name}Sync`] = (...args) => {
    step(name, args[0]);
    return real(...args);
  };
  watchAsync(fs.promises, name);
}

const { open } = fs.promises;
fs.promises.open = async (path, flags, mode) => {
  if (flags !== 'r') step('open', path);
  const handle = await open(path, flags, mode);
  for (const name of ['writeFile', 'write', 'sync', 'chmod', 'chown']) watchAsync(handle, name, path);
  return handle;
};

fs.readFileSync = (path, ...rest) => {
  if (BAD_BLOCK && String(path).endsWith(BAD_BLOCK)) throw failure('EIO', 'i/o error, read');
  return readFileSync(path, ...rest);
};
