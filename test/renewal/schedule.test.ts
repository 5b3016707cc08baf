// Years of runs against the real plan and schedule, with a model of cron and of the CA. FIGURES=1 prints the table.
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { DAY, HOUR, MINUTE } from '../../src/base/time.ts';
import { backOffAfter } from '../../src/renewal/plan/hold.ts';
import { plan } from '../../src/renewal/plan/plan.ts';
import { expectedGap, recordRun } from '../../src/renewal/plan/schedule.ts';
import type { State } from '../../src/store/state.ts';
import { START, situation, sound } from './situations.ts';

const END = START + 4 * 365 * DAY;
const LIFETIMES = { '160 hours': 160 * HOUR, '45 days': 45 * DAY, '64 days': 64 * DAY, '90 days': 90 * DAY };

/** The longest gap, and whether the job runs in a given hour. */
const SCHEDULES: Record<string, [number, (date: Date) => boolean]> = {
  hourly: [HOUR, () => true],
  daily: [DAY, (date) => date.getUTCHours() === 3],
  weekdays: [3 * DAY, (date) => date.getUTCHours() === 3 && date.getUTCDay() % 6 !== 0],
  weekly: [7 * DAY, (date) => date.getUTCHours() === 3 && date.getUTCDay() === 1],
  'twice a month': [17 * DAY, (date) => date.getUTCHours() === 3 && [1, 15].includes(date.getUTCDate())],
  monthly: [31 * DAY, (date) => date.getUTCHours() === 3 && date.getUTCDate() === 1],
};
const HOURS = Array.from({ length: (END - START) / HOUR }, (_, hour) => new Date(START + hour * HOUR));
const CRON = new Map(Object.entries(SCHEDULES).map(([name, [, runs]]) => [name, HOURS.filter(runs).map(Number)]));

interface World {
  lifetime: number;
  /** The first is the one by hand that gets the first certificate. */
  runs: number[];
  /** Where in the CA's window the draw falls; undefined without ARI. */
  draw?: number;
  isCaDown?: (now: number) => boolean;
}

const usualAge = (lifetime: number) => lifetime * (lifetime > 10 * DAY ? 2 / 3 : 1 / 2);

function simulate({ lifetime, runs, draw, isCaDown }: World) {
  const issued: number[] = [];
  let lapses = 0;
  let times: number[] = [];
  let gap = 0;
  let failure: State['failure'];
  for (const now of runs) {
    const before = times.at(-1);
    times = recordRun(times, now);
    if (times.at(-1) !== before) gap = expectedGap(times);
    // Let's Encrypt backdates by an hour.
    const notBefore = (issued.at(-1) ?? 0) - HOUR;
    const [start, width] = [notBefore + usualAge(lifetime) - lifetime / 100, lifetime / 50];
    const window = draw === undefined ? undefined : { start, end: start + width, chosen: start + draw * width };
    const live = issued.length > 0 ? sound(notBefore, lifetime) : 'missing';
    const given = situation(live, now, { renewalInfo: { checkAfter: 0, window } });
    given.state.failure = failure;
    if (plan({ ...given, gap, fingerprints: { settings: '', order: '' } }).action !== 'renew') continue;
    if (issued.length > 0 && isCaDown?.(now)) {
      const count = (failure?.count ?? 0) + 1;
      const until = now + backOffAfter(count, notBefore + lifetime - now);
      failure = { at: now, message: '', count, backOff: { until, fingerprint: '' } };
      continue;
    }
    if (issued.length > 0 && now > notBefore + lifetime) lapses++;
    failure = undefined;
    issued.push(now);
  }
  const mostInAWeek = Math.max(
    ...issued.map((from) => issued.filter((at) => at >= from && at < from + 7 * DAY).length),
  );
  return { lapses, orders: issued.length, mostInAWeek };
}

/** The orders of a client that knows when every run will be, and renews at the usual age or at its last chance. */
function idealOrders(lifetime: number, runs: number[]): number {
  let [orders, notBefore] = [0, -Infinity];
  runs.forEach((now, index) => {
    const isDue = now >= notBefore + usualAge(lifetime) || (runs[index + 1] ?? now) > notBefore + lifetime;
    if (isDue) [orders, notBefore] = [orders + 1, now - HOUR];
  });
  return orders;
}

