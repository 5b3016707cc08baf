// Months of random faults against the real run, store and daemon. SEEDS=100 tries more worlds than the usual few.
import { rmSync } from 'node:fs';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { thisProcess } from '../../src/base/fs/lock-owner.ts';
import { DAY, HOUR, MINUTE } from '../../src/base/time.ts';
import type { Report } from '../../src/renewal/report/report.ts';
import { errorsOf, mostWithin, World } from '../support/world.ts';

const LENGTH = 70 * DAY;
const ALIASES = ['a.test', 'b.test'];

function shiftClock(world: World, skew: number) {
  world.skew = skew;
  return () => {
    world.skew = 0;
  };
}

/** Each begins a fault, and returns the function that ends it. */
const FAULTS: Record<string, (world: World, dice: number) => () => void> = {
  'no network': (world) => world.faults.noNetwork(),
  'a 503 with Retry-After': (world) => world.faults.maintenance(),
  'a dead name': (world, dice) =>
    world.faults.deadNames((name) => name === 'www.a.test', dice % 2 ? 'dns' : 'connection'),
  'a failing hook': (world) => world.faults.hookFails(),
  'a hook that moves the key': (world) => world.faults.hookMovesKey(),
  'a clock that is ahead': (world, dice) => shiftClock(world, (1 + dice) * 3 * DAY),
  'a clock that is behind': (world, dice) => shiftClock(world, -(1 + dice) * 30 * DAY),
  'a suspended run': (world) => {
    world.write({ lock: JSON.stringify({ ...thisProcess(), since: 0 }) });
    return () => rmSync(world.path('lock'), { force: true });
  },
  'a key that keeps vanishing': (world) =>
    world.every(5 * HOUR, () => rmSync(world.path('certs/a.test/privkey.pem'), { force: true })),
  'bookkeeping that cannot be read': (world, dice) =>
    world.every(2 * DAY, () => {
      const file = ['certs/.runs.json', 'certs/a.test/state.json'][dice % 2];
      rmSync(world.path(file), { recursive: true, force: true });
      world.mkdir(file);
    }),
  'another job that wants other names': (world) => world.every(9 * HOUR, () => world.renew({}, 'rival.yaml')),
  'killed runs': (world, dice) =>
    world.every(3 * DAY, () => {
      // There has to be work to interrupt.
      const live = world.live('b.test');
      if (live) world.ca.setStatus(live, 'revoked');
      return world.killedRun(10 + dice);
    }),
};

const scenarios = fc.sample(
  fc.array(
    fc.record({
      kind: fc.noBias(fc.constantFrom(...Object.keys(FAULTS))),
      start: fc.noBias(fc.integer({ min: 1, max: LENGTH / HOUR })),
      hours: fc.constantFrom(1, 5, 30, 100, 300),
      dice: fc.noBias(fc.nat(100)),
    }),
    { minLength: 10, maxLength: 10 },
  ),
  { seed: 8555, numRuns: Number(process.env.SEEDS ?? 6) },
);

const CASES = scenarios.map((faults, seed) => ({
  seed,
  faults,
  job: ['daemon', 'cron'][seed % 2],
  lifetime: [160 * HOUR, 20 * DAY, 45 * DAY][seed % 3],
}));

