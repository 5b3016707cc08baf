// install keeps trials out, loses no key, and takes back what an entry no longer grants.
import { readFileSync, statSync } from 'node:fs';
import { expect, test } from 'vitest';
import { PRESETS } from '../../src/acme/presets.ts';
import { DAY } from '../../src/base/time.ts';
import { factsOf, readCertificate } from '../../src/pki/certificate.ts';
import { reasonToLeave } from '../../src/renewal/deploy/copies/existing.ts';
import { openStore } from '../../src/store/open.ts';
import { newKey, site, startCa } from '../support/fault-site.ts';
import { outputOf } from '../support/index.ts';
import { issue } from '../support/old-trees.ts';
import { testContext } from '../support/tools.ts';
import { errorsOf, World } from '../support/world.ts';

const isRoot = process.getuid?.() === 0;
const copiesOf = (...files: string[]) => files.map((file) => ({ file, to: `srv/${file}` }));
const rescued = (world: World) => world.list('certs/a.test').filter((name) => name.includes('replaced'));

test.each([[['privkey.pem', 'fullchain.pem']], [['keystore.p12']]])(
  'a trial leaves the copies of %j alone',
  async (files) => {
    const [user, staging] = [await site({ install: copiesOf(...files), pkcs12_password: 'changeit' }), await startCa()];
    await user.renewed();
    const read = () => files.map((file) => readFileSync(user.path('srv', file)));
    const before = read();
    expect(await user.renew('--ca', staging.directoryUrl, '--out', user.mkdir('trial'))).toMatchObject({
      code: 0,
      stderr: expect.stringContaining('is in service, so this trial makes no copy'),
    });
    expect(read()).toEqual(before);
  },
);

test("a trial's copies do not count as newer, so the real job replaces them", async () => {
  const world = await World.start({ install: copiesOf('privkey.pem', 'fullchain.pem') });
  await world.renew();
  const { privkey, fullchain } = issue(await world.startCa(), ['a.test'], { age: -1 });
  expect(errorsOf(await world.write({ 'srv/privkey.pem': privkey, 'srv/fullchain.pem': fullchain }).renew())).toBe('');
  expect(world.read('srv/fullchain.pem')).toBe(world.live()?.fullchain);
});

test('a known staging CA never replaces a valid certificate; flags that are there for good do, near its end', async () => {
  const [world, other] = [await World.start(), await startCa()];
  await world.renew();
  const store = openStore({ certsDir: world.path('certs'), accountsDir: world.path('accounts') } as never, {});
  const certificate = await store.open('a.test', {}, testContext());
  const ours = factsOf(readCertificate(world.read('certs/a.test/cert.pem')));
  const existing = [{ file: 'cert.pem' as const, to: 'x', content: Buffer.from(issue(other, ['a.test']).cert) }];
  const isLeft = async (name: string, isTrial: boolean, days: number) => {
    const ca = { ...PRESETS.find((preset) => preset.name === name), directoryUrl: world.ca.directoryUrl };
    return (await reasonToLeave(existing, { ca, isTrial }, certificate, ours, world.now + days * DAY)) !== undefined;
  };
  expect(await isLeft('letsencrypt-test', false, 85)).toBe(true);
  expect(await isLeft('letsencrypt-test', false, 95)).toBe(false);
  expect(await isLeft('letsencrypt', false, 0)).toBe(false);
  expect(await isLeft('letsencrypt', true, 0)).toBe(true);
  expect(await isLeft('letsencrypt', true, 85)).toBe(false);
});

test.each([
  ['old.p12', 'keystore.p12', 'openssl pkcs12 -export -inkey key -in cert -passout pass:x -out old.p12'],
  ['old.der', 'privkey.pem', 'openssl pkey -in key -outform der -out old.der'],
  ['old', 'cert.pem', 'grep -v -e ----- key >old'],
  ['old.pem', 'privkey.pem', 'openssl ec -in key -aes128 -passout pass:secret -out old.pem'],
])('the key in %s is saved, once, before %s takes its place', async (to, file, script) => {
  const world = await World.start({ install: [{ file, to }], pkcs12_password: 'changeit' });
  const { privkey: key, cert } = issue(world.ca, ['a.test']);
  await outputOf('sh', ['-c', script], { cwd: world.write({ key, cert }).folder });
  const before = readFileSync(world.path(to));
  for (const _ of [1, 2]) expect(errorsOf(await world.renew({ force: true }))).toBe('');
  expect(readFileSync(world.path(to))).toEqual(readFileSync(world.path('certs/a.test', file)));
  expect(rescued(world).map((name) => readFileSync(world.path('certs/a.test', name)))).toEqual([before]);
  expect(statSync(world.path('certs/a.test', rescued(world)[0])).mode & 0o777).toBe(0o600);
});

test.skipIf(!isRoot).each([
  [{ group: 'daemon' }, {}, 'root root 600'],
  [{ mode: '0644' }, {}, 'root root 600'],
  [{ owner: 'daemon' }, {}, 'root root 600'],
  [{ group: 'daemon', mode: '0640' }, { mode: '0640' }, 'root root 640'],
  [{ group: 'daemon', owner: 'daemon' }, { owner: 'daemon' }, 'daemon root 600'],
])('after %j becomes %j, the next key is %s', async (before, after, access) => {
  const key = { file: 'privkey.pem', to: 'key' };
  const world = await World.start({ install: [{ ...key, ...before }] });
  await world.renew();
  expect(errorsOf(await world.set({ install: [{ ...key, ...after }] }).renew({ force: true }))).toBe('');
  expect(await outputOf('stat', ['-c', '%U %G %a', world.path('key')])).toBe(`${access}\n`);
});

test.each<[string, (world: World) => Promise<object>]>([
  ['is from the CA that was configured before', async (world) => ({ ca: (await world.startCa()).directoryUrl })],
  ['has expired', (world) => world.pass(91 * DAY).then(() => ({}))],
])('while the order fails, a live certificate that %s replaces no good copy', async (why, change) => {
  const world = await World.start();
  await world.renew();
  const changed = await change(world);
  const notBefore = world.now - DAY;
  const { fullchain } = (await world.startCa()).createCertificate({ names: ['a.test'], key: newKey(), notBefore });
  const install = [{ file: 'fullchain.pem', to: 'served.pem' }];
  world.write({ 'served.pem': fullchain }).set({ ...changed, install, before_order: 'false' });
  await world.renew();
  expect(world.read('served.pem'), why).toBe(fullchain);

  await world.set({ ...changed, install }).renew({ force: true });
  expect(world.read('served.pem')).toBe(world.read('certs/a.test/fullchain.pem'));
});
