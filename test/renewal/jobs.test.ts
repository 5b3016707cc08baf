import { expect, test } from 'vitest';
import { DAY } from '../../src/base/time.ts';
import { RunLog } from '../../src/store/runs.ts';
import { site } from '../support/fault-site.ts';
import { startService, workspace } from '../support/index.ts';

test("other calls cannot push out a job's history, and those that have stopped are forgotten", async () => {
  const log = new RunLog(workspace().folder);
  const run = (name: string, ...days: number[]) =>
    log.saveJob(name, { times: days.map((day) => day * DAY), lastRun: days.at(-1) * DAY });
  await run('monthly', 0, 31);
  await run('new and monthly', 31);
  for (let index = 0; index < 40; index++) await run(`once ${index}`, 32);
  await run('by hand', 61);
  expect(log.jobs().monthly.times).toEqual([0, 31 * DAY]);
  expect(log.jobs()['new and monthly'].times).toEqual([31 * DAY]);
  await run('by hand', 120);
  expect(Object.keys(log.jobs())).toEqual(['monthly', 'by hand']);
});

test('a job with --only alerts when its config breaks, is mended, and breaks again', async () => {
  const inbox = await startService(() => ({}));
  const user = (await site({ notify_url: inbox.url })).write({ 'domains.txt': 'a.test\nbücher.test\n' });
  for (const list of ['absent.txt', 'domains.txt', 'absent.txt']) {
    await user.set({ domains_txt: list }).renew('--only', 'A.test,bücher.test');
  }
  expect(inbox.requests.map(({ body }) => JSON.parse(body).event)).toEqual(['failure', 'recovery', 'failure']);
});
