// Configs with different CAs on one database. Only the configured CA's certificate replaces what a host has.
import { beforeAll, describe, expect, test } from 'vitest';
import { NAME, Site, startCa } from '../support/fault-site.ts';
import { validFor } from '../support/index.ts';
import { hasPostgres, type Postgres, startPostgres } from '../support/postgres.ts';

const REFUSED = { times: Infinity, problem: { type: 'rejectedIdentifier' } };

describe.skipIf(!hasPostgres())('a database that two CAs share', () => {
  let postgres: Postgres;

  beforeAll(async () => {
    postgres = await startPostgres();
  });

  async function setUp() {
    const [production, staging, database] = await Promise.all([startCa(), startCa(), postgres.create()]);
    const host = (ca = production, settings = {}) =>
      new Site(ca, { ...database.config, reload: 'printf x >>reloads', ...settings });
    return { production, staging, host };
  }

  test('production keeps its certificate when its order is refused, and a new host takes none from staging', async () => {
    const { production, staging, host } = await setUp();
    const real = host();
    await real.renewed();
    await host(staging).renewed();
    const mend = production.inject('newOrder', REFUSED);
    expect(await real.renew()).toMatchObject({ code: 0, stderr: expect.stringContaining('from another CA') });
    expect((await real.renew('--force')).code).toBe(1);
    expect(await real.verdict()).toEqual(validFor(NAME));
    expect(real.read('reloads')).toBe('x');

    const fresh = host();
    expect((await fresh.renew()).code).toBe(1);
    expect(fresh.exists(`certs/${NAME}/fullchain.pem`)).toBe(false);

    mend();
    await fresh.renewed('--force');
    expect(await real.renew()).toMatchObject({ code: 0, stderr: '' });
    expect(real.liveIndex()).toBe(1);
    expect(production.certificates).toHaveLength(2);
  });

  test('hosts that change their CA one by one cost one certificate', async () => {
    const { production, staging: next, host } = await setUp();
    const [first, second] = [host(), host()];
    await first.renewed();
    await second.renewed();
    await first.set({ ca: next.directoryUrl }).renewed();
    await second.renewed();
    await second.set({ ca: next.directoryUrl }).renewed();
    expect(second.read(`certs/${NAME}/fullchain.pem`)).toBe(next.certificates[0].fullchain);
    expect(production.certificates).toHaveLength(1);
    expect(next.certificates).toHaveLength(1);
  });

  test("a fallback's certificate reaches the other hosts", async () => {
    const { production, staging: fallback, host } = await setUp();
    production.inject('newOrder', { times: Infinity, problem: { type: 'rateLimited', retryAfter: 3600 } });
    await host(production, { fallback_ca: fallback.directoryUrl }).renewed();
    const other = host();
    await other.renewed();
    expect(other.read(`certs/${NAME}/fullchain.pem`)).toBe(fallback.certificates[0].fullchain);
  });
});
