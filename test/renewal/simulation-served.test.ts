// Several lifetimes of a service that misses reloads, goes back or is down. SEEDS=100 tries more worlds.
import { rmSync } from 'node:fs';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { DAY, HOUR } from '../../src/base/time.ts';
import { inOwnNetwork } from '../support/namespace.ts';
import { startReloadable } from '../support/tls-service.ts';
import { errorsOf, mostWithin, World } from '../support/world.ts';

const LIFETIMES = 3;
const GAP = 12 * HOUR;

/** Starts and lengths are in hundredths of a lifetime. */
const scenarios = fc.sample(
  fc.array(
    fc.record({
      kind: fc.noBias(fc.constantFrom('deaf', 'deaf', 'goes back', 'down')),
      start: fc.noBias(fc.integer({ min: 1, max: 100 * (LIFETIMES - 1) })),
      length: fc.constantFrom(2, 20, 100),
    }),
    { minLength: 4, maxLength: 4 },
  ),
  { seed: 443, numRuns: Number(process.env.SEEDS ?? 4) },
);

const WAYS = [
  { isNamed: true, job: 'daemon' },
  { isNamed: false, job: 'cron' },
  { isNamed: true, job: 'cron' },
  { isNamed: false, job: 'daemon' },
];

async function startWorld(isNamed: boolean, lifetime: number) {
  const world = await World.start({}, { lifetime });
  const service = await startReloadable(world, { port: 443 });
  await world.set({ hook: undefined, reload: service.reloadCommand, served_at: isNamed ? 443 : undefined }).renew();
  const served = () => world.ca.certificates.find(({ fullchain }) => service.serving().includes(fullchain));
  return { world, service, served };
}

async function keep(world: World, job: string, duration: number) {
  if (job === 'daemon') return void (await world.runDaemon(duration));
  const stop = world.every(GAP, () => world.renew());
  await world.pass(duration);
  stop();
}

await inOwnNetwork(import.meta.url, () => {
  const cases = scenarios.map((faults, seed) => ({
    seed,
    faults,
    ...WAYS[seed % 4],
    lifetime: [160 * HOUR, 10 * DAY, 160 * HOUR][seed % 3],
  }));

  test.each(cases)(
    'world $seed, kept by $job, named: $isNamed',
    { timeout: 600_000 },
    async ({ faults, isNamed, job, lifetime }) => {
      const { world, service, served } = await startWorld(isNamed, lifetime);
      const [began, earlier] = [world.now, [service.serving()]];
      let disturbedAt = 0;
      const FAULTS = {
        deaf() {
          world.write({ 'web.deaf': '' });
          return () => rmSync(world.path('web.deaf'), { force: true });
        },
        'goes back'() {
          // A port that was only found is not looked at again once it is confirmed.
          if (isNamed) service.serve(earlier.at(-2) ?? earlier[0]);
          disturbedAt = world.now;
          return () => {};
        },
        down() {
          service.isDown = true;
          return () => {
            service.isDown = false;
            service.serve();
          };
        },
      };
      for (const { kind, start, length } of faults) {
        const [from, to] = [start, start + length].map((share) => began + (share * lifetime) / 100);
        world.at(from, () => world.at(to, FAULTS[kind]()));
      }

      const [unannounced, reloads]: number[][] = [[], []];
      world.every(HOUR, () => {
        if (earlier.at(-1) !== service.serving()) earlier.push(service.serving());
        while (reloads.length < service.reloads()) reloads.push(world.now);
        const hasLapsed = !service.isDown && Number(served()?.notAfter) <= world.now;
        const couldKnow = world.now > disturbedAt + GAP + HOUR;
        if (hasLapsed && couldKnow && world.alerts.at(-1)?.event !== 'failure')
          unannounced.push((world.now - began) / DAY);
      });
      await keep(world, job, (LIFETIMES + 1) * lifetime);

      const story = JSON.stringify(faults);
      expect(unannounced, story).toEqual([]);
      expect(mostWithin(DAY, reloads), story).toBeLessThanOrEqual(20);
      expect(world.ca.certificates.length, story).toBeLessThanOrEqual(2 * (LIFETIMES + 1) + 3);
      expect(errorsOf(await world.renew()), story).toBe('');
      expect(served(), story).toBe(world.live());
      if (process.env.FIGURES) process.stdout.write(`${world.alerts.map(({ event }) => event)}\n`);
    },
  );

  test.each(WAYS)('a healthy world kept by $job, named: $isNamed, raises no alarm', async ({ isNamed, job }) => {
    const { world, service } = await startWorld(isNamed, 160 * HOUR);
    // It is switched off for some hours every day.
    world.every(23 * HOUR, () => {
      service.isDown = true;
      world.at(world.now + 5 * HOUR, () => Object.assign(service, { isDown: false }));
    });
    await keep(world, job, 10 * DAY);
    expect(world.alerts).toEqual([]);
    expect(world.ca.certificates.length).toBeGreaterThan(2);
    expect(service.reloads()).toBe(world.ca.certificates.length);
  });
});
