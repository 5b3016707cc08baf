// Hosts on one PostgreSQL share the work, and each writes only what it needs.
import { readdirSync, statSync } from 'node:fs';
import { beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { DAY, HOUR } from '../../src/base/time.ts';
import { setUp } from '../library/application.ts';
import { NAME, Site, startCa } from '../support/fault-site.ts';
import { until, workspace } from '../support/index.ts';
import { hasPostgres, type Postgres, startPostgres } from '../support/postgres.ts';

describe.skipIf(!hasPostgres())('hosts with one store', () => {
  let postgres: Postgres;
  beforeAll(async () => {
    postgres = await startPostgres();
  });

  async function fleet() {
    const [ca, database] = await Promise.all([startCa(), postgres.create()]);
    return { ca, database, host: () => new Site(ca, { ...database.config, account_key_algo: 'prime256v1' }) };
  }

  test('pass over a certificate that another is ordering, and come back to deploy it', async () => {
    const { ca, host } = await fleet();
    const [first, second] = [host(), host()];
    const waiting = '[ "$1 $2" = "deploy_challenge a.test" ] && until [ -e go ]; do sleep 0.1; done\nexit 0';
    const hooks = [first.tracingHook(waiting), second.tracingHook()];
    for (const [index, site] of [first, second].entries())
      site.set({ hook: hooks[index].path }).write({ 'domains.txt': 'a.test\nb.test\n' });
    const runs = [first.renew()];
    await until(() => ca.orders.length === 1);
    runs.push(second.renew());
    await until(() => hooks[1].calls('deploy_cert').length === 1);
    first.write({ go: '' });
    expect(await Promise.all(runs)).toMatchObject([{ code: 0 }, { code: 0 }]);
    expect(hooks[1].calls('deploy_cert').map(([, name]) => name)).toEqual(['b.test', 'a.test']);
    expect(ca.orders).toHaveLength(2);
  });

  test('a host stops lagging once it has missed its runs, or another has taken over its folders', async () => {
    const { database, host } = await fleet();
    const [first, second] = [host(), host()];
    const lagging = async () => (await first.acme(['status'])).stdout.includes('Lagging');
    await second.renewed();
    await first.renewed('--force');
    expect(await lagging()).toBe(true);
    await database.query("UPDATE acme_hosts SET seen_at = now() - interval '3 days'");
    expect(await lagging()).toBe(false);

    // A monthly job is not gone after three days.
    await second.pass(20 * DAY).renewed();
    first.shift = second.shift;
    await first.renewed('--force');
    await database.query("UPDATE acme_hosts SET seen_at = now() - interval '3 days'");
    expect(await lagging()).toBe(true);

    // As if a container with another name had had this volume.
    const [{ host: name }] = await database.query(`SELECT host FROM acme_hosts WHERE host LIKE '%${second.folder}%'`);
    await database.query(`INSERT INTO acme_hosts VALUES ('old', now())`);
    await database.query(`UPDATE acme_copies SET host = 'old' WHERE host = '${name}'`);
    second.write({ 'certs/.notes': second.read('certs/.notes').replace(JSON.stringify(name), '"old"') });
    await second.renewed();
    expect(await lagging()).toBe(false);
  });

  test('a daemon that has been stopped does not lag', async () => {
    const { host } = await fleet();
    const [first, second] = [host(), host()];
    const daemon = second.start(['daemon']);
    await daemon.waitFor(`${NAME}: issued`);
    await daemon.waitFor('sleeping until');
    await daemon.stop();
    await first.renewed('--force');
    expect((await first.acme(['status'])).stdout).not.toContain('Lagging');
  });

  test('a check of an on-demand name that renews nothing writes no file, on any host', async () => {
    const [{ ca, open }, database] = await Promise.all([setUp(), postgres.create()]);
    const snapshot = ({ folder }) =>
      readdirSync(folder, { recursive: true }).map((file) => `${file} ${statSync(`${folder}/${file}`).ctimeMs}`);
    const nextCheck = async () => (await database.query('SELECT at FROM acme_agenda'))[0].at;
    const asked = () => ca.requests.filter(({ endpoint }) => endpoint === 'renewalInfo').length;
    onTestFinished(() => void vi.useRealTimers());

    for (const home of [workspace(), workspace()]) {
      const { run, manager, failures } = await open(
        { ...database.config, base_dir: home.folder },
        { onDemand: { allow: () => true } },
      );
      await run();
      await manager.ensure('a.test');
      await manager.stop();
      await run();
      const [files, requests] = [snapshot(home), asked()];
      // If the clock's jump made it due as well, a second claim could overwrite the time that the check has set.
      await database.query(`UPDATE acme_agenda SET at = ${Date.now() + DAY}`);
      vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + 7 * HOUR, shouldAdvanceTime: true });
      // This wakes the manager, whose timers keep real time.
      await database.query('UPDATE acme_agenda SET at = 0');
      await manager.ensure('a.test');
      await until(async () => (await nextCheck()) > Date.now() + HOUR);
      expect(asked()).toBe(requests + 1);
      expect((await database.query('SELECT state FROM acme_certificates'))[0].state).toContain(`${await nextCheck()}`);
      expect(snapshot(home)).toEqual(files);
      expect(failures).toEqual([]);
      await manager.stop();
    }
    expect(ca.orders).toHaveLength(1);
  });
});
