import { chmodSync, promises as fs, readlinkSync, rmSync, statSync, symlinkSync } from 'node:fs';
import { describe, expect, test, vi } from 'vitest';
import { checksumOf } from '../../src/base/checksum.ts';
import { cleanUp } from '../../src/store/files/archive.ts';
import { openReader } from '../../src/store/open.ts';
import type { Permissions } from '../../src/store/store.ts';
import { NAME, newKey } from '../support/fault-site.ts';
import { cleanUpLater, installed, type Workspace, workspace } from '../support/index.ts';
import { context, FOLDER, issue, newSet, PEMS, storeIn, THEN, withOrder } from './driver.ts';
import { pemsIn, served } from './snapshots.ts';

const NAMES = ['cert.csr', 'cert.pem', 'chain.pem', 'fullchain.pem', 'privkey.pem'];
const stamped = (second: number) => NAMES.map((name) => name.replace('.', `-${1e9 + second}.`));
const open = (home: Workspace, permissions: Permissions = {}) => storeIn(home.folder).open(NAME, permissions, context);
const liveIn = async (home: Workspace) => (await (await open(home)).folder.inspect()).live;

async function issuedIn(home: Workspace, sets = [newSet()], alias = NAME) {
  const store = storeIn(home.folder);
  const stored = await store.open(alias, {}, context);
  for (const set of sets) await issue(stored, set, THEN);
  await store.close();
  return home;
}

test("at rest a folder is dehydrated's, plus state.json", async () => {
  const home = await issuedIn(workspace(), [newSet(), newSet()]);
  expect(home.list(FOLDER)).toEqual([...NAMES, ...stamped(0), ...stamped(1), 'state.json'].sort());
  expect(NAMES.map((name) => readlinkSync(home.path(FOLDER, name)))).toEqual(stamped(1));
  expect(home.list('certs')).toEqual([NAME]);
});

test('a kept key stays the same file, with the mode that the user gave it', async () => {
  const key = newKey();
  const home = await issuedIn(workspace(), [newSet(key)]);
  chmodSync(home.path(FOLDER, 'privkey.pem'), 0o640);
  const { ino, mode, ctimeMs } = statSync(home.path(FOLDER, 'privkey.pem'));
  await issuedIn(home, [newSet(key)]);
  expect(statSync(home.path(FOLDER, 'privkey.pem'))).toMatchObject({ ino, mode, ctimeMs });
  expect(home.list(FOLDER).filter((name) => name.includes('privkey'))).toEqual([stamped(0)[4], 'privkey.pem']);
});

test('the checksum is the one that state.json has always held', async () => {
  const home = await issuedIn(workspace());
  const { checksum } = (await openReader(home.path('certs')).peek(NAME)).files;
  expect(checksum).toBe(checksumOf(...served(home.path(FOLDER), ['privkey.pem', 'cert.pem', 'fullchain.pem'])));
});

test('a file system without symbolic links is found when the draft is written', async () => {
  const stored = await open(workspace());
  const spy = vi.spyOn(fs, 'symlink').mockRejectedValue(Object.assign(new Error('EPERM'), { code: 'EPERM' }));
  cleanUpLater(() => spy.mockRestore());
  const drafting = stored.lease(context, (lease) => lease.draft({ 'privkey.pem': newKey() }, THEN));
  await expect(drafting).rejects.toThrow('has no symbolic links');
});

test('a file system without hard links will do', async () => {
  const spy = vi.spyOn(fs, 'link').mockRejectedValue(Object.assign(new Error('EPERM'), { code: 'EPERM' }));
  cleanUpLater(() => spy.mockRestore());
  const home = await issuedIn(workspace(), [newSet(), newSet()]);
  expect(await liveIn(home)).toMatchObject({ key: 'matches', chain: 'matches' });
  expect(statSync(home.path(FOLDER, 'privkey.pem')).mode & 0o777).toBe(0o600);
});