test.each(CASES)('world $seed, kept by $job', { timeout: 600_000 }, async ({ faults, job, lifetime }) => {
  const world = await World.start({ order_limit: 30 }, { lifetime });
  world.write({ 'domains.txt': 'a.test www.a.test\nb.test\n' });
  world.set(
    { domains: 'a.test', hook: undefined, notify_url: undefined, heartbeat_url: undefined, metrics_file: undefined },
    'rival.yaml',
  );
  const began = world.now;
  const spans = faults.map(({ kind, start, hours, dice }) => {
    // A daemon tries every few minutes during these, which is slow to play and the same from hour to hour.
    const longest = job === 'daemon' && /network|503|clock|suspended/.test(kind) ? 5 : Infinity;
    const [from, to] = [began + start * HOUR, began + (start + Math.min(hours, longest)) * HOUR];
    world.at(from, () => world.at(to, FAULTS[kind](world, dice)));
    return { kind, from, to };
  });
  const story = () =>
    `day ${((world.now - began) / DAY).toFixed(2)} of ${JSON.stringify(faults)}\n${world.log
      .slice(-12)
      .map(({ message }) => message)
      .join('\n')}`;
  const gap = job === 'cron' ? 12 * HOUR : 0;
  const issuedInAWeek = (alias: string) =>
    world.ca.certificates.filter(({ names, notBefore }) => names[0] === alias && notBefore > world.now - 8 * DAY)
      .length;
  const deploys: number[] = [];
  const problems: string[] = [];
  const ensure = (holds: unknown, rule: string) => holds || problems.push(`${rule}: ${story()}`);

  function afterRun(report: Report) {
    const isSuccess = /^acme_last_run_success 1$/m.test(world.read('acme.prom'));
    const lastAlert = world.alerts.findLast(({ event }) => event !== 'warning');
    if (report.hasFailed) {
      ensure(!isSuccess && lastAlert?.event === 'failure', 'a failure reaches the metrics and the alerts');
      ensure(world.calls('exit').at(-1)?.error, 'a failure reaches the exit hook');
      ensure(world.heartbeats.at(-1) !== world.now, 'a failure sends no heartbeat');
    }
    while (deploys.length < world.calls('deploy').length) deploys.push(world.now);
    return errorsOf(report);
  }

  // Looked at every hour, whether or not anything has run.
  const lapsed = new Set();
  const watch = () => {
    for (const alias of ALIASES) {
      const live = world.live(alias);
      if (!live || live.notAfter > world.now || lapsed.has(live)) continue;
      lapsed.add(live);
      const lastAlert = world.alerts.findLast(({ event }) => event !== 'warning');
      ensure(lastAlert?.event === 'failure', `${alias} does not lapse unannounced`);
      // A Retry-After outlasts its outage by an hour.
      const wasDisturbed = spans.some(({ from, to }) => from < live.notAfter && to > live.notAfter - gap - 90 * MINUTE);
      ensure(wasDisturbed || issuedInAWeek(alias) >= 5, `${alias} does not lapse for our own caution`);
    }
  };
  world.every(HOUR, watch);

  const calm = Math.max(began + LENGTH, ...spans.map(({ to }) => to)) + 8 * DAY;
  if (job === 'daemon') await world.runDaemon(calm - began, afterRun);
  else {
    world.every(gap, async () => afterRun(await world.renew()));
    await world.pass(calm - began);
  }

  expect(problems).toEqual([]);
  expect(errorsOf(await world.renew()), story()).toBe('');
  for (const alias of ALIASES) expect(world.live(alias)?.notAfter, story()).toBeGreaterThan(world.now);
  const { certificates, requests, authorizations } = world.ca;
  for (const set of new Set(certificates.map(({ names }) => names.join()))) {
    const times = certificates.filter(({ names }) => names.join() === set).map(({ notBefore }) => notBefore);
    expect(mostWithin(7 * DAY - HOUR, times), `${set}: ${story()}`).toBeLessThanOrEqual(5);
  }
  const failedUrls = new Set(
    authorizations.flatMap(({ challenges }) => challenges.flatMap(({ url, error }) => (error ? url : []))),
  );
  expect(
    mostWithin(
      HOUR,
      requests.filter(({ url }) => failedUrls.has(url)).map(({ time }) => time),
    ),
  ).toBeLessThanOrEqual(5);
  const orders = requests.filter(({ endpoint, status }) => endpoint === 'newOrder' && status === 201);
  expect(
    mostWithin(
      3 * HOUR,
      orders.map(({ time }) => time),
    ),
  ).toBeLessThanOrEqual(30);
  // A failing deploy is tried more often in the last day of the certificate that its service still has.
  const isNearAnEnd = (time: number) =>
    certificates.some(({ notAfter }) => time > notAfter - DAY && time < notAfter + HOUR);
  const atLeisure = deploys.filter((time) => !isNearAnEnd(time));
  expect(mostWithin(DAY, atLeisure), story()).toBeLessThanOrEqual(8 * ALIASES.length);
  expect(mostWithin(DAY, deploys), story()).toBeLessThanOrEqual(20 * ALIASES.length);
  if (process.env.FIGURES) {
    process.stdout.write(
      `${world.calls('exit').length} runs, ${certificates.length} certificates, ${world.alerts.length} alerts, ${lapsed.size} lapses\n`,
    );
  }
});