const moment = fc.noBias(fc.integer({ min: START, max: END }));
const users = fc.sample(
  fc.record({
    first: fc.noBias(fc.integer({ min: START, max: START + 62 * DAY })),
    byHand: fc.array(moment, { minLength: 24, maxLength: 24 }),
    burst: fc.noBias(fc.integer({ min: START + 200 * DAY, max: END })),
    outage: moment,
    draw: fc.noBias(fc.integer({ min: 0, max: 100 })).map((percent) => percent / 100),
  }),
  { seed: 8555, numRuns: 40 },
);

function runsOf(schedule: string, first: number, extra: number[] = []): number[] {
  const late = (CRON.get(schedule) ?? []).map((time, index) => time + ((index * 7) % 20) * MINUTE);
  return [first, ...[...late, ...extra].filter((time) => time > first).sort((a, b) => a - b)];
}

const CASES = Object.entries(LIFETIMES).flatMap(([life, lifetime]) =>
  Object.entries(SCHEDULES)
    .filter(([, [gap]]) => gap < lifetime)
    .map(([schedule, [gap]]) => ({ life, lifetime, schedule, gap })),
);

test.each(CASES)('$life, $schedule: no lapse, and few surplus orders', ({ life, lifetime, schedule, gap }) => {
  const totals = { plain: [0, 0], disturbed: [0, 0] };
  // A frequent job has many runs and next to no phase.
  for (const [index, user] of users.slice(0, gap === HOUR ? 2 : gap <= 3 * DAY ? 6 : undefined).entries()) {
    const { first, byHand, burst, outage } = user;
    const draw = index % 2 === 0 ? user.draw : undefined;
    const fortnight = Array.from({ length: 14 }, (_, day) => burst + day * DAY);
    // No client survives a machine that is off for longer than its margin.
    const offFor = Math.max(0, 0.9 * (lifetime - usualAge(lifetime)) - 2 * gap);
    const isOn = (time: number) => time === first || time < outage || time > outage + offFor;
    const worlds = {
      plain: runsOf(schedule, first),
      disturbed: runsOf(schedule, first, [...byHand, ...fortnight]).filter(isOn),
    };
    for (const kind of ['plain', 'disturbed'] as const) {
      const { lapses, orders, mostInAWeek } = simulate({ lifetime, runs: worlds[kind], draw });
      expect(lapses, `${kind} ${JSON.stringify(user)}`).toBe(0);
      expect(mostInAWeek).toBeLessThanOrEqual(4);
      totals[kind][0] += orders;
      totals[kind][1] += idealOrders(lifetime, worlds[kind]);
    }
  }
  const [plain, disturbed] = Object.values(totals).map(([orders, ideal]) => Math.round(100 * (orders / ideal - 1)));
  if (process.env.FIGURES) process.stdout.write(`| ${life} | ${schedule} | ${plain}% | ${disturbed}% |\n`);
  // Two months of a 64-day life would leave two days, which is less than we call safe.
  expect(plain).toBeLessThanOrEqual(life === '64 days' && schedule === 'monthly' ? 100 : 10);
  expect(disturbed).toBeLessThanOrEqual(100);
});

test.each([
  [24 * HOUR, 8 * HOUR],
  [160 * HOUR, 70 * HOUR],
  [45 * DAY, 14 * DAY],
])('with a life of %i ms, the back-off does not outlast a CA that is down for %i', (lifetime, downFor) => {
  const runs = runsOf('hourly', START).slice(0, 24 * 60);
  const isCaDown = (now: number) => now < START + usualAge(lifetime) + downFor;
  const { lapses, orders } = simulate({ lifetime, runs, isCaDown });
  expect([lapses, orders > 1]).toEqual([0, true]);
});

test('a job that is too rare for the lifetime lapses, and is told so', () => {
  expect(simulate({ lifetime: 160 * HOUR, runs: runsOf('weekly', START) }).lapses).toBeGreaterThan(200);
  expect(plan({ ...situation(sound(START, 160 * HOUR), START), gap: 7 * DAY }).warning).toContain('run daily');
});
