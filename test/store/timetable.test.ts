import { expect, test } from 'vitest';
import { AcmeError } from '../../src/base/errors.ts';
import { DAY, HOUR } from '../../src/base/time.ts';
import { Timetable } from '../../src/renewal/scheduler/timetable.ts';

test("the failing deploy of other hosts' certificates is retried in time for the end of the one in service", () => {
  const [timetable, servedUntil] = [new Timetable(), 20 * HOUR];
  let now = 0;
  const run = (result) => {
    const results = [{ alias: 'a', renewed: false, renewAt: 60 * DAY, ...result }];
    return timetable.after(timetable.turnAt(now), { results, errors: [] }, now);
  };
  run({ notAfter: servedUntil });
  for (const notAfter of [90 * DAY, 91 * DAY]) {
    timetable.bringForward('a');
    expect(timetable.turnAt(now)).toMatchObject({ only: ['a'], restingDeploys: new Set() });
    for (let tries = 0; tries < 3; tries++) {
      const next = run({ notAfter, isDeployOwed: true, error: new AcmeError('hook-failed', 'no') });
      expect(next - now).toBeLessThanOrEqual((servedUntil - now) / 4 + 1);
      now = next;
    }
  }
});
