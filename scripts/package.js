// Builds release/: the executables, the .debs and the files of the container image, or the ones that the arguments name.
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { buildDebForSystemNode, buildDebWithNode } from './package/deb.js';
import { buildRootfs } from './package/debian-system.js';
import { buildExecutable, toolsForExecutable } from './package/executable.js';
import { fetchNode, NODE_VERSION } from './package/pinned.js';
import { isInstalled } from './package/run.js';
import { buildParts } from './parts.js';
import { NEEDED_NODE } from './project.js';
import { canRunBundledNode, isAtLeast } from './runtime/node-version.cjs';

const KINDS = ['executable', 'deb', 'image'];
/** `all` is Debian's word for a package that fits every processor. */
const ARCHITECTURES = ['x64', 'arm64', 'all'];

const USAGE = `Usage: npm run package -- [${KINDS.join('|')}]... [${ARCHITECTURES.join('|')}]...
With no words, it builds everything. With only a kind, it builds that for this machine.`;

function fail(message) {
  console.error(`error: ${message}`);
  process.exit(2);
}

/** Then the small .deb fits: it takes seconds to build, and apt keeps its Node patched. */
function hasCurrentNodePackage() {
  const { stdout } = spawnSync('dpkg-query', ['--show', '--showformat=${Version}', 'nodejs'], { encoding: 'utf8' });
  const [version] = /\d+\.\d+/.exec(stdout ?? '') ?? [];
  return version !== undefined && isAtLeast(version, NEEDED_NODE);
}

function readArguments(words) {
  const unknown = words.find((word) => ![...KINDS, ...ARCHITECTURES].includes(word));
  if (unknown !== undefined) fail(`there is no package "${unknown}".\n${USAGE}`);
  const chosen = (choices, otherwise) => {
    const named = choices.filter((choice) => words.includes(choice));
    return named.length > 0 ? named : otherwise;
  };
  const kinds = chosen(KINDS, KINDS);
  const wantsOnlyDeb = kinds.join() === 'deb';
  const ofThisMachine = !canRunBundledNode() || (wantsOnlyDeb && hasCurrentNodePackage()) ? 'all' : process.arch;
  const architectures = chosen(ARCHITECTURES, words.length > 0 ? [ofThisMachine] : ARCHITECTURES);
  const withNode = architectures.filter((arch) => arch !== 'all');
  if (!canRunBundledNode() && (withNode.length > 0 || !kinds.includes('deb'))) {
    fail('a package with Node inside is built on 64-bit Linux with glibc. Here, run "npm run package -- deb".');
  }
  if (withNode.length === 0 && !kinds.includes('deb')) fail(`only a .deb can be built for "all".\n${USAGE}`);
  return { kinds, withNode, onSystemNode: architectures.includes('all') && kinds.includes('deb') };
}

/** Before anything is built, since on a Pi the last step comes minutes after the first. */
function checkTools({ kinds, withNode }) {
  const tools = Object.assign(
    kinds.some((kind) => kind !== 'executable') ? { 'dpkg-deb': 'dpkg' } : {},
    kinds.includes('image') && withNode.length > 0 ? { 'apt-get': 'apt' } : {},
    ...withNode.map(toolsForExecutable),
  );
  const missing = Object.keys(tools).filter((program) => !isInstalled(program));
  if (missing.length === 0) return;
  fail(`${missing.join(', ')} not found. On Debian: sudo apt install ${missing.map((name) => tools[name]).join(' ')}`);
}

async function buildRelease({ kinds, withNode, onSystemNode }, scratch) {
  const { parts, licences: ownLicences } = await buildParts();
  if (onSystemNode) {
    console.log("Building the .deb for the system's Node");
    buildDebForSystemNode({ parts, licences: ownLicences, scratch });
  }
  for (const arch of withNode) {
    const executable = `release/acme-linux-${arch}`;
    console.log(`Building ${executable}`);
    const nodeLicence = readFileSync(fetchNode(arch).licence, 'utf8');
    const licences = `${ownLicences}\n\n== Node.js ${NODE_VERSION}\n\n${nodeLicence}`;
    writeFileSync('release/LICENSES.txt', licences);
    await buildExecutable(executable, { arch, parts, scratch });
    if (kinds.includes('deb')) {
      console.log(`Building the .deb for ${arch}`);
      buildDebWithNode(executable, { arch, licences, scratch });
    }
    if (kinds.includes('image')) {
      console.log(`Gathering the container's files for ${arch}`);
      buildRootfs(executable, { arch, scratch });
    }
  }
}

function checksumLine(name) {
  const hash = createHash('sha256').update(readFileSync(join('release', name)));
  return `${hash.digest('hex')}  ${name}\n`;
}

const wanted = readArguments(process.argv.slice(2));
checkTools(wanted);
// Folders made here go into packages with their modes.
process.umask(0o022);
rmSync('release', { recursive: true, force: true });
mkdirSync('release');
const scratch = mkdtempSync(join(tmpdir(), 'acme-package-'));
try {
  await buildRelease(wanted, scratch);
} finally {
  rmSync(scratch, { recursive: true, force: true });
}
const checksums = readdirSync('release').sort().map(checksumLine).join('');
writeFileSync('release/SHA256SUMS', checksums);
console.log(checksums.trimEnd());
