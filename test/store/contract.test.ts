// What store.ts promises, on both stores.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { Logger } from '../../src/base/context.ts';
import { NAME, newKey } from '../support/fault-site.ts';
import { cleanUpLater, until, workspace } from '../support/index.ts';
import { hasPostgres, type Postgres, startPostgres } from '../support/postgres.ts';
import {
  context,
  gate,
  issue,
  newSet,
  PEMS,
  serialOf,
  storeIn,
  type TestSet,
  THEN,
  withLive,
  withOrder,
} from './driver.ts';

const ACCOUNT = { directoryUrl: 'https://ca.test/directory' };
const REGISTERED = { url: 'https://ca.test/account/1', status: 'valid' } as const;
const FAILURE = { at: 1, message: 'a NUL: \0', count: 1, backOff: { until: 2, fingerprint: 'f' } };

let postgres: Postgres;

/** Two parties with one store: processes with one folder, or hosts with one database. */
const KINDS = {
  async files() {
    const { folder } = workspace();
    return [storeIn(folder), storeIn(folder)];
  },
  async postgres() {
    const { settings } = await postgres.create();
    return [storeIn(workspace().folder, settings), storeIn(workspace().folder, settings)];
  },
};

describe.each(['files', ...(hasPostgres() ? ['postgres' as const] : [])] as const)('the %s store', (kind) => {
  beforeAll(async () => {
    if (kind === 'postgres') postgres = await startPostgres();
  });
  const parties = KINDS[kind];
  type Party = Awaited<ReturnType<typeof parties>>[number];
  const open = (store: Party) => store.open(NAME, {}, context);

  test('what one publishes, the other finds live and whole, with its state', async () => {
    const [one, other] = await parties();
    expect([await other.readLive(NAME), (await (await open(other)).folder.inspect()).live]).toEqual([
      undefined,
      'missing',
    ]);
    for (const set of [newSet(), newSet()]) {
      const timestamp = await issue(await open(one), set, THEN);
      expect(await other.readLive(NAME)).toMatchObject({
        key: set['privkey.pem'],
        fullchain: set['fullchain.pem'],
        state: { live: { serial: serialOf(set) } },
      });
      const { folder, state } = await open(other);
      expect(PEMS.map((name) => folder.read(name)?.toString())).toEqual(PEMS.map((name) => set[name]));
      expect(await folder.inspect()).toMatchObject({ timestamp, live: { key: 'matches', chain: 'matches' } });
      expect([state.live, state.order]).toMatchObject([{ serial: serialOf(set), deployOwed: timestamp }, undefined]);
    }
  });

  test('a lease waits for the one before it, and then sees what that did', async () => {
    const [first, second] = await Promise.all((await parties()).map(open));
    const [set, entered, proceed] = [newSet(), gate(), gate()];
    const renewing = first.lease(context, async (lease) => {
      entered.open();
      await proceed.passed;
      const timestamp = await lease.draft({}, THEN);
      await lease.stage(timestamp, set);
      await lease.publish(timestamp, withLive(set));
    });
    await entered.passed;
    const log = new Logger({ write: ({ message }) => message.startsWith('waiting') && proceed.open() });
    const look = async () => [second.state.live?.serial, second.folder.has('cert.pem')];
    const waiting = second.lease({ ...context, log }, look);
    expect([await waiting, await renewing]).toEqual([[serialOf(set), true], undefined]);
  });

  test('a lease that does not wait says that it is busy, and is had once it is free', async () => {
    const [first, second] = await Promise.all((await parties()).map(open));
    const attempt = () =>
      second.lease(
        context,
        async () => 'had',
        () => 'busy',
      );
    expect(await first.lease(context, attempt)).toBe('busy');
    expect(await attempt()).toBe('had');
  });

  test('waiting for a lease can be interrupted', async () => {
    const [first, second] = await Promise.all((await parties()).map(open));
    await first.lease(context, async () => {
      const waiting = second.lease({ ...context, signal: AbortSignal.timeout(100) }, async () => {});
      await expect(waiting).rejects.toMatchObject({ code: 'aborted' });
    });
  });

  test('an order that one leaves, the other finishes, and its other drafts are gone', async () => {
    const [one, other] = await parties();
    const [{ 'privkey.pem': key, 'cert.csr': csr, ...rest }, left] = [newSet(), await open(one)];
    const leaving = left.lease(context, async (lease) => {
      await lease.draft({ 'privkey.pem': newKey() }, THEN);
      left.apply(withOrder(await lease.draft({ 'privkey.pem': key, 'cert.csr': csr }, THEN)));
      throw new Error('the CA is slow');
    });
    await expect(leaving).rejects.toThrow('the CA is slow');
    const stored = await open(other);
    await stored.lease(context, async (lease) => {
      expect(stored.state.order?.timestamp).toBe(1e9 + 1);
      expect([await lease.readDraft(1e9), await lease.readDraft(1e9 + 1)]).toEqual([{}, { key, csr }]);
      await lease.stage(1e9 + 1, rest);
      await lease.publish(1e9 + 1, withLive({ 'privkey.pem': key, 'cert.csr': csr, ...rest }));
    });
    expect(await one.readLive(NAME)).toMatchObject({ key, fullchain: rest['fullchain.pem'] });
    expect((await open(one)).state.order).toBeUndefined();
  });

  test("a save from before the other's order does not undo it", async () => {
    const [one, other] = await parties();
    const [stale, ordering] = [await open(one), await open(other)];
    await ordering.lease(context, async (lease) => ordering.apply(withOrder(await lease.draft({}, THEN))));
    stale.apply((state) => ({ ...state, failure: FAILURE }));
    await stale.save();
    expect((await open(other)).state).toMatchObject({ order: { timestamp: 1e9 }, failure: FAILURE });
  });

  test('a state can be changed without opening its certificate', async () => {
    const [one, other] = await parties();
    await issue(await open(one), newSet());
    expect(await other.updateState(NAME, (state) => ({ ...state, failure: FAILURE }))).toBe(true);
    expect((await open(one)).state.failure).toEqual(FAILURE);
  });

  test('a rollover key is shared, and can be removed', async () => {
    const [[one, other], key] = [await parties(), newKey()];
    const stored = await open(one);
    await issue(stored, newSet());
    await stored.saveRolloverKey(key);
    expect((await open(other)).folder.read('privkey.roll.pem')?.toString()).toBe(key);
    await stored.saveRolloverKey(undefined);
    expect((await open(one)).folder.read('privkey.roll.pem')).toBeUndefined();
  });

  test('an account is registered once, rolls over, and retires without losing its key', async () => {
    const stores = await parties();
    const [one, other] = stores;
    const keys: string[] = [];
    const register = (store: Party) =>
      store.withAccount(ACCOUNT, context, async (account) => {
        if (account.url) return account.key;
        keys.push(newKey());
        await account.save({ key: keys[0] });
        await account.save({ registration: REGISTERED });
        return account.key;
      });
    expect(await Promise.all([...stores, ...stores].map(register))).toEqual(Array(4).fill(keys[0]));
    expect(keys).toHaveLength(1);

    const seenBy = (store: Party) => store.withAccount(ACCOUNT, context, async (it) => [it.key, it.nextKey, it.url]);
    const next = newKey();
    await one.withAccount(ACCOUNT, context, (account) => account.save({ nextKey: next }));
    expect(await seenBy(other)).toEqual([keys[0], next, REGISTERED.url]);
    await other.withAccount(ACCOUNT, context, (account) => account.promoteNextKey());
    expect(await seenBy(one)).toEqual([next, undefined, REGISTERED.url]);

    const fresh = newKey();
    const kept = await one.withAccount(ACCOUNT, context, async (account) => {
      const file = await account.retire(THEN);
      await account.save({ key: fresh });
      return file;
    });
    expect([readFileSync(kept, 'utf8'), await seenBy(other)]).toEqual([next, [fresh, undefined, undefined]]);
  });

  test("an account at another CA is inherited, and a named one is not the default's", async () => {
    const [[one, other], key] = [await parties(), newKey()];
    await one.withAccount(ACCOUNT, context, (account) => account.save({ key }));
    const next = { directoryUrl: 'https://next.test/directory' };
    expect(await other.withAccount(next, context, (account) => account.inherit(ACCOUNT.directoryUrl))).toBe(true);
    expect(await one.withAccount(next, context, async (account) => account.key)).toBe(key);
    expect(await one.withAccount({ ...ACCOUNT, name: 'x' }, context, async (account) => account.key)).toBeUndefined();
  });

  test('notes lose no update, and are listed by prefix', async () => {
    const stores = await parties();
    const [{ notes }, other] = stores;
    const count = (value: unknown) => ({ value: Number(value ?? 0) + 1, expires: Infinity });
    await Promise.all(stores.flatMap((store) => Array.from({ length: 20 }, () => store.notes.update('a/n', count))));
    for (const key of ['a/%\n\0é', 'a_b', 'a/gone']) await notes.update(key, () => ({ value: { key }, expires: 9e15 }));
    await other.notes.update('a/gone', () => undefined);
    const failing = other.notes.update('a/n', () => {
      throw new Error('over budget');
    });
    await expect(failing).rejects.toThrow('over budget');
    expect(Object.fromEntries(await notes.list('a/'))).toEqual({ 'a/n': 40, 'a/%\n\0é': { key: 'a/%\n\0é' } });
    expect([await other.notes.get('a_b'), await notes.get('a/gone')]).toEqual([{ key: 'a_b' }, undefined]);
  });

  test('the agenda tells what is due, and pages through all', async () => {
    const [{ agenda }, { agenda: other }] = await parties();
    for (const [alias, at] of Object.entries({ c: 1, a: 9, b: THEN + 0.5, d: 2, e: 0 })) await agenda.set(alias, at);
    await other.set('a', 3);
    await other.set('e', undefined);
    const aliases = (entries: { alias: string }[]) => entries.map(({ alias }) => alias).join('');
    expect([await agenda.due(3, 9), await agenda.due(Infinity, 2)].map(aliases)).toEqual(['cda', 'cd']);
    expect([await other.page(undefined, 3), await other.page('c', 3)].map(aliases)).toEqual(['abc', 'd']);
    expect([await other.get('b'), await agenda.get('e')]).toEqual([THEN + 0.5, undefined]);
  });

  test("a watcher hears of the other's renewals and revocations, not of its own or earlier ones", async () => {
    const [watching, other] = await parties();
    await issue(await other.open('earlier', {}, context), newSet());
    const [heard, stop, set]: [string[], AbortController, TestSet] = [[], new AbortController(), newSet()];
    cleanUpLater(() => stop.abort());
    await watching.watch((alias) => heard.push(alias), { ...context, signal: stop.signal });
    await issue(await watching.open('own', {}, context), newSet());
    await watching.close();
    await issue(await open(other), set);
    await until(() => heard.length > 0);
    await other.revoked({ certificate: set['cert.pem'] }, context);
    await until(() => heard.length > 1);
    expect(heard).toEqual([NAME, NAME]);
  });

  test('the lock keeps out a second run, and a run that has lost it publishes nothing', async () => {
    const [[store], set] = [await parties(), newSet()];
    await store.lock(context, async () => {
      await expect(store.lock(context, async () => {})).rejects.toMatchObject({
        code: 'locked',
        retryAt: expect.any(Date),
      });
      const stored = await open(store);
      writeFileSync(join(stored.folder.paths.certsDir, '../lock'), 'taken over');
      await expect(issue(stored, set)).rejects.toMatchObject({ code: 'locked' });
    });
    expect(await store.readLive(NAME)).toBeUndefined();
  });

  test.each(['../x', '/x', 'a/../../x', '.notes', ''])('%j is no alias', async (alias) => {
    const store = storeIn(workspace().folder, kind === 'files' ? {} : { store: 'postgres://127.0.0.1:1/x' });
    await expect(store.open(alias, {}, context)).rejects.toMatchObject({ code: 'invalid-input' });
  });
});
