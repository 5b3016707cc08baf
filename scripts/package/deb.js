// The two kinds of .deb: with Node inside for one processor, or for all of them on the system's Node.
// Their control files and units are in packaging/.
import { createHash } from 'node:crypto';
import { mkdirSync, readdirSync, readFileSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { gzipSync } from 'node:zlib';
import { lastCommit } from '../options.js';
import { manifest, NEEDED_NODE } from '../project.js';
import { packArchive } from '../runtime/archive.cjs';
import { DEBIAN_ARCHITECTURES } from '../runtime/node-version.cjs';
import { run } from './run.js';

const { name: PACKAGE } = manifest;
const VERSION = manifest.version.replace('-', '~');
const DOCS = `usr/share/doc/${PACKAGE}`;
const DATA = `usr/share/${PACKAGE}`;

const COPYRIGHT_NOTE = `These are the licences of ${PACKAGE} and of all that is bundled with it.
Those that they name without quoting are in /usr/share/common-licenses.\n\n`;

export function buildDebWithNode(executable, { arch, licences, scratch }) {
  const files = [
    ['usr/bin/acme', readFileSync(executable)],
    [`usr/share/lintian/overrides/${PACKAGE}`, readFileSync('packaging/lintian-overrides')],
  ];
  buildDeb(join(scratch, `deb-${arch}`), files, licences, {
    architecture: DEBIAN_ARCHITECTURES[arch],
    depends: 'libc6 (>= 2.28), libgcc-s1 | libgcc1, libstdc++6',
    node: 'This package brings its own Node.js.',
  });
}

/**
 * It has no code caches. They would fit only the Node of this machine, and Debian patches V8 without changing the
 * version that a cache is checked against.
 */
export function buildDebForSystemNode({ parts, licences, scratch }) {
  const root = join(scratch, 'deb-all');
  // The Node that apt keeps patched, whichever other one comes first on the caller's PATH.
  const launcher = readFileSync('dist/launcher.cjs', 'utf8')
    .replace('#!/usr/bin/env node', '#!/usr/bin/node')
    .replace('exec node', 'exec /usr/bin/node');
  mkdirSync(join(root, 'usr/bin'), { recursive: true });
  symlinkSync(`../share/${PACKAGE}/launcher.cjs`, join(root, 'usr/bin/acme'));
  const files = [
    [`${DATA}/launcher.cjs`, launcher],
    [`${DATA}/parts.bin`, packArchive(parts)],
  ];
  buildDeb(root, files, licences, {
    architecture: 'all',
    depends: `nodejs (>= ${NEEDED_NODE})`,
    node: "This package runs on the system's Node.js.",
  });
}

function buildDeb(root, programFiles, licences, { architecture, depends, node }) {
  const files = [...programFiles, ...sharedFiles(), [`${DOCS}/copyright`, COPYRIGHT_NOTE + licences]];
  const fields = {
    VERSION,
    ARCHITECTURE: architecture,
    DEPENDS: depends,
    NODE: node,
    SIZE: files.reduce((sum, [, content]) => sum + Math.ceil(content.length / 1024), 0),
  };
  const md5 = (content) => createHash('md5').update(content).digest('hex');
  const controlFiles = [
    ...filesIn('packaging/deb', 'DEBIAN').map(([name, text]) => [
      name,
      String(text).replace(/@([A-Z]+)@/g, (_, field) => fields[field]),
    ]),
    ['DEBIAN/md5sums', files.map(([name, content]) => `${md5(content)}  ${name}\n`).join('')],
  ];

  for (const [name, content] of [...files, ...controlFiles]) {
    const isProgram = name.startsWith('usr/bin/') || content.slice(0, 2).toString() === '#!';
    mkdirSync(dirname(join(root, name)), { recursive: true });
    writeFileSync(join(root, name), content, { mode: isProgram ? 0o755 : 0o644 });
  }
  // An earlier package had the hooks among the docs, and a config may name them there.
  mkdirSync(join(root, DOCS, 'hooks'));
  for (const name of readdirSync('hooks'))
    symlinkSync(relative(join(DOCS, 'hooks'), join(DATA, 'hooks', name)), join(root, DOCS, 'hooks', name));
  // The package owns no file in it, so dpkg deletes none.
  mkdirSync(join(root, 'etc/acme'), { recursive: true });
  // Level 6 unpacks in 9 MB of memory, which any Pi has.
  run('dpkg-deb', ['--build', '--root-owner-group', '-Zxz', '-z6', root, 'release']);
}

function sharedFiles() {
  const gzip = (content) => gzipSync(content, { level: 9 });
  const completion = (shell) => run(process.execPath, ['dist/launcher.cjs', 'completion', shell]);
  // Zsh loads its file as the body of a function, at the first Tab, which it then has to answer too.
  const zshFunction = `#compdef acme\n${completion('zsh')}_bash_complete -o default -F _acme\n`;
  return [
    ['usr/share/man/man1/acme.1.gz', gzip(readFileSync('dist/acme.1'))],
    ['usr/share/bash-completion/completions/acme', completion('bash')],
    ['usr/share/fish/vendor_completions.d/acme.fish', completion('fish')],
    ['usr/share/zsh/vendor-completions/_acme', zshFunction],
    [`${DOCS}/changelog.gz`, gzip(changelog())],
    ...['README.md', 'config.example.yaml', 'domains.txt.example'].map((name) => [
      join(DOCS, name),
      readFileSync(name),
    ]),
    ...filesIn('docs', `${DOCS}/docs`),
    // Not among the docs, which small systems tell dpkg to leave out.
    [`${DATA}/config.schema.json`, readFileSync('config.schema.json')],
    ...filesIn('hooks', `${DATA}/hooks`),
    ...filesIn('packaging/systemd', 'lib/systemd/system'),
  ];
}

/** One entry, which names the commit. The history is in git. */
function changelog() {
  const [, maintainer] = /^Maintainer: (.*)/m.exec(readFileSync('packaging/deb/control', 'utf8'));
  const date = lastCommit('%cD') ?? new Date().toUTCString().replace('GMT', '+0000');
  const change = `Version ${manifest.version}, built from commit ${lastCommit('%h') ?? 'unknown'}.`;
  return `${PACKAGE} (${VERSION}) stable; urgency=medium\n\n  * ${change}\n\n -- ${maintainer}  ${date}\n`;
}

function filesIn(folder, target) {
  return readdirSync(folder, { recursive: true })
    .filter((name) => statSync(join(folder, name)).isFile())
    .map((name) => [join(target, name), readFileSync(join(folder, name))]);
}
