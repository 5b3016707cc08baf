// The two things that keep a client from being locked out: the holds after a failure, and the order budget.
import { describe, expect, test } from 'vitest';
import { Logger } from '../../src/base/context.ts';
import { DAY, HOUR, MINUTE } from '../../src/base/time.ts';
import { Budget } from '../../src/renewal/issue/budget.ts';
import { backOff, failureAfter, heldUntil } from '../../src/renewal/plan/hold.ts';
import { plan } from '../../src/renewal/plan/plan.ts';
import { memoryNotes } from '../../src/store/memory-notes.ts';
import { START, situation, sound, WANTED } from './situations.ts';

const live = sound(START, 90 * DAY);
const fingerprints = { settings: 'settings', order: 'order' };

describe('a hold', () => {
  const hold = backOff(undefined, { scope: 'mine', reason: 'no', at: START });

  test('holds its own scope alone', () => {
    expect(heldUntil(hold, 'mine', START)).toBe(START + MINUTE);
    expect(heldUntil(hold, 'another', START)).toBe(0);
  });

  test('that a wrong clock set in the future holds nothing', () => {
    expect(heldUntil(hold, 'mine', START - DAY)).toBe(0);
  });

  const now = START + 70 * DAY;
  function afterFailure(failure: object, at = now) {
    const due = situation(live, at);
    const state = { ...due.state, inspection: live };
    const failed = failureAfter(state, { at, message: 'no', isCostly: true, fingerprints, ...failure });
    return { ...due, fingerprints, state: { ...state, failure: failed } };
  }

  test('of our own is lifted by --force, or by changed settings', () => {
    expect(plan(afterFailure({}))).toMatchObject({ action: 'wait', at: now + MINUTE });
    expect(plan({ ...afterFailure({}), force: true }).action).toBe('renew');
    expect(plan({ ...afterFailure({}), fingerprints: { ...fingerprints, settings: 'mended' } }).action).toBe('renew');
  });

  test('of our own ends while the certificate is still valid', () => {
    const lastDay = START + 89 * DAY;
    expect(plan(afterFailure({ notBefore: lastDay + 7 * DAY }, lastDay)).at).toBe(lastDay + 12 * HOUR);
  });

  test("of the CA's is lifted by neither --force nor a later failure", () => {
    const held = afterFailure({ retryAfter: now + DAY });
    expect(plan({ ...held, force: true })).toMatchObject({ action: 'wait', at: now + DAY });
    const later = failureAfter(held.state, { at: now + HOUR, message: 'no', isCostly: false, fingerprints });
    expect(later.retryAfter?.until).toBe(now + DAY);
  });
});

test('a name that was taken away makes a certificate due', () => {
  const wider = { ...live, facts: { ...live.facts, names: [...WANTED.names, 'b.test'] } };
  expect(plan(situation(wider, START + DAY))).toMatchObject({ action: 'renew', reason: 'the names changed (-b.test)' });
});

describe('the budget', () => {
  function setUp() {
    const [notes, clock] = [memoryNotes(), { time: START, now: () => clock.time, sleep: async () => {} }];
    const context = { clock, log: new Logger().masking(['hunter22']) };
    const budget = (options = {}) =>
      new Budget(notes, { directoryUrl: WANTED.ca, account: 'me', alias: 'a', ...options }, context);
    const refusal = (names: string[], options = {}, deadlines?) =>
      budget(options)
        .check({ names, deadlines }, false)
        .then(
          () => undefined,
          ({ message }) => message,
        );
    /** Each in a folder of its own, so that only the limit on one set of names applies. */
    async function issue(count: number, names: string[], order = (index: number) => `order ${index}`) {
      for (let index = 0; index < count; index++)
        await budget({ alias: `folder ${index}` }).countCertificate(order(index), names, undefined);
    }
    async function fail(count: number, reason = 'no') {
      for (let index = 0; index < count; index++) await budget().countFailedValidation('a.test', reason);
    }
    return { clock, refusal, issue, fail };
  }

  test('allows one set of names five certificates a week, in whatever order they are written', async () => {
    const { clock, refusal, issue } = setUp();
    await issue(4, ['a.test', 'b.test']);
    expect(await refusal(['b.test', 'a.test'])).toBeUndefined();
    await issue(5, ['a.test', 'b.test']);
    expect(await refusal(['b.test', 'a.test'])).toContain('5 certificates in a week');
    clock.time += 7 * DAY;
    expect(await refusal(['b.test', 'a.test'])).toBeUndefined();
  });

  test('counts one order once, however often it is finished', async () => {
    const { refusal, issue } = setUp();
    await issue(5, ['a.test'], () => 'the same order');
    expect(await refusal(['a.test'])).toBeUndefined();
  });

  test('allows a name and its wildcard four failed validations an hour, at each CA', async () => {
    const { refusal, fail } = setUp();
    await fail(3);
    expect(await refusal(['a.test'])).toBeUndefined();
    await fail(1);
    expect(await refusal(['*.a.test'])).toContain('failed validation 4 times');
    expect(await refusal(['a.test'], { directoryUrl: 'https://other.test' })).toBeUndefined();
    expect(await refusal(['a.test'], { isStaging: true })).toBeUndefined();
  });

  test('gives a certificate that is about to expire one last try, and no more', async () => {
    const { clock, refusal, fail } = setUp();
    const deadlines = { dueAt: START, lastTryAt: START + MINUTE };
    await fail(4);
    clock.time += MINUTE;
    expect(await refusal(['a.test'], {}, deadlines)).toBeUndefined();
    await fail(1);
    expect(await refusal(['a.test'], {}, deadlines)).toContain('failed validation 5 times');
  });

  test('forgets what a wrong clock counted in the future', async () => {
    const { clock, refusal, fail } = setUp();
    await fail(4);
    clock.time -= DAY;
    expect(await refusal(['a.test'])).toBeUndefined();
  });

  test('stores the reason for a failed validation without its secrets', async () => {
    const { refusal, fail } = setUp();
    await fail(4, 'bad token hunter22');
    expect(await refusal(['a.test'])).toContain('bad token [secret]');
  });
});
