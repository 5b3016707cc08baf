// Commit 17c6337 and today's command take turns on one database. Each obeys the holds that the other has stored.
import { beforeAll, describe, expect, test } from 'vitest';
import { buildRelease } from '../store/release.ts';
import { Site, startCa } from '../support/fault-site.ts';
import { hasPostgres, type Postgres, startPostgres } from '../support/postgres.ts';

describe.skipIf(!hasPostgres()).each(['old then new', 'new then old'])('%s', (order) => {
  let postgres: Postgres;
  let release: string;

  beforeAll(async () => {
    [postgres, release] = await Promise.all([startPostgres(), buildRelease('17c6337')]);
  });

  async function setUp() {
    const [ca, database] = await Promise.all([startCa(), postgres.create()]);
    const old = (site: Site, ...args: string[]) => site.run(process.execPath, [release, 'renew', ...args]);
    const current = (site: Site, ...args: string[]) => site.acme(['renew', ...args]);
    const [first, second] = order === 'old then new' ? [old, current] : [current, old];
    return { ca, first, second, host: () => new Site(ca, database.config) };
  }

  // If this fails after a setting was added, see `fingerprintsOf` in src/renewal/planner.ts.
  test('our back-off, with the same settings', async () => {
    const { ca, first, second, host } = await setUp();
    const site = host();
    ca.inject('validation', { times: 3, problem: { type: 'incorrectResponse' } });
    // The third failure holds for 100 minutes, however slow this machine is.
    for (let run = 0; run < 3; run++) await first(site, '--force');
    expect((await second(site)).stderr).toContain('an earlier attempt failed');
    expect(ca.orders).toHaveLength(3);
  });

  test.each([
    ['for these names', { type: 'rateLimited' }, 'a.test'],
    ['for the whole CA', { type: 'serverInternal', status: 503 }, 'b.test'],
  ])('a Retry-After %s, on another host', async (_, problem, name) => {
    const { ca, first, second, host } = await setUp();
    ca.inject('newOrder', { problem: { ...problem, retryAfter: 3600 } });
    await first(host());
    const other = host().write({ 'domains.txt': name });
    expect((await second(other, '--force')).code).toBe(1);
    expect(other.requests('newOrder')).toHaveLength(1);
  });

  test('a spent budget, on another host', async () => {
    const { ca, first, second, host } = await setUp();
    ca.inject('validation', { times: 4, problem: { type: 'incorrectResponse' } });
    const site = host();
    for (let run = 0; run < 4; run++) await first(site, '--force');
    expect((await second(host())).stderr).toContain('has failed validation 4 times');
  });

  test('an unfinished order costs no second certificate', async () => {
    const { ca, first, second, host } = await setUp();
    ca.inject('certificate', { problem: { type: 'unauthorized' } });
    expect((await first(host())).code).toBe(1);
    expect((await second(host())).code).toBe(0);
    expect(ca.certificates).toHaveLength(1);
  });
});
