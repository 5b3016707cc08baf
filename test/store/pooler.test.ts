// Hosts behind a real PgBouncer, with Pebble as the CA.
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { NAME, preload } from '../support/fault-site.ts';
import {
  freePort,
  installed,
  PROJECT,
  start,
  startPebble,
  until,
  validFor,
  type Workspace,
  workspace,
} from '../support/index.ts';
import { hasPostgres, type Postgres, startPooler, startPostgres } from '../support/postgres.ts';
import { buildRelease } from './release.ts';

/** Holds a run, with its lease and an open challenge, until the file "hold" is gone. */
const HOLD = '[ "$1" = deploy_challenge ] && echo holding && while [ -e hold ]; do sleep 0.1; done; true';

/** Gets a certificate for each name in the file "names", and again whenever that changes. */
const APPLICATION = `import { readFileSync } from 'node:fs';
  import { createServer } from 'node:http';
  import { setTimeout as sleep } from 'node:timers/promises';
  import { CertificateManager } from ${JSON.stringify(join(PROJECT, 'dist/lib/index.js'))};
  const { port, ...settings } = JSON.parse(process.argv[2]);
  const manager = await CertificateManager.fromSettings(settings, { onDemand: { allow: () => true } });
  createServer((request, response) => manager.handleRequest(request, response, () => response.end())).listen(port, '127.0.0.1');
  await manager.start();
  console.log('started');
  for (let done = ''; ; await sleep(50)) {
    const names = readFileSync('names', 'utf8');
    if (names === done || names === '') continue;
    await Promise.all(names.split(' ').map((name) => manager.ensure(name)));
    console.log('has', (done = names));
  }`;

describe.skipIf(!hasPostgres() || !installed('pgbouncer', 'pebble'))('behind PgBouncer', () => {
  let postgres: Postgres;
  let release: string;

  beforeAll(async () => {
    [postgres, release] = await Promise.all([startPostgres(), buildRelease('17c6337')]);
  });

  describe.each(['session', 'transaction'] as const)('in %s mode', (mode) => {
    async function fleet() {
      const [pebble, pooler, database] = await Promise.all([
        startPebble(),
        startPooler(postgres, mode),
        postgres.create(),
      ]);
      const settings = {
        ...pebble.settings,
        // http-01 needs none of these, and the last release does not know them all.
        dns: undefined,
        ...database.config,
        store: pooler.through(database.url),
        accept_terms: true,
      };
      const count = (event: string) => pebble.output().split(event).length - 1;
      /** The first has Pebble's port, and holds its order until it is released. */
      const host = async (isFirst = false) => {
        const home = workspace({ 'domains.txt': NAME, ...(isFirst && { hold: '' }) });
        const listen = `127.0.0.1:${isFirst ? pebble.httpPort : await freePort()}`;
        return home.config(settings, { listen, hook: home.tracingHook(HOLD).path, account_key_algo: 'prime256v1' });
      };
      const application = async (index: number) => {
        const home = workspace({ 'app.mjs': APPLICATION, names: '' });
        const store = `${settings.store}?application_name=app${index}`;
        const own = {
          store,
          base_dir: home.folder,
          account_key_algo: 'prime256v1',
          port: index === 0 ? pebble.httpPort : await freePort(),
        };
        const child = start(process.execPath, ['app.mjs', JSON.stringify({ ...settings, ...own })], {
          cwd: home.folder,
        });
        await child.waitFor('started');
        return (...names: string[]) => {
          home.write({ names: names.join(' ') });
          return child.waitFor(`has ${names.join(' ')}`, 100_000);
        };
      };
      return {
        pebble,
        pooler,
        database,
        host,
        application,
        orders: () => count('Added order'),
        issued: () => count('Issued certificate'),
      };
    }

    const renew = (home: Workspace, version: string, env = {}) =>
      version === 'this'
        ? home.start(['renew'], { env })
        : start(process.execPath, [release, 'renew'], { cwd: home.folder, env: { HOME: home.folder } });

    test.each([
      ['this', 'this'],
      ['this', 'the last'],
      ['the last', 'this'],
    ])(
      'a host of %s release keeps its lease from one of %s, when every connection is replaced',
      async (first, second) => {
        const { pebble, pooler, database, host, orders } = await fleet();
        const [working, waiting] = [await host(true), await host()];
        const work = renew(working, first);
        await work.waitFor('holding');
        await pooler.command(`KILL ${database.name}`);
        await pooler.command(`RESUME ${database.name}`);
        const wait = renew(waiting, second);
        await wait.waitFor('another host');
        rmSync(working.path('hold'));
        expect(await work.exited).toMatchObject({ code: 0 });
        expect(await wait.exited).toMatchObject({ code: 0 });
        expect(orders()).toBe(1);
        expect(await waiting.serial(NAME)).toBe(await working.serial(NAME));
        expect(await waiting.judge(NAME, pebble.rootFile)).toEqual(validFor(NAME));
      },
    );

    // The mode does not matter here, so each tries one direction.
    test.each([mode === 'session' ? ['fast', 0, 90_000] : ['slow', -90_000, 0]])(
      "a clock that is 90 seconds %s costs nobody's open challenge",
      async (_, ...shifts) => {
        const { database, host } = await fleet();
        const [first, second] = shifts.map((shift) => ({
          NODE_OPTIONS: preload('shift-clock.cjs'),
          CLOCK_SHIFT: `${shift}`,
        }));
        const open = () => database.query("SELECT key FROM acme_notes WHERE key LIKE 'cleanup %'");
        await renew(await host(true), 'this', first).waitFor('holding');
        // As if it were another machine's, whose process cannot be seen.
        await database.query(
          `UPDATE acme_notes SET value = regexp_replace(value, '"host":"[^"]*"', '"host":"elsewhere"')`,
        );
        const before = await open();
        expect(before).toHaveLength(1);
        const other = (await host()).write({ 'domains.txt': 'b.test' });
        expect(await renew(other, 'this', second).exited).toMatchObject({ code: 0 });
        expect(await open()).toEqual(before);
      },
    );

    test('four managers get eight new names each on four connections each, and carry on when the database comes back empty', async () => {
      const { pooler, database, application, issued } = await fleet();
      const managers = await Promise.all([0, 1, 2, 3].map(application));
      const namesOf = (index: number) => Array.from({ length: 8 }, (_, name) => `n${name}.m${index}.test`);
      let [most, isDone] = [0, false];
      const ensuring = Promise.all(managers.map((ensure, index) => ensure(...namesOf(index)))).finally(() => {
        isDone = true;
      });
      const counting = async () => {
        const names = (await pooler.command('SHOW CLIENTS')).map((client) => client.application_name);
        most = Math.max(most, ...managers.map((_, index) => names.filter((name) => name === `app${index}`).length));
        return isDone;
      };
      await Promise.all([ensuring, until(counting, { timeout: 100_000 })]);
      expect(issued()).toBe(32);
      expect(most).toBeGreaterThan(1);
      expect(most).toBeLessThanOrEqual(4);

      await database.query('DROP SCHEMA public CASCADE; CREATE SCHEMA public');
      await managers[1]('new.test');
      await until(
        async () =>
          (
            await database.query(
              'SELECT FROM acme_certificates JOIN acme_agenda ON alias = name WHERE serial IS NOT NULL',
            )
          ).length === 33,
      );
      await managers[0](...namesOf(3));
      expect(issued()).toBe(33);
    }, 240_000);
  });
});
