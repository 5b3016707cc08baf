// The two builds of the command that run on the user's Node. .ci/installs tries them on other versions of it.
import { copyFileSync, readFileSync, renameSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { withOwnEtc } from '../support/dehydrated.ts';
import { LAUNCHER, PROJECT, start, workspace } from '../support/index.ts';
import { startTestCa } from '../support/library.ts';

const CLEAN = { code: 0, stderr: '' };

async function startHome() {
  const ca = await startTestCa({ skipValidation: true });
  const home = workspace({ 'domains.txt': 'a.test\n' });
  home.config({ ca: ca.directoryUrl, accept_terms: true, wellknown: home.mkdir('www') });
  return { ca, home };
}

describe.each(['launcher.cjs', 'acme.cjs'])('a link named dehydrated to %s', (build) => {
  test.each(['bash', 'sh'])("runs under %s, with the config beside it and the caller's words", async (shell) => {
    const home = workspace({ 'my tools/config': 'CONTACT_EMAIL=beside@a.test\n' });
    symlinkSync(join(PROJECT, 'dist', build), home.path('my tools/dehydrated'));
    // With no config to name, a distribution's own dehydrated would lend its.
    const env = { CONFIG: home.path('my tools/config') };
    const result = await home.run(shell, ['my tools/dehydrated', '--env', '--out', "it's $here"], { env });
    expect(result).toMatchObject(CLEAN);
    expect(result.stdout).toContain('beside@a.test');
    expect(result.stdout).toMatch(/CERTDIR=.*s \\?\$here/);
    expect(await home.run(shell, ['my tools/dehydrated', '--nonsense'])).toMatchObject({ code: 2 });
  });
});

test.each([
  { arch: 'arm64', glibc: '2.36', isDebian: true, advice: /rehydrated_[\d.]+_arm64\.deb, which brings its own/ },
  { arch: 'x64', glibc: '2.36', isDebian: true, advice: /rehydrated_[\d.]+_amd64\.deb, which brings its own/ },
  { arch: 'arm', glibc: '2.36', isDebian: true, advice: /rehydrated_[\d.]+_all\.deb, which runs on it/ },
  { arch: 'arm64', glibc: '2.39', isDebian: false, advice: /the executable acme-linux-arm64/ },
  { arch: 'x64', glibc: '2.17', isDebian: false, advice: /No package of ours/ },
  { arch: 'x64', glibc: undefined, isDebian: false, advice: /No package of ours/ },
])('under Node 18 on $arch with glibc $glibc, it names what fits', async ({ arch, glibc, isDebian, advice }) => {
  const home = workspace({
    ...(isDebian && { 'etc/debian_version': '12.9\n' }),
    'old.cjs': `Object.defineProperty(process.versions, 'node', { value: '18.20.4' });
      Object.defineProperties(process, { arch: { value: '${arch}' }, platform: { value: 'linux' } });
      process.report.getReport = () => (${JSON.stringify({ header: { glibcVersionRuntime: glibc } })});`,
  });
  const result = await home.run(process.execPath, ['-r', './old.cjs', LAUNCHER, 'renew'], { env: withOwnEtc(home) });
  expect(result).toMatchObject({ code: 1, stderr: expect.stringMatching(/is 18\.20\.4\. Install a current Node/) });
  expect(result.stderr).toMatch(advice);
});

test('a run with nothing due reads a few parts, from the code cache, and no networking or cryptography', async () => {
  const { home } = await startHome();
  expect(await home.acme(['renew'])).toMatchObject(CLEAN);
  home.write({
    'watch.cjs': `const vm = require('node:vm');
      const parts = [];
      vm.Script = class extends vm.Script {
        constructor(text, options) {
          super(text, options);
          parts.push({ size: text.length, isCached: this.cachedDataRejected === false });
        }
      };
      process.on('exit', () =>
        require('node:fs').writeFileSync('seen.json', JSON.stringify({ parts, modules: process.moduleLoadList })));`,
  });
  expect(await home.run(process.execPath, ['-r', './watch.cjs', LAUNCHER, 'renew', '-q'])).toMatchObject(CLEAN);
  const { parts, modules } = JSON.parse(home.read('seen.json'));
  expect(parts.length).toBeGreaterThan(1);
  expect(parts.filter(({ isCached }) => !isCached)).toEqual([]);
  const size = parts.reduce((sum, part) => sum + part.size, 0);
  expect(size).toBeLessThan(readFileSync(join(PROJECT, 'dist/acme.cjs')).length / 3);
  expect(modules).toContain('NativeModule fs');
  expect(modules.filter((name) => /^NativeModule (tls|https?|crypto|child_process)$/.test(name))).toEqual([]);
});

test('a daemon goes on working when an upgrade replaces its files', async () => {
  const { ca, home } = await startHome();
  home.write({ 'domains.txt': '', upgrade: 'another version' });
  for (const name of ['launcher.cjs', 'parts.bin']) copyFileSync(join(PROJECT, 'dist', name), home.path(name));
  const daemon = start(process.execPath, ['launcher.cjs', 'daemon'], { cwd: home.folder });
  await daemon.waitFor('sleeping until');
  renameSync(home.path('upgrade'), home.path('parts.bin'));
  home.write({ 'domains.txt': 'a.test\n' });
  daemon.kill('SIGHUP');
  await daemon.waitFor(/sleeping until.*sleeping until/s);
  expect(home.read('certs/a.test/fullchain.pem')).toBe(ca.certificates[0].fullchain);
});
