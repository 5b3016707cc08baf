// The self-contained executables, where there is no Node.
import { readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { installed, outputOf, type Pebble, run, startPebble, validFor, workspace } from '../support/index.ts';
import { judge } from '../support/openssl.ts';
import { hasPostgres, startPostgres } from '../support/postgres.ts';
import { CLEAN } from '../support/site.ts';
import { debName, manifest, release } from './release-files.ts';

const EXECUTABLE = release('acme-linux-x64');

let pebble: Pebble;
/** A PATH with all of /usr/bin but Node. */
let env: { PATH: string };

beforeAll(async () => {
  pebble = await startPebble({ authzReuse: 0 });
  env = { PATH: workspace().folder };
  for (const name of readdirSync('/usr/bin')) {
    if (!name.startsWith('node')) symlinkSync(join('/usr/bin', name), join(env.PATH, name));
  }
});

const settings = () => ({ ...pebble.settings, accept_terms: true, listen: `127.0.0.1:${pebble.httpPort}` });

/** A module as a user writes it: with a top-level await, and a package of their own. */
const HOOK = {
  'hook.mjs': `import { writeFileSync } from 'node:fs';
    const { mark } = await import('helper');
    export const deployCert = () => writeFileSync('deployed', mark + process.arch);`,
  'node_modules/helper/index.js': 'exports.mark = "on ";',
};

/** The environment in which a run records, for each part that it loads, whether V8 took its code cache. */
const WATCH_CACHES = { NODE_OPTIONS: '--require ./watch.cjs' };
const WATCHER = {
  'watch.cjs': `const vm = require('node:vm');
    vm.Script = class extends vm.Script {
      constructor(text, options) {
        super(text, options);
        require('node:fs').appendFileSync('caches', this.cachedDataRejected === false ? 'taken ' : 'missed ');
      }
    };`,
};

test('SHA256SUMS covers every file, and the licences cover Node and what is bundled', async () => {
  const checked = await outputOf('sha256sum', ['--check', 'SHA256SUMS'], { cwd: release('') });
  const others = readdirSync(release('')).filter((name) => name !== 'SHA256SUMS');
  expect(checked.trim().split('\n')).toEqual(others.sort().map((name) => `${name}: OK`));
  const licences = readFileSync(release('LICENSES.txt'), 'utf8');
  const withText = [...licences.matchAll(/^== (\S+) .*\n\n[^\n]/gm)].map(([, name]) => name);
  expect(withText).toEqual(expect.arrayContaining(['rehydrated', 'Node.js', ...Object.keys(manifest.dependencies)]));
  expect(withText).toHaveLength(licences.split(/^== /m).length - 1);
});

describe('the executable', () => {
  test('runs the demo', async () => {
    const result = await run(EXECUTABLE, ['demo'], { env: { PATH: '', TMPDIR: workspace().folder } });
    expect(result).toMatchObject({ ...CLEAN, stdout: expect.stringContaining('verified it') });
  });

  test('loads a JavaScript hook and a CommonJS plug-in, from the line that init --cron prints', async () => {
    const home = workspace({
      ...HOOK,
      'domains.txt': 'a.test\n',
      'plugin.cjs': `exports.caProviders = [{
        name: 'corp', accepts: (uri) => uri.host === 'corp', resolve: () => ({ directoryUrl: '${pebble.directory}' }),
      }];`,
    }).config(settings(), { ca: 'acme://corp', plugins: './plugin.cjs', hook: './hook.mjs' });
    const bin = home.mkdir('bin');
    symlinkSync(EXECUTABLE, join(bin, 'acme'));
    const { stdout } = await home.run('/bin/sh', ['-c', 'acme init --cron'], { env: { PATH: bin } });
    const command = stdout.trim().split(' ').slice(5).join(' ');
    expect(command).toBe(`${bin}/acme renew --config ${home.path('config.yaml')} --quiet`);
    expect(await home.run('/bin/sh', ['-c', command], { env })).toMatchObject({ ...CLEAN, stdout: '' });
    expect(await home.judge('a.test', pebble.rootFile)).toEqual(validFor('a.test'));
    expect(home.read('deployed')).toBe('on x64');
  });

  test('starts from its code cache', async () => {
    const home = workspace({ ...WATCHER, 'domains.txt': 'g.test\n' }).config(settings());
    expect(await home.run(EXECUTABLE, ['renew'], { env })).toMatchObject(CLEAN);
    expect(await home.run(EXECUTABLE, ['renew'], { env: { ...env, ...WATCH_CACHES } })).toMatchObject(CLEAN);
    expect(home.read('caches')).toMatch(/^(taken )+$/);
  });

  test.skipIf(!hasPostgres())('keeps a certificate in PostgreSQL', async () => {
    const database = await (await startPostgres()).create();
    const [first, second] = [0, 1].map(() =>
      workspace({ 'domains.txt': 'f.test\n' }).config(settings(), database.config),
    );
    for (const home of [first, second]) expect(await home.run(EXECUTABLE, ['renew'], { env })).toMatchObject(CLEAN);
    expect(await second.serial('f.test')).toBe(await first.serial('f.test'));
  });

  test('stands in for dehydrated behind a link on the PATH, with a shell config', async () => {
    const home = workspace({ 'opt/config': pebble.shellConfig, 'opt/domains.txt': 'b.test\n' });
    symlinkSync(EXECUTABLE, home.path('opt/dehydrated'));
    const line = `dehydrated -c -f opt/config --accept-terms --listen 127.0.0.1:${pebble.httpPort}`;
    expect(await home.run('/bin/sh', ['-c', line], { env: { PATH: `${home.path('opt')}:${env.PATH}` } })).toMatchObject(
      CLEAN,
    );
    expect(await judge(home.path('opt/certs/b.test'), pebble.rootFile)).toEqual(validFor('b.test'));
  });
});

// qemu has 4 KB pages, and would run a file that such a kernel refuses.
test.skipIf(!installed('readelf'))("the arm64 executable can be mapped with the Pi 5's pages of 16 KB", async () => {
  const headers = await outputOf('readelf', ['--segments', '--wide', release('acme-linux-arm64')]);
  const segments = [...headers.matchAll(/^ +LOAD +(\w+) (\w+)/gm)];
  expect(segments.length).toBeGreaterThan(2);
  for (const [line, offset, address] of segments) expect((Number(address) - Number(offset)) % 16_384, line).toBe(0);
});

test.skipIf(!installed('qemu-aarch64'))(
  "the arm64 .deb's executable issues a certificate, and starts from its code cache on the processor of each Pi",
  async () => {
    const home = workspace({ ...HOOK, ...WATCHER, 'domains.txt': 'c.test\n' }).config(settings(), {
      hook: './hook.mjs',
    });
    expect(await outputOf('dpkg-deb', ['--field', release(debName('arm64')), 'Architecture'])).toBe('arm64\n');
    await outputOf('dpkg-deb', ['--extract', release(debName('arm64')), home.path('deb')]);
    await outputOf('cmp', [home.path('deb/usr/bin/acme'), release('acme-linux-arm64')]);
    // On the libraries of the arm64 image, which tests those too.
    await outputOf('tar', ['-xf', release('rootfs-arm64.tar'), '-C', home.mkdir('rootfs')]);
    const words = ['-L', home.path('rootfs'), home.path('deb/usr/bin/acme'), 'renew'];
    expect(await home.run('qemu-aarch64', words, { env })).toMatchObject(CLEAN);
    expect(await home.judge('c.test', pebble.rootFile)).toEqual(validFor('c.test'));
    expect(home.read('deployed')).toBe('on arm64');

    // Those of the Pi 3, 4 and 5. The cache was made on none of them.
    home.config(settings());
    expect(await home.run(EXECUTABLE, ['renew'], { env })).toMatchObject(CLEAN);
    for (const cpu of ['cortex-a53', 'cortex-a72', 'cortex-a76']) {
      home.write({ caches: '' });
      const result = await home.run('qemu-aarch64', ['-cpu', cpu, ...words], { env: { ...env, ...WATCH_CACHES } });
      expect(result, cpu).toMatchObject(CLEAN);
      expect(home.read('caches'), cpu).toMatch(/^(taken )+$/);
    }
  },
  600_000,
);
