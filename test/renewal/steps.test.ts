// Each step of a deploy has an outcome of its own.
import { rmSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { DAY, HOUR, MINUTE } from '../../src/base/time.ts';
import { buildRelease } from '../store/release.ts';
import { site } from '../support/fault-site.ts';
import { errorsOf, World } from '../support/world.ts';

const RELOAD = 'printf x >>reloads; test ! -e reload-fails';

test('a step that fails holds up no other, and the reload follows it again once it passes', async () => {
  const world = await World.start({ install: [{ file: 'cert.pem', to: 'out/cert' }], reload: RELOAD });
  const mend = world.write({ out: 'in the way' }).faults.hookFails();
  const errors = errorsOf(await world.renew());
  expect(errors).toContain('cannot install');
  expect(errors).toContain('the service did not start');
  await world.renew();
  expect(world.read('reloads')).toBe('x');
  mend();
  expect(errorsOf(await world.renew())).toContain('cannot install');
  expect(world.read('reloads')).toBe('xx');
  rmSync(world.path('out'));
  expect(errorsOf(await world.renew())).toBe('');
  expect(world.read('reloads')).toBe('xxx');
  expect(world.ca.certificates).toHaveLength(1);
});

test('a reload that is edited while it is owed stays owed, and one that is taken out does not', async () => {
  const world = await World.start({ reload: 'false' });
  await world.renew();
  expect(errorsOf(await world.set({ reload: 'exit 3' }).renew())).toContain('exit status 3');
  expect(errorsOf(await world.set({}).renew())).toBe('');
  expect(world.read('acme.prom')).toContain('deploy_owed{alias="a.test"} 0');
  expect(world.calls('deploy')).toHaveLength(1);
});

test('the hold on a failing step outlasts the daemon, and ends in time for the certificate in service', async () => {
  const world = await World.start({ reload: RELOAD });
  await world.renew();
  const servedUntil = Number(world.live()?.notAfter);
  await (await world.write({ 'reload-fails': '' }).pass(servedUntil - world.now - 20 * HOUR)).renew();
  await world.runDaemon(5 * MINUTE);
  expect(world.read('reloads')).toBe('xx');
  for (let tries = 0; tries < 3; tries++) {
    const [{ deployAt = Infinity }] = (await world.renew()).results;
    expect(deployAt - world.now).toBeLessThanOrEqual((servedUntil - world.now) / 4 + 1);
    await world.pass(deployAt - world.now);
  }
});

describe.each(['ae9c6aa', '17c6337'])('what %s left owed', (commit) => {
  test('stays owed, and no more than that', async () => {
    const [release, user] = [await buildRelease(commit), await site({ reload: RELOAD })];
    const hook = user.tracingHook('[ "$1 $2" != "deploy_cert b.test" ] || [ ! -e reload-fails ]');
    user.set({ hook: hook.path }).write({ 'domains.txt': 'a.test\nb.test\n', 'reload-fails': '' });
    expect((await user.run(process.execPath, [release, 'renew'])).code).toBe(1);
    const statuses = JSON.parse((await user.acme(['status', '--json'])).stdout);
    expect(statuses.map(({ state }) => state)).toEqual(['deploy-owed', 'deploy-owed']);

    rmSync(user.path('reload-fails'));
    hook.clear();
    for (const _ of [1, 2]) await user.renewed();
    expect(hook.calls('deploy_cert').map(([, domain]) => domain)).toEqual(['b.test']);
    expect(user.read('reloads')).toBe('xx');
    expect(user.ca.certificates).toHaveLength(2);
  });
});

test('a job still owes what another job of 17c6337 renewed', async () => {
  const [release, user] = [await buildRelease('17c6337'), await site()];
  user.write({ 'other.yaml': `${user.read('config.yaml')}reload: printf x >>reloads\n`, reloads: '' });
  for (const args of [[], ['-f', 'other.yaml'], ['--force']])
    await user.run(process.execPath, [release, 'renew', ...args]);
  await user.pass(DAY).renewed();
  for (const _ of [1, 2]) await user.renewed('-f', 'other.yaml');
  expect(user.read('reloads')).toBe('x');
});
