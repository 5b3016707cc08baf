// Node with the command inside: https://nodejs.org/api/single-executable-applications.html
import { chmodSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { withCodeCaches } from '../code-cache.js';
import { bundleStart } from '../options.js';
import { unpackSystem } from './debian-system.js';
import { fetchNode, fetchPostject, NODE_VERSION } from './pinned.js';
import { run } from './run.js';

/** The name of each processor among GNU's and QEMU's tools. */
const MACHINES = { x64: 'x86_64', arm64: 'aarch64' };

const stripFor = (arch) => (arch === process.arch ? 'strip' : `${MACHINES[arch]}-linux-gnu-strip`);
const emulatorFor = (arch) => `qemu-${MACHINES[arch]}`;

/** The programs that building for this processor takes, each with its Debian package. */
export function toolsForExecutable(arch) {
  if (arch === process.arch) return { strip: 'binutils' };
  return {
    [stripFor(arch)]: `binutils-${MACHINES[arch].replace('_', '-')}-linux-gnu`,
    [emulatorFor(arch)]: 'qemu-user',
    'apt-get': 'apt',
  };
}

export async function buildExecutable(file, { arch, parts, scratch }) {
  const node = fetchNode(arch).program;
  // A code cache can be made only by the Node that will read it.
  const emulator = arch === process.arch ? [] : [emulatorFor(arch), '-L', unpackSystem(arch, scratch)];
  const assets = withCodeCaches(parts, [...emulator, node]);

  const cwd = join(scratch, `executable-${arch}`);
  mkdirSync(cwd);
  for (const [name, content] of assets) writeFileSync(join(cwd, name), content);
  writeFileSync(join(cwd, 'acme.cjs'), await bundleStart('executable.cjs', `node${NODE_VERSION}`));
  const config = {
    main: 'acme.cjs',
    output: 'blob',
    assets: Object.fromEntries([...assets.keys()].map((name) => [name, name])),
    disableExperimentalSEAWarning: true,
  };
  writeFileSync(join(cwd, 'config.json'), JSON.stringify(config));
  run(fetchNode(process.arch).program, ['--experimental-sea-config', 'config.json'], { cwd });

  // Symbols are a sixth of Node. They have to go first: stripping an executable with the program in it breaks it.
  run(stripFor(arch), ['--remove-section=.comment', '-o', file, node]);
  chmodSync(file, 0o755);
  // In a process of its own, which gives its 730 MB back before the next step needs them.
  run(process.execPath, ['scripts/package/inject.cjs', fetchPostject(), file, join(cwd, 'blob')]);
}
