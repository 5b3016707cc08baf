// Runs before anything that an old Node could stumble over, so it keeps to what Node 12 has.
const { existsSync } = require('node:fs');

/** Debian's name for each processor that the self-contained executable is built for. */
const DEBIAN_ARCHITECTURES = { x64: 'amd64', arm64: 'arm64' };

function isAtLeast(version, needed) {
  const [major, minor] = version.split('.').map(Number);
  const [neededMajor, neededMinor] = needed.split('.').map(Number);
  return major > neededMajor || (major === neededMajor && minor >= neededMinor);
}

/** Node's own Linux builds, and so our executable, need glibc 2.28. Alpine has none. */
function canRunBundledNode() {
  if (process.platform !== 'linux' || !DEBIAN_ARCHITECTURES[process.arch]) return false;
  const glibc = process.report?.getReport().header.glibcVersionRuntime;
  return glibc !== undefined && isAtLeast(glibc, '2.28');
}

/** What to tell the user, if this Node is too old. */
function complaintAboutNode(needed) {
  if (isAtLeast(process.versions.node, needed)) return undefined;
  const fault = `rehydrated needs Node ${needed} or later, and ${process.execPath} is ${process.versions.node}.`;
  return `${fault} Install a current Node.`;
}

/** Names the package that fits this machine. A 32-bit system on a 64-bit Pi counts as 32-bit, as its Node does. */
function packageAdvice(version) {
  const isDebian = process.platform === 'linux' && existsSync('/etc/debian_version');
  const built = (target) => `In a checkout, "npm run package -- ${target}" builds it. See docs/install.md.`;
  if (canRunBundledNode()) {
    return isDebian
      ? `Or install rehydrated_${version}_${DEBIAN_ARCHITECTURES[process.arch]}.deb, which brings its own. ${built('deb')}`
      : `Or use the executable acme-linux-${process.arch}, which brings its own. ${built('executable')}`;
  }
  return isDebian
    ? `Debian 13 and Raspberry Pi OS 13 have one. The package for this processor (${process.arch}) is ` +
        `rehydrated_${version}_all.deb, which runs on it. ${built('deb')}`
    : 'No package of ours brings one for this system. See docs/install.md.';
}

module.exports = { DEBIAN_ARCHITECTURES, canRunBundledNode, complaintAboutNode, isAtLeast, packageAdvice };
