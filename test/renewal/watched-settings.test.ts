import { appendFileSync, rmSync } from 'node:fs';
import { expect, test } from 'vitest';
import { Logger } from '../../src/base/context.ts';
import { DAY, SECOND } from '../../src/base/time.ts';
import { loadConfiguration } from '../../src/config/load.ts';
import { Daemon } from '../../src/renewal/scheduler/daemon.ts';
import { WatchedSettings } from '../../src/renewal/scheduler/watched-settings.ts';
import { World } from '../support/world.ts';

/** The settings of a world, and a context in which waiting takes none of the test's time. */
async function watched(world: World, signal?: AbortSignal, file = 'config.yaml') {
  const options = {
    need: 'renewal',
    file,
    env: { PATH: process.env.PATH },
    cwd: world.folder,
    program: 'acme',
  } as const;
  const settings = await WatchedSettings.read((sourceFiles) =>
    loadConfiguration({ ...options, mayListNone: true, sourceFiles }),
  );
  const clock = { now: () => world.now, sleep: async (duration) => void (await world.pass(duration)) };
  const names = () => settings.config.certificates.map((spec) => spec.names.join(' '));
  return { settings, names, context: { clock, log: new Logger(), signal } };
}

test.each([
  ['emptied', '', 'a.test www.a.test\nb.test\n'],
  ['cut off in a name', 'a.test www.a.te', 'st\nb.test\n'],
  ['cut off after a line', 'a.test www.a.test\n', 'b.test\n'],
])('a list that is %s is read only once the rest has come', async (_, first, rest) => {
  const world = (await World.start()).write({ 'domains.txt': 'a.test www.a.test\nold.test\n' });
  const { settings, names, context } = await watched(world);
  world.write({ 'domains.txt': first });
  world.at(world.now + 4 * SECOND, () => appendFileSync(world.path('domains.txt'), rest));
  await settings.refresh(context);
  expect(names()).toEqual(['a.test www.a.test', 'b.test']);
});

test('a secret file is followed, also while it is missing', async () => {
  const world = (await World.start({ pkcs12_password_file: 'secret' })).write({ secret: 'first-one' });
  const { settings, context } = await watched(world);
  rmSync(world.path('secret'));
  await settings.refresh(context);
  expect(settings.error?.message).toContain('pkcs12_password');
  expect(settings.config.settings.pkcs12Password).toBe('first-one');
  world.write({ secret: 'second-one' });
  await settings.refresh(context);
  expect(settings.error).toBeUndefined();
  expect(settings.config.settings.pkcs12Password).toBe('second-one');
});

test('a shell config is run again before a run, and one that then fails leaves the settings in force', async () => {
  const world = await World.start();
  const script = `CA=${world.ca.directoryUrl} WELLKNOWN=$BASEDIR/www\nRENEW_DAYS=$(head -1 "$BASEDIR/vault")\n`;
  const { settings, context } = await watched(world.write({ config: script, vault: '20' }), undefined, 'config');
  world.write({ vault: '21' });
  await settings.refresh(context, 'before a run');
  expect(settings.config.settings.renewDays).toBe(21);
  expect(settings.acknowledgeChange()).toBe(true);
  rmSync(world.path('vault'));
  await settings.refresh(context, 'before a run');
  expect(settings.error).toBeUndefined();
  expect(settings.config.settings.renewDays).toBe(21);
});

test.each(['config.yaml', 'domains.txt'])('losing %s keeps the old settings', async (file) => {
  const world = await World.start();
  const { settings, names, context } = await watched(world);
  rmSync(world.path(file));
  await settings.refresh(context);
  expect(settings.error?.message).toBe(`${world.path(file)} does not exist`);
  expect(names()).toEqual(['a.test']);
});

test('a change that no poll has seen is taken in before the next order', async () => {
  const [world, stop] = [await World.start({}, { lifetime: DAY / 4, renewalInfo: false }), new AbortController()];
  const { settings, context } = await watched(world, stop.signal);
  const onRun = () => {
    if (world.ca.orders.length > 1) stop.abort();
    else world.write({ 'domains.txt': 'a.test www.a.test\n' });
  };
  // The polling is stopped as soon as it has begun.
  const watch = WatchedSettings.prototype.watch;
  settings.watch = (polling, onNews) => {
    watch.call(settings, polling, onNews)();
    return () => {};
  };
  await new Daemon(settings, { onRun }).run(context);
  expect(world.ca.orders.map(({ names }) => names)).toEqual([['a.test'], ['a.test', 'www.a.test']]);
});
