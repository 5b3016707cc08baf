import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { LETS_ENCRYPT } from '../../src/acme/presets.ts';
import { DAY, HOUR, MINUTE } from '../../src/base/time.ts';
import { backOffAfter } from '../../src/renewal/plan/hold.ts';
import { type PlanInput, plan } from '../../src/renewal/plan/plan.ts';
import { expectedGap, recordRun, safeSpan } from '../../src/renewal/plan/schedule.ts';
import { START, situation, sound, WANTED } from './situations.ts';

const live = sound(START, 90 * DAY);
const young = situation(live, START + DAY);
const wanting = (wanted: Partial<PlanInput['wanted']>, base = young) => ({ ...base, wanted: { ...WANTED, ...wanted } });

test.each([
  [90 * DAY, 60 * DAY, 'a third'],
  [45 * DAY, 30 * DAY, 'a third'],
  [10 * DAY, 5 * DAY, 'half'],
  [160 * HOUR, 80 * HOUR, 'half'],
])('a life of %i ms is due after %i', (lifetime, age, reason) => {
  const at = (now: number) => plan(situation(sound(START, lifetime), now));
  expect(at(START + age - 1)).toMatchObject({ action: 'keep', at: START + age });
  expect(at(START + age)).toMatchObject({ action: 'renew', reason: expect.stringContaining(reason) });
});

test('renew_days counts if it fits the lifetime, and is clamped with a warning if not', () => {
  expect(plan(wanting({ renewDays: 40 }))).toMatchObject({ at: START + 50 * DAY, warning: undefined });
  expect(plan(wanting({ renewDays: 32 }, situation(sound(START, 160 * HOUR), START)))).toMatchObject({
    action: 'keep',
    at: START + 80 * HOUR,
    warning: expect.stringContaining('renew_days is 32'),
  });
});

const staging = { ...live, facts: { ...live.facts, issuer: '(STAGING) Ersatz Edamame E1' } };

test.each<[string, PlanInput]>([
  ['no certificate', { ...young, live: 'missing' }],
  ['cannot be read', { ...young, live: 'unreadable' }],
  ['privkey.pem is missing', { ...young, live: { ...live, key: 'missing' } }],
  ['privkey.pem does not match', { ...young, live: { ...live, key: 'mismatched' } }],
  ['fullchain.pem does not match', { ...young, live: { ...live, chain: 'mismatched' } }],
  ['self-signed', { ...young, live: { ...live, facts: { ...live.facts, selfSigned: true } } }],
  ['+b.test -a.test', wanting({ names: ['b.test'] })],
  ['the CA changed', wanting({ ca: LETS_ENCRYPT })],
  ['staging', wanting({ ca: LETS_ENCRYPT }, situation(staging, START, { origin: { ca: LETS_ENCRYPT } }))],
  ['key type changed', wanting({ keyType: 'secp384r1' })],
  ['profile changed', wanting({ profile: 'shortlived' })],
  ['forced', { ...young, force: true }],
])('due at once: %s', (reason, given) => {
  expect(plan(given)).toMatchObject({ action: 'renew', reason: expect.stringContaining(reason) });
});

test('a certificate that is seen for the first time stays, whatever the settings prefer', () => {
  const adopted = { ...wanting({ keyType: 'secp384r1', profile: 'tlsserver' }), state: { version: 1 as const } };
  expect(plan(adopted).action).toBe('keep');
});

describe('for any lifetime, schedule, renew_days and window', () => {
  const span = (min: number, max: number) => fc.integer({ min, max });
  const situations = fc
    .record({
      lifetime: span(HOUR, 400 * DAY),
      percent: span(0, 110),
      gap: span(0, 100 * DAY),
      renewDays: fc.option(span(0, 500), { nil: undefined }),
      window: fc.option(fc.array(span(START - 400 * DAY, START + 800 * DAY), { minLength: 3, maxLength: 3 })),
    })
    .map(({ lifetime, percent, gap, renewDays, window }) => {
      const [start, chosen, end] = window?.toSorted((a, b) => a - b) ?? [];
      const known = {
        origin: { ca: WANTED.ca, suggestedAt: START },
        renewalInfo: { checkAfter: 0, window: window ? { start, chosen, end } : undefined },
      };
      const now = START + (lifetime * percent) / 100;
      return { lifetime, given: { ...wanting({ renewDays }, situation(sound(START, lifetime), now, known)), gap } };
    });
  const always = (check: (given: PlanInput, lifetime: number) => void) =>
    fc.assert(
      fc.property(situations, ({ given, lifetime }) => check(given, lifetime)),
      { seed: 9773, numRuns: 1000 },
    );

  test('it is due with a tenth of its life left at the latest', () => {
    always((given, lifetime) => {
      expect(plan({ ...given, now: START + 0.9 * lifetime + 1 }).action).toBe('renew');
    });
  });

  test('a new certificate rests for 36 hours or a quarter of its life', () => {
    always((given, lifetime) => {
      expect(plan(given).at).toBeGreaterThanOrEqual(START + Math.min(36 * HOUR, lifetime / 4) - 1);
    });
  });

  test('what is kept past its first week outlives the next run', () => {
    always((given, lifetime) => {
      const isAtRisk = given.now + safeSpan(given.gap) > START + lifetime && given.now >= START + 7 * DAY;
      if (isAtRisk) expect(plan(given).action).toBe('renew');
    });
  });

  test('it turns due exactly when it said it would, and planning changes nothing', () => {
    always((given) => {
      const copy = structuredClone(given);
      const { at } = plan({ ...given, now: START });
      expect(plan(given).action).toBe(given.now < at ? 'keep' : 'renew');
      expect(given).toEqual(copy);
    });
  });
});

describe('the schedule', () => {
  const gapAfter = (...days: number[]) => {
    const history = days.reduce((past, gap) => recordRun(past, (past.at(-1) ?? START) + gap * DAY), [START]);
    return expectedGap(history) / DAY;
  };
  const times = (count: number, ...days: number[]) => Array.from({ length: count }, () => days).flat();

  test.each([
    ['one run', [], 0],
    ['daily', times(3, 1), 1],
    ['on weekdays', times(4, 1, 1, 1, 1, 3), 3],
    ['weekly', times(3, 7), 7],
    ['twice a month', times(4, 14, 17), 17],
    ['by hand, then part of a month', [12], 31],
    ['monthly, cut up by runs by hand', [20, 11, 10, 20, 21, 10, 19], 31],
    ['monthly, then three weeks by hand', [30, 31, ...times(21, 1)], 31],
    ['monthly, then daily for good', [30, 31, ...times(70, 1)], 1],
    ['daily, a week after an outage', [...times(9, 1), 20, ...times(7, 1)], 1],
  ])('%s', (_, days, expected) => expect(gapAfter(...days)).toBe(expected));

  test('forgets runs that a wrong clock put in the future', () => {
    expect(recordRun([START, START + 900 * DAY], START + DAY)).toEqual([START, START + DAY]);
  });

  test('the back-off grows, but leaves more tries before the certificate ends', () => {
    expect([1, 2, 3, 4, 50].map((count) => backOffAfter(count) / MINUTE)).toEqual([1, 10, 100, 1380, 1380]);
    expect([30 * DAY, 12 * HOUR, HOUR].map((left) => backOffAfter(9, left) / HOUR)).toEqual([23, 3, 0.25]);
  });
});
