// A few of Debian's packages, unpacked into a folder. With the executable added, that is the container image.
// The emulator also finds the other processor's libraries there.
import { copyFileSync, existsSync, mkdirSync, readdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { DEBIAN_ARCHITECTURES } from '../runtime/node-version.cjs';
import { run } from './run.js';

/** dehydrated's hooks and acme.sh's scripts need bash, curl and openssl. base-files has the common licences. */
const PACKAGES = [
  'base-files',
  'bash',
  'busybox',
  'ca-certificates',
  'curl',
  'libstdc++6',
  'openssh-client',
  'openssl',
  'tini',
];

/** The dependencies that come along. The others are tools for installing, such as adduser and debconf. */
const LIBRARY = /^(lib|zlib|gcc-\d+-base$)/;

const DATA = 'usr/share/rehydrated';

const UNUSED = [
  './etc/[!s]*',
  './etc/skel',
  './usr/sbin/*',
  './usr/bin/tini-static',
  // These two would be the image's only programs that change their user or group.
  './usr/bin/ssh-agent',
  './usr/lib/openssh',
  './usr/lib/systemd',
  './usr/lib/*/gconv',
  './usr/share/doc/*/*.gz',
  './usr/share/doc/*/examples',
  ...['gcc', 'gdb', 'initramfs-tools', 'lintian', 'locale', 'man', 'zsh'].map((name) => `./usr/share/${name}`),
];

/** Returns the folder, which is filled by the first call for a processor. */
export function unpackSystem(arch, scratch) {
  const root = join(scratch, `system-${arch}`);
  if (existsSync(root)) return root;
  for (const name of ['bin', 'sbin', 'lib', 'lib64']) {
    mkdirSync(join(root, 'usr', name), { recursive: true });
    symlinkSync(`usr/${name}`, join(root, name));
  }
  // Where scanners look for the versions in an image that has no package manager.
  const records = join(root, 'var/lib/dpkg/status.d');
  mkdirSync(records, { recursive: true });

  const exclusions = UNUSED.map((path) => `--exclude=${path}`);
  for (const deb of download(DEBIAN_ARCHITECTURES[arch], join(scratch, `apt-${arch}`))) {
    const input = run('dpkg-deb', ['--fsys-tarfile', deb], { encoding: 'buffer', maxBuffer: Infinity });
    run('tar', ['-xp', '-C', root, '--keep-directory-symlink', ...exclusions], { input });
    writeFileSync(join(records, basename(deb).split('_')[0]), run('dpkg-deb', ['--field', deb]));
  }
  return root;
}

/** Writes the archive that the Containerfile makes into an image. */
export function buildRootfs(executable, { arch, scratch }) {
  const root = unpackSystem(arch, scratch);
  copyFileSync(executable, join(root, 'usr/bin/acme'));
  mkdirSync(join(root, DATA));
  run('cp', ['-r', 'hooks', 'config.schema.json', join(root, DATA)]);
  // The image's user must be able to read them, whatever the umask of the checkout was.
  run('chmod', ['-R', 'a+rX', join(root, DATA)]);
  const archive = `release/rootfs-${DEBIAN_ARCHITECTURES[arch]}.tar`;
  run('tar', ['-cf', archive, '--owner=0', '--group=0', '--sort=name', '-C', root, '.']);
}

/** From this machine's sources, with lists of its own: it needs no root, and leaves the machine's apt as it is. */
function download(debianArch, folder) {
  const cwd = join(folder, 'debs');
  for (const path of [cwd, join(folder, 'lists/partial')]) mkdirSync(path, { recursive: true });
  const options = [
    `APT::Architecture=${debianArch}`,
    `APT::Architectures=${debianArch}`,
    `Dir::State::lists=${join(folder, 'lists')}`,
    'Dir::State::status=/dev/null',
    `Dir::Cache=${folder}`,
    // Debian's container images turn this cache off, and every call would then read the lists again.
    'Dir::Cache::pkgcache=pkgcache.bin',
    'Acquire::Languages=none',
  ].flatMap((option) => ['-o', option]);
  const apt = (program, ...words) =>
    run(program, [...options, ...words], { cwd, env: { ...process.env, LC_ALL: 'C' } });
  apt('apt-get', 'update');

  const names = new Set(PACKAGES);
  for (let added = PACKAGES; added.length > 0; ) {
    const listing = apt('apt-cache', 'depends', '--important', '-o', 'APT::Cache::ShowOnlyFirstOr=true', ...added);
    const dependencies = [...listing.matchAll(/Depends: (\S+)/g)].map(([, name]) => name);
    added = dependencies.filter((name) => LIBRARY.test(name) && !names.has(name));
    for (const name of added) names.add(name);
  }
  apt('apt-get', 'download', ...names);
  return readdirSync(cwd).map((name) => join(cwd, name));
}
