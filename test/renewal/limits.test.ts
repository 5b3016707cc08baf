// The plan and the budget agree. The real plan, schedule and limits run against a model of cron and of the CA.
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { DAY, HOUR, MINUTE } from '../../src/base/time.ts';
import { type Charge, certificateCountsUntil, excessOfOrder, routineFrom } from '../../src/renewal/plan/limits.ts';
import { plan } from '../../src/renewal/plan/plan.ts';
import { expectedGap, fittingInterval, type Gap, recordGap, recordRun } from '../../src/renewal/plan/schedule.ts';
import { mostWithin } from '../support/world.ts';
import { START, situation, sound, WANTED } from './situations.ts';

interface User {
  lifetime: number;
  gap: number;
  /** Each changes the names and runs the command by hand, at this share of the second and third lifetimes. */
  edits: { share: number; names: number }[];
  /** How much of its life a certificate has behind it when it is issued. */
  backdating?: number;
}

function simulate({ lifetime, gap, edits, backdating = 0.006 }: User) {
  const cron = Array.from({ length: Math.ceil((6 * lifetime) / gap) + 3 }, (_, index) => ({
    now: START + index * gap + ((index * 7) % 5) * (gap / 100),
    names: undefined as number | undefined,
  }));
  const settled = START + Math.max(lifetime, 2.1 * gap);
  const byHand = edits.map(({ share, names }) => ({ now: settled + share * 2 * lifetime, names }));
  const outcome = { issued: [] as number[], refusals: 0, lapses: 0, warnings: 0 };
  let [times, gaps, charges]: [number[], Gap[], Charge[]] = [[], [], []];
  let [wanted, lastRun, live] = [['0.test'], undefined, undefined];

  for (const { now, names } of [...cron, ...byHand].sort((a, b) => a.now - b.now)) {
    if (names !== undefined) wanted = [`${names}.test`];
    [times, gaps, lastRun] = [recordRun(times, now), recordGap(gaps, lastRun, now), now];
    if (live && live.facts.notAfter < now) outcome.lapses++;
    const planNow = () =>
      plan({
        ...situation(live ?? 'missing', now),
        wanted: { ...WANTED, names: wanted },
        gap: expectedGap(times, gaps),
      });
    const { action, deadlines } = planNow();
    if (action === 'renew') {
      const hash = wanted.join();
      charges = charges.filter(({ until }) => until > now);
      const standing = {
        folder: charges,
        names: charges.filter((one) => one.names === hash),
        account: [],
        validations: [],
      };
      if (excessOfOrder(standing, { names: hash, deadlines }, now)) outcome.refusals++;
      else {
        live = sound(now - backdating * lifetime, lifetime);
        live.facts.names = wanted;
        const isRoutine = routineFrom(charges, deadlines) <= now;
        charges.push({ at: now, until: certificateCountsUntil(now, live.facts.notAfter), names: hash, isRoutine });
        outcome.issued.push(now);
      }
    }
    if (planNow().warning) outcome.warnings++;
  }
  return outcome;
}

/** Evenly over the orders of magnitude. */
const between = (least: number, most: number) =>
  fc.noBias(fc.integer({ min: 0, max: 1000 })).map((step) => Math.round(least * (most / least) ** (step / 1000)));
const share = fc.noBias(fc.integer({ min: 0, max: 1000 })).map((step) => step / 1000);

/** At most 150 runs to a lifetime, which keeps the test quick. */
const schedules = (longestShare: number) =>
  between(HOUR, 365 * DAY).chain((lifetime) =>
    fc.record({
      lifetime: fc.constant(lifetime),
      gap: between(Math.max(2 * MINUTE, lifetime / 150), Math.min(31 * DAY, lifetime * longestShare)),
    }),
  );

/** Spread out, or all within a few minutes' share of the life. */
const edits = (names: fc.Arbitrary<number[]>) =>
  fc
    .tuple(names, fc.array(share, { minLength: 30, maxLength: 30 }), fc.constantFrom(1, 0.01))
    .map(([list, shares, spread]) => {
      const sorted = shares.slice(0, list.length).sort((a, b) => a - b);
      return list.map((names, index) => ({ names, share: shares[29] * (1 - spread) + sorted[index] * spread }));
    });

const SEEDED = { seed: 8555, numRuns: 300 };

test('a healthy set-up never meets the budget, and never lapses', () => {
  // Up to eight changes, of which the last may go back to earlier names.
  const healthy = fc
    .tuple(fc.integer({ min: 0, max: 7 }), fc.option(fc.nat(7)))
    .map(([count, back]) => [...Array.from({ length: count }, (_, index) => index + 1), ...(back ? [back] : [])]);
  fc.assert(
    fc.property(schedules(0.6), edits(healthy), (schedule, edits) => {
      expect(simulate({ ...schedule, edits })).toMatchObject({ refusals: 0, lapses: 0 });
    }),
    SEEDED,
  );
});

test('whatever is done to the names, no limit outlasts a certificate', () => {
  let refusals = 0;
  fc.assert(
    fc.property(schedules(0.6), edits(fc.array(fc.nat(12), { maxLength: 29, size: 'max' })), (schedule, edits) => {
      const outcome = simulate({ ...schedule, edits });
      refusals += outcome.refusals;
      expect(outcome.lapses).toBe(0);
    }),
    SEEDED,
  );
  expect(refusals).toBeGreaterThan(100);
});

test('a job that is too rare is warned, and the interval that it is told to use is enough', () => {
  fc.assert(
    fc.property(between(HOUR, 30 * DAY), between(700, 3000), (lifetime, thousandths) => {
      const { lapses, warnings } = simulate({ lifetime, gap: (lifetime * thousandths) / 1000, edits: [] });
      expect(warnings).toBeGreaterThanOrEqual(lapses);
      const mended = simulate({ lifetime, gap: fittingInterval(lifetime), edits: [] });
      expect(mended).toMatchObject({ refusals: 0, lapses: 0, warnings: 0 });
    }),
    SEEDED,
  );
});

test.each([
  [90 * DAY, 6 * HOUR, 7 * DAY],
  [DAY, 10 * MINUTE, 5 * HOUR],
])('certificates of %i ms that are born due are not ordered on every run', (lifetime, gap, window) => {
  const { issued } = simulate({ lifetime, gap, edits: [], backdating: 0.8 });
  expect(mostWithin(window, issued)).toBeLessThanOrEqual(10);
});

test("a folder's spent limit ends when time makes its certificate due", () => {
  const folder = Array.from({ length: 10 }, (_, index) => ({ at: 0, until: 7 * DAY, names: `${index}` }));
  const order = { names: '9', deadlines: { dueAt: 80 * HOUR, lastTryAt: 150 * HOUR } };
  expect(excessOfOrder({ folder, names: [], account: [], validations: [] }, order, HOUR)?.until).toBe(80 * HOUR);
});

test('failed validations leave one last try before the certificate ends', () => {
  const failures = (last: number) => [0, 1, 2, last].map((at) => ({ at, until: at + HOUR }));
  const deadlines = { dueAt: 0, lastTryAt: 10 * MINUTE };
  const roomAt = (last: number) =>
    excessOfOrder(
      { folder: [], names: [], account: [], validations: [['a.test', failures(last)]] },
      { names: '', deadlines },
      MINUTE,
    )?.until;
  expect(roomAt(3)).toBe(10 * MINUTE);
  expect(roomAt(10 * MINUTE)).toBe(HOUR);
});