describe("a user's own files", () => {
  function planted(...names: (typeof PEMS)[number][]) {
    const set = newSet();
    return { set, home: workspace(Object.fromEntries(names.map((name) => [`${FOLDER}/${name}`, set[name]]))) };
  }

  test('a key and a full chain are a certificate, to status before any run, and to hooks after one', async () => {
    const { set, home } = planted('privkey.pem', 'fullchain.pem');
    const { files } = await openReader(home.path('certs')).peek(NAME);
    expect([files.live, home.list(FOLDER).length]).toMatchObject([{ key: 'matches', chain: 'matches' }, 2]);
    expect(await liveIn(home)).toEqual(files.live);
    expect(served(home.path(FOLDER), PEMS)).toEqual(PEMS.map((name) => set[name]));
  });

  test.each([['privkey.pem'], ['privkey.pem', 'cert.pem'], ['privkey.pem', 'fullchain.pem'], PEMS] as const)(
    'outlive a renewal and a placeholder: %s %s',
    async (...names) => {
      const [first, second] = [planted(...names), planted(...names)];
      await issuedIn(first.home);
      await (await open(second.home)).folder.replace(newSet(), THEN);
      for (const { set, home } of [first, second]) {
        expect(home.read(`${FOLDER}/privkey.pem`)).not.toBe(set['privkey.pem']);
        expect(pemsIn(home.folder)).toEqual(expect.arrayContaining(names.map((name) => set[name])));
      }
    },
  );

  test("a key that is a link to somewhere else is not touched, and a hook's combined.pem stays", async () => {
    const key = newKey();
    const home = workspace({ 'elsewhere.key': key, [`${FOLDER}/combined.pem`]: 'mine' });
    symlinkSync(home.path('elsewhere.key'), home.path(FOLDER, 'privkey.pem'));
    const stored = await open(await issuedIn(home));
    await stored.folder.amend({}, ['combined.pem'], THEN);
    expect([home.read('elsewhere.key'), home.read(`${FOLDER}/combined.pem`)]).toEqual([key, 'mine']);
  });

  test.each<[string, () => Promise<Workspace>]>([
    ['issued', () => issuedIn(workspace())],
    ['copied in whole', async () => planted(...PEMS).home],
    ['adopted from a full chain', async () => planted('privkey.pem', 'fullchain.pem').home],
  ])('a revoked certificate that was %s is not adopted again, not even after a cleanup', async (_, prepare) => {
    const home = await prepare();
    await open(home);
    await storeIn(home.folder).revoked({ certificate: home.read(`${FOLDER}/cert.pem`) }, context);
    expect(await liveIn(home)).toBe('missing');
    await cleanUp(home.path('certs'), undefined);
    // As dehydrated's cleanup does with a broken link.
    rmSync(home.path(FOLDER, 'cert.pem'), { force: true });
    expect([await liveIn(home), home.exists(`${FOLDER}/fullchain.pem`)]).toEqual(['missing', true]);
  });
});

describe('cleanup', () => {
  test('finds an alias with a slash, and leaves a kept key', async () => {
    const key = newKey();
    const home = await issuedIn(await issuedIn(workspace(), [newSet(key), newSet(key)], 'web/a'));
    symlinkSync('.', home.path('certs/web/loop'));
    expect(openReader(home.path('certs')).aliases()).toEqual([NAME, 'web/a', 'web/loop/a']);
    const unused = stamped(0).slice(0, 4);
    expect(await cleanUp(home.path('certs'), home.path('archive'))).toEqual(unused.map((name) => `web/a/${name}`));
    expect([home.list('archive/web/a'), home.read('certs/web/a/privkey.pem')]).toEqual([unused, key]);
  });

  test.skipIf(!installed('dehydrated'))("ours and dehydrated's leave an order in flight its key", async () => {
    const [home, key] = [
      await issuedIn(workspace({ config: 'CA=http://127.0.0.1:1/directory\nWELLKNOWN=.\n' })),
      newKey(),
    ];
    const stored = await open(home);
    await stored.lease(context, async (lease) => {
      stored.apply(withOrder(await lease.draft({ 'privkey.pem': key }, THEN)));
    });
    await cleanUp(home.path('certs'), undefined);
    expect((await home.run('dehydrated', ['-f', home.path('config'), '--cleanup-delete'])).code).toBe(0);
    expect(await (await open(home)).lease(context, (lease) => lease.readDraft(1e9 + 1))).toEqual({ key });
    expect(await liveIn(home)).toMatchObject({ key: 'matches', chain: 'matches' });
  });
});

describe('taking access back', () => {
  const group = String(process.getuid?.() === 0 ? 65534 : process.getgid?.());

  test.each<[string, Permissions, Permissions]>([
    ['a tighter key_mode', { keyMode: 0o644 }, { keyMode: 0o600 }],
    ['dropping key_mode', { keyMode: 0o644 }, {}],
    ['dropping key_group', { keyGroup: group }, {}],
  ])('%s closes every copy of the key', async (_, before, after) => {
    const [home, key] = [workspace(), newKey()];
    const stored = await open(home, before);
    for (const set of [newSet(key), newSet(key)]) {
      const formats = { 'combined.pem': key, 'keystore.p12': key };
      await issue(stored, { ...set, ...formats }, THEN);
    }
    await stored.saveRolloverKey(newKey());
    const keys = home.list(FOLDER).filter((name) => /^(privkey|combined|keystore)/.test(name));
    const opened = () => keys.filter((name) => statSync(home.path(FOLDER, name)).mode & 0o077);
    expect([keys.length, opened()]).toEqual([9, keys]);
    await (await open(home, after)).folder.grantAccess();
    expect(opened()).toEqual([]);
    expect(statSync(home.path(FOLDER, 'privkey.pem')).gid).toBe(process.getgid?.());

    // From then on the mode is the user's business again.
    chmodSync(home.path(FOLDER, 'privkey.pem'), 0o640);
    await (await open(home, after)).folder.grantAccess();
    expect(opened().includes('privkey.pem')).toBe(after.keyMode === undefined);
  });
});
