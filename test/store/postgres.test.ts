// What only the store of many hosts has to do, against a real PostgreSQL.
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { beforeAll, describe, expect, test } from 'vitest';
import { DAY } from '../../src/base/time.ts';
import { readKey } from '../../src/pki/keys.ts';
import { signCertificate } from '../../src/pki/sign.ts';
import { deployBegan, inspected } from '../../src/store/transitions.ts';
import { NAME, newKey } from '../support/fault-site.ts';
import { cleanUpLater, freePort, until, workspace } from '../support/index.ts';
import { hasPostgres, PASSWORD, type Postgres, STORE_KEY, startPostgres } from '../support/postgres.ts';
import {
  context,
  FOLDER,
  gate,
  issue,
  newSet,
  ORIGIN,
  PEMS,
  serialOf,
  storeIn,
  THEN,
  withLive,
  withOrder,
} from './driver.ts';
import { pemsIn, served } from './snapshots.ts';

const VALIDITY = { notBefore: Date.now() - DAY, notAfter: Date.now() + DAY };

function authority(commonName: string) {
  const issuer = { key: readKey(newKey()), subject: { commonName } };
  return { issuer, root: signCertificate({ ...issuer, ...VALIDITY }) };
}

describe.skipIf(!hasPostgres())('PostgreSQL', () => {
  const ours = authority('Ours');
  let postgres: Postgres;

  beforeAll(async () => {
    const key = newKey();
    const template = { key: readKey(key), subject: { commonName: 'db' }, names: ['127.0.0.1'], ...VALIDITY };
    postgres = await startPostgres({ key, certificate: signCertificate(template, ours.issuer) });
  });

  async function fleet() {
    const database = await postgres.create();
    const host = (home = workspace()) => {
      const store = storeIn(home.folder, database.settings);
      /** As a run begins: it opens the certificate, looks at its files, and saves what it has seen. */
      const open = async (alias = NAME) => {
        const stored = await store.open(alias, {}, context, ORIGIN.ca);
        stored.apply(inspected(await stored.folder.inspect(stored.state.inspection), ORIGIN));
        await stored.save();
        return stored;
      };
      return { home, store, open, live: () => served(home.path(FOLDER), PEMS) };
    };
    return { ...database, host };
  }

  const filesOf = (set: ReturnType<typeof newSet>) => PEMS.map((name) => set[name]);

  async function treeWith(set: ReturnType<typeof newSet>) {
    const home = workspace();
    await issue(await storeIn(home.folder).open(NAME, {}, context), set, THEN);
    return home;
  }

  test('no private key is in the database in the clear, and another store_key opens nothing', async () => {
    const { host, query, settings } = await fleet();
    const [{ store, open }, key] = [host(), newKey()];
    await store.withAccount({ directoryUrl: ORIGIN.ca }, context, (account) => account.save({ key }));
    const stored = await open();
    await issue(stored, newSet(key));
    await stored.saveRolloverKey(key);
    await stored.lease(context, async (lease) =>
      stored.apply(withOrder(await lease.draft({ 'privkey.pem': key }, THEN))),
    );
    const dump = JSON.stringify([await query('TABLE acme_certificates'), await query('TABLE acme_accounts')]);
    const blobs = dump.match(/[\w+/]{200,}/g) ?? [];
    expect(blobs).toHaveLength(4);
    expect(dump + blobs.map((blob) => Buffer.from(blob, 'base64')).join()).not.toContain('PRIVATE KEY');

    const home = workspace();
    const stranger = storeIn(home.folder, { ...settings, storeKey: 'cd'.repeat(32) });
    await expect(stranger.open(NAME, {}, context)).rejects.toThrow('store_key is not the key');
    await query(
      "INSERT INTO acme_certificates (name, serial, stamp, sealed_set) SELECT 'b', serial, stamp, sealed_set FROM acme_certificates",
    );
    await expect(store.readLive('b')).rejects.toThrow('the certificate b in the database is damaged');
    expect(home.list()).toEqual([]);
  });

  test('tables of a later version are left alone', async () => {
    const { host, query } = await fleet();
    await host().open();
    await query('UPDATE acme_schema SET version = version + 1');
    await expect(host().open()).rejects.toThrow('a later version of acme');
  });

  test('TLS is verified as the URL says, and no error gives the URL away', async () => {
    const { url } = await postgres.create();
    const home = workspace({ ours: ours.root, other: authority('Other').root });
    const byName = url.replace('127.0.0.1', 'localhost');
    const outcome = (store: string) =>
      storeIn(home.folder, { store: store.replace('rootcert=', `rootcert=${home.folder}/`), storeKey: STORE_KEY })
        .readLive(NAME)
        .then(
          () => 'connected',
          ({ message, hint }) => `${message} ${hint}`,
        );
    for (const [store, expected] of [
      [url, /^connected$/],
      [`${url}?sslmode=disable`, /^connected$/],
      [`${url}?sslmode=require`, /^connected$/],
      [`${url}?sslmode=require&sslrootcert=other`, /unable to verify/],
      [`${url}?sslmode=verify-full`, /unable to verify/],
      [`${url}?ssl=true`, /unable to verify/],
      [`${url}?sslmode=verify-full&sslrootcert=ours`, /^connected$/],
      [`${byName}?sslmode=verify-full&sslrootcert=ours`, /does not match/],
      [`${byName}?sslmode=verify-ca&sslrootcert=ours`, /^connected$/],
      [`${url}?sslmode=verify-ca`, /needs sslrootcert/],
      [`${url}?sslmode=verify_full`, /sslmode is unknown/],
      [`${url}?sslmode=verify-full&sslrootcert=absent`, /cannot read its sslrootcert/],
      [`${url}?ssl_mode=verify-full`, /"ssl_mode" is not supported.*"sslmode"/],
      [`${url}?channel_binding=require`, /does not bind the channel/],
      [`${url}?channel_binding=prefer`, /^connected$/],
      [
        `${byName.replace('localhost', 'db.test')}?hostaddr=127.0.0.1&sslmode=verify-full&sslrootcert=ours`,
        /db.test.* is not/,
      ],
      [url.replace('@', `@127.0.0.1:${await freePort()},`), /^connected$/],
      [url.replace(PASSWORD, `${PASSWORD}x`), /password authentication failed/],
      [url.replace(PASSWORD, `${PASSWORD}/x`), /not a valid URL/],
    ] as const) {
      const text = await outcome(store);
      expect(text, store).toMatch(expected);
      expect(text).not.toContain(PASSWORD);
    }
  });

  test('channel_binding=require connects only where the server proves the TLS channel', async () => {
    const { url, query } = await postgres.create();
    const [{ file }] = await query("SELECT current_setting('hba_file') AS file");
    const before = readFileSync(file, 'utf8');
    const useRules = (rules: string) => {
      writeFileSync(file, rules);
      return query('SELECT pg_reload_conf()');
    };
    await query('CREATE ROLE bound LOGIN SUPERUSER PASSWORD $$a+b@c#d$$; CREATE ROLE trusted LOGIN SUPERUSER');
    await useRules(`host all bound 127.0.0.1/32 scram-sha-256\nhost all trusted 127.0.0.1/32 trust\n${before}`);
    cleanUpLater(() => useRules(before));
    const connect = (credentials: string, more = '') => {
      const store = `${url.replace(`acme:${PASSWORD}`, credentials)}?channel_binding=require${more}`;
      return storeIn(workspace().folder, { store, storeKey: STORE_KEY }).lagging();
    };
    expect(await until(() => connect('bound:a+b@c#d'))).toEqual([]);
    expect(await connect('bound', '&password=a+b@c#d')).toEqual([]);
    await expect(connect('bound:a+b@c#d', '&sslmode=disable')).rejects.toThrow('does not bind the channel');
    await expect(connect('trusted')).rejects.toThrow('does not bind the channel');
  });

  test('of several servers a read-only one is passed over, also when it turns so while in use', async () => {
    const other = await startPostgres();
    const { url, name, query } = await postgres.create();
    await other.query(`CREATE DATABASE ${name}`);
    const both = url.replace(`:${postgres.port}`, `:${other.port},127.0.0.1:${postgres.port}`);
    const { notes } = storeIn(workspace().folder, { store: both, storeKey: STORE_KEY });
    await notes.update('first', () => ({ value: 1, expires: Infinity }));
    await other.query(`ALTER DATABASE ${name} SET default_transaction_read_only = on`);
    await other.query(`SELECT pg_terminate_backend(pid, 30000) FROM pg_stat_activity WHERE datname = '${name}'`);
    await notes.update('second', () => ({ value: 2, expires: Infinity }));
    expect(await query('SELECT key FROM acme_notes')).toEqual([{ key: 'second' }]);
  });

  test.each([
    ['all its tables', 'DROP SCHEMA public CASCADE; CREATE SCHEMA public'],
    ['one table', 'DROP TABLE acme_certificates'],
    ['the rows of one table', 'TRUNCATE acme_certificates'],
    ['its latest writes', "DELETE FROM acme_certificates; UPDATE acme_notes SET value = '0'"],
  ])('a watching host uploads again when the database has lost %s', async (_, loss) => {
    const { host, query } = await fleet();
    const [{ store, open }, listed, onDemand, stop] = [host(), newSet(), newSet(), new AbortController()];
    cleanUpLater(() => stop.abort());
    await store.withAccount({ directoryUrl: ORIGIN.ca }, context, (account) => account.save({ key: newKey() }));
    await store.lock(context, async () => issue(await open(), listed));
    await issue(await open('b.test'), onDemand);
    await store.agenda.set('b.test', Date.now() + DAY);
    await store.watch(() => {}, { ...context, signal: stop.signal });
    await query(loss);
    const other = host().store;
    expect((await until(() => other.readLive(NAME))).key).toBe(listed['privkey.pem']);
    expect((await until(() => other.readLive('b.test'))).key).toBe(onDemand['privkey.pem']);
    expect(await other.agenda.get('b.test')).toBeGreaterThan(Date.now());
    expect(await query('SELECT FROM acme_accounts WHERE sealed_files IS NOT NULL')).toHaveLength(1);
  });

  test('the heartbeat keeps a lease that would have run out', async () => {
    const { host, query, passLeaseTime } = await fleet();
    const [holding, other] = [await host().open(), await host().open()];
    const attempt = () =>
      other.lease(
        context,
        async () => 'had',
        () => 'busy',
      );
    await holding.lease(context, async () => {
      await passLeaseTime(60);
      const [{ at }] = await query('SELECT leased_at AS at FROM acme_certificates');
      await until(async () => (await query('SELECT leased_at AS at FROM acme_certificates'))[0].at > at);
      expect(await attempt()).toBe('busy');
    });
  });

  test('a host that was paused past its lease is refused every write', async () => {
    const { host, query } = await fleet();
    const [paused, other] = [host(), host()];
    const [late, set, stored] = [newSet(), newSet(), await paused.open()];
    await stored.lease(context, async (lease) => {
      const timestamp = await lease.draft(late, THEN);
      await lease.stage(timestamp, {});
      await query("UPDATE acme_certificates SET leased_at = now() - interval '3 hours'");
      await issue(await other.open(), set, THEN);
      for (const write of [
        () => lease.publish(timestamp, withLive(late)),
        lease.confirm,
        () => lease.draft(late, THEN),
      ]) {
        await expect(write()).rejects.toMatchObject({ code: 'locked' });
      }
      stored.apply(withOrder(timestamp));
    });
    await stored.save();
    expect(paused.home.exists(`${FOLDER}/cert.pem`)).toBe(false);
    // Both sets have one timestamp, and the late one's key is not overwritten.
    expect([(await paused.open()).state.order, paused.live()]).toEqual([undefined, filesOf(set)]);
    expect(pemsIn(paused.home.folder)).toContain(late['privkey.pem']);
  });

  test('a tree is uploaded with its order in flight, its account and its rollover key', async () => {
    const [set, draftKey, rollKey, accountKey] = [newSet(), newKey(), newKey(), newKey()];
    const home = await treeWith(set);
    const alone = storeIn(home.folder);
    await alone.withAccount({ directoryUrl: ORIGIN.ca, name: 'x' }, context, (account) =>
      account.save({ key: accountKey }),
    );
    const before = await alone.open(NAME, {}, context);
    await before.saveRolloverKey(rollKey);
    await before.lease(context, async (lease) => {
      before.apply(withOrder(await lease.draft({ 'privkey.pem': draftKey }, THEN)));
    });

    const { host } = await fleet();
    await host(home).open();
    const empty = host();
    const stored = await empty.open();
    expect([empty.live(), stored.state.live?.deployOwed]).toEqual([filesOf(set), 1e9]);
    expect(await stored.lease(context, (lease) => lease.readDraft(stored.state.order?.timestamp ?? 0))).toEqual({
      key: draftKey,
    });
    expect(pemsIn(empty.home.folder)).toEqual(expect.arrayContaining([rollKey, accountKey]));
  });

  test('of two trees the later certificate wins, a placeholder never does, and no key is lost', async () => {
    const { host } = await fleet();
    const [older, old, newer] = [3, 2, 1].map((days) => newSet(newKey(), Date.now() - days * DAY));
    const hosts = [host(await treeWith(old)), host(await treeWith(older)), host(await treeWith(newer)), host()];
    const key = newKey();
    const placeholder = signCertificate({
      key: readKey(key),
      subject: { commonName: NAME },
      names: [NAME],
      ...VALIDITY,
    });
    const contents = { 'privkey.pem': key, 'cert.pem': placeholder, 'fullchain.pem': placeholder };
    await (await hosts[3].open()).folder.replace(contents, THEN);
    await hosts[3].open();
    expect(await hosts[3].store.readLive(NAME)).toBeUndefined();
    for (const { open } of [...hosts, ...hosts]) await open();
    expect(hosts.map(({ live }) => live())).toEqual(Array(4).fill(filesOf(newer)));
    expect(pemsIn(hosts[1].home.folder)).toEqual(expect.arrayContaining(filesOf(older)));
  });

  test.each([
    [{ ca: 'https://staging.test/directory' }, 0],
    [{ ca: 'https://other.test/directory', fallbackFor: ORIGIN.ca }, 1],
  ])('a later certificate from %j leaves the hosts with set %i', async (origin, winner) => {
    const { host } = await fleet();
    const sets = [2, 1].map((days) => newSet(newKey(), Date.now() - days * DAY));
    const hosts = [host(await treeWith(sets[0])), host(await treeWith(sets[1]))];
    const alone = await storeIn(hosts[1].home.folder).open(NAME, {}, context);
    alone.apply((state) => ({ ...state, live: { ...state.live, origin } }));
    await alone.save();
    for (const { open } of [...hosts, ...hosts]) await open();
    expect(hosts.map(({ live }) => live())).toEqual(Array(2).fill(filesOf(sets[winner])));
  });

  test.each([
    ['its own earlier one', 2, true, 1],
    ['an expired one', 100, false, 1],
    ["no other host's valid one", 2, false, 0],
  ])("a host's later certificate for other names replaces %s", async (_, age, isOwn, winner) => {
    const { host } = await fleet();
    const sets = [newSet(newKey(), Date.now() - age * DAY), newSet(newKey(), Date.now() - DAY, [NAME, 'b.test'])];
    const hosts = [host(await treeWith(sets[0])), host()];
    for (const { open } of isOwn ? hosts : [hosts[0]]) await open();
    await issue(await storeIn(hosts[1].home.folder).open(NAME, {}, context), sets[1]);
    for (const { open } of hosts.toReversed()) await open();
    expect(hosts.map(({ live }) => live())).toEqual(Array(2).fill(filesOf(sets[winner])));
  });

  test.each([0, 1])('a restored backup does not undo the rollover of an account key on host %i', async (first) => {
    const { host, query } = await fleet();
    const [hosts, old, next] = [[host(), host()], newKey(), newKey()];
    const use = ({ store }, task) => store.withAccount({ directoryUrl: ORIGIN.ca }, context, task);
    await use(hosts[0], (account) => account.save({ key: old }));
    const [backup] = await query('SELECT sealed_files FROM acme_accounts');
    await use(hosts[0], (account) => account.save({ nextKey: next }).then(() => account.promoteNextKey()));
    await hosts[1].open();
    await query('UPDATE acme_accounts SET sealed_files = $1', [backup.sealed_files]);
    for (const each of [hosts[first], host(), ...hosts]) expect(await use(each, async ({ key }) => key)).toBe(next);
  });

  test('files that are lost are fetched again, and no deploy is owed for them', async () => {
    const [{ open, home, live }, set] = [(await fleet()).host(), newSet()];
    const stored = await open();
    await issue(stored, set);
    stored.apply(deployBegan([], () => 'job', false));
    await stored.save();
    rmSync(home.path(FOLDER, 'privkey.pem'));
    home.write({ [`${FOLDER}/fullchain.pem`]: 'damaged' });
    expect([(await open()).state.live?.deployOwed, live()]).toEqual([undefined, filesOf(set)]);
  });

  test.each([true, false])('a revoked set is not handed back (the database was told: %s)', async (isTold) => {
    const { host } = await fleet();
    const [revoking, other, set] = [host(), host(), newSet()];
    await issue(await revoking.open(), set);
    await other.open();
    const store = isTold ? revoking.store : storeIn(revoking.home.folder);
    await store.revoked({ certificate: set['cert.pem'], isKeyCompromised: true }, context);
    for (const { open } of [...(isTold ? [] : [revoking]), other, revoking, host()]) {
      const { folder, state } = await open();
      expect([folder.has('cert.pem'), folder.has('privkey.pem'), state.live]).toEqual([false, false, undefined]);
    }
    const next = newSet();
    await issue(await other.open(), next);
    expect([(await revoking.open()).state.live?.serial, revoking.live()]).toEqual([serialOf(next), filesOf(next)]);
  });

  test('a host lags until it has fetched and deployed', async () => {
    const { host } = await fleet();
    const [first, second] = [host(), host()];
    const deploy = async ({ open }: typeof first) => {
      const stored = await open();
      stored.apply(deployBegan([], () => 'job', false));
      await stored.save();
    };
    const lagging = async () =>
      (await first.store.lagging()).map((lag) => [lag.host.split(':')[1], lag.alias, lag.reason]);
    for (const expected of [[], [[second.home.path('certs'), NAME, 'not fetched']]]) {
      await issue(await first.open(), newSet());
      await deploy(first);
      expect(await lagging()).toEqual(expected);
      await second.open();
      expect(await lagging()).toEqual([[second.home.path('certs'), NAME, 'not deployed']]);
      await deploy(second);
      expect(await lagging()).toEqual([]);
    }
  });

  test('an idle run costs as many queries for 20 certificates as for 5', async () => {
    const { store, open } = (await fleet()).host();
    const aliases = Array.from({ length: 20 }, (_, index) => `n${index}`);
    await Promise.all(aliases.map(async (alias) => issue(await open(alias), newSet())));
    const statementsFor = async (count: number) => {
      const before = await postgres.statements();
      await store.lock(context, async () => {
        for (const alias of aliases.slice(0, count)) await open(alias);
      });
      return (await postgres.statements()) - before;
    };
    expect([await statementsFor(5), await statementsFor(20)]).toEqual([6, 6]);
  });

  // Last, since the server that it starts ends with it.
  test('a restart fails what is under way, and is outlived by the store and by its watcher', async () => {
    const { host } = await fleet();
    const [watching, other, stop, heard] = [host(), host(), new AbortController(), gate()];
    cleanUpLater(() => stop.abort());
    await watching.store.watch(heard.open, { ...context, signal: stop.signal });
    const stored = await other.open();
    await stored.lease(context, async (lease) => {
      await postgres.stop();
      await expect(lease.confirm()).rejects.toMatchObject({ code: 'unreachable' });
      await expect(watching.open()).rejects.toThrow('cannot reach the database');
      await postgres.resume();
      await until(() => lease.confirm().then(() => true));
    });
    await issue(stored, newSet());
    await heard.passed;
  });
});
