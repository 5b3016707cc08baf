// Root in a user's tree, and that user afterwards.
import { execFileSync } from 'node:child_process';
import { chmodSync, chownSync, lchownSync, rmSync, statSync, symlinkSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
// Loaded now, since the user may not be able to read the project.
import '../../src/pki/certificate.ts';
import '../../src/pki/keys.ts';
import '../../src/store/files/sets.ts';
import { cleanUp } from '../../src/store/files/archive.ts';
import { readBookkeeping, writeBookkeeping } from '../../src/store/files/bookkeeping.ts';
import { NAME, newKey } from '../support/fault-site.ts';
import { type Workspace, workspace } from '../support/index.ts';
import { context, FOLDER, issue, newSet, storeIn, THEN } from './driver.ts';

const NOBODY = 65534;
const NOTE = { value: 1, expires: Infinity };

function usersTree(files = {}) {
  const home = workspace(files);
  execFileSync('chown', ['-R', `${NOBODY}:${NOBODY}`, home.folder]);
  return home;
}

function plantLink(home: Workspace, name: string, target: string) {
  rmSync(home.path(name), { force: true });
  symlinkSync(target, home.path(name));
  lchownSync(home.path(name), NOBODY, NOBODY);
}

async function asNobody<T>(task: () => Promise<T>): Promise<T> {
  process.setegid?.(NOBODY);
  process.seteuid?.(NOBODY);
  try {
    return await task();
  } finally {
    process.seteuid?.(0);
    process.setegid?.(0);
  }
}

const notTheirs = ({ folder }: Workspace) =>
  execFileSync('find', [folder, '!', '-uid', `${NOBODY}`, '-o', '!', '-gid', `${NOBODY}`]).toString();

describe.skipIf(process.getuid?.() !== 0)('as root', () => {
  test("everything that is created stays the user's", async () => {
    const home = usersTree();
    const store = storeIn(home.folder);
    await store.lock(context, async () => {
      await store.withAccount({ directoryUrl: 'https://ca.test/', name: 'named' }, context, async (account) => {
        await account.save({ key: newKey() });
        await account.save({ registration: { url: 'https://ca.test/1', status: 'valid' } });
        expect(notTheirs(home)).toBe('');
      });
      const stored = await store.open('web/a', {}, context);
      for (const set of [newSet(), newSet()]) await issue(stored, set, THEN);
      await stored.folder.amend({ 'combined.pem': 'both' }, [], THEN);
      await stored.folder.writeOcspResponse(Buffer.of(1), 5);
      await stored.saveRolloverKey(newKey());
      await store.notes.update('a', () => NOTE);
      await store.agenda.set('a', 1);
      await writeBookkeeping(home.path('certs/.runs.json'), '{}');
      expect(await cleanUp(home.path('certs'), home.path('archive'))).toHaveLength(5);
      expect([notTheirs(home), home.exists('lock')]).toEqual(['', true]);
    });
  });

  test("a user's links to root's files are neither read, written nor given away", async () => {
    const secret = newKey();
    const [home, roots] = [usersTree({ [`${FOLDER}/x`]: '' }), workspace({ secret, 'folder/privkey.pem': secret })];
    chmodSync(roots.path('secret'), 0o600);
    const { uid, gid, mode, mtimeMs } = statSync(roots.path('secret'));
    const names = ['privkey.pem', 'state.json', '.lease'].map((name) => `${FOLDER}/${name}`);
    for (const name of [...names, 'certs/.notes', 'certs/.runs.json', 'lock'])
      plantLink(home, name, roots.path('secret'));
    plantLink(home, 'certs/b.test', roots.path('folder'));

    const store = storeIn(home.folder);
    await store.lock(context, async () => {
      const stored = await store.open(NAME, { keyMode: 0o644, keyGroup: `${NOBODY}` }, context);
      expect(stored.folder.read('privkey.pem')).toBeUndefined();
      await stored.folder.grantAccess();
      await issue(stored, newSet());
      await store.notes.update('a', () => NOTE);
      await writeBookkeeping(home.path('certs/.runs.json'), '{}');
      await expect(store.open('b.test', {}, context)).rejects.toThrow('links to what is not theirs');
    });
    expect(statSync(roots.path('secret'))).toMatchObject({ uid, gid, mode, mtimeMs, nlink: 1 });
    expect([roots.read('secret'), roots.list('folder')]).toEqual([secret, ['privkey.pem']]);
  });

  test("a user's link to a folder of their own is followed", async () => {
    const [home, other] = [usersTree({ 'certs/x': '' }), usersTree()];
    plantLink(home, FOLDER, other.folder);
    await issue(await storeIn(home.folder).open(NAME, {}, context), newSet());
    expect([other.exists('cert.pem'), notTheirs(other)]).toEqual([true, '']);
  });

  test("bookkeeping that an earlier version left as root's does not stop the user", async () => {
    const left = ['lock', 'certs/.runs.json', 'certs/.notes', `${FOLDER}/state.json`];
    const home = usersTree(Object.fromEntries(left.map((name) => [name, '{}'])));
    execFileSync('sh', ['-c', 'chown 0:0 "$@"; chmod 600 "$@"; touch -d yesterday "$@"', '-', ...left], {
      cwd: home.folder,
    });
    const store = storeIn(home.folder);
    await asNobody(() =>
      store.lock(context, async () => {
        expect(readBookkeeping(home.path('certs/.runs.json'))).toBeUndefined();
        await writeBookkeeping(home.path('certs/.runs.json'), '{}');
        await store.notes.update('a', () => NOTE);
        await issue(await store.open(NAME, {}, context), newSet());
      }),
    );
    expect([notTheirs(home), await store.notes.get('a')]).toEqual(['', 1]);
  });

  test.each(['a link', 'a plain file'])('a key that the user may not read, %s, outlives a renewal', async (kind) => {
    const set = newSet();
    const files = Object.entries(set).map(([name, text]) => [`${FOLDER}/${name}`, text]);
    const home = usersTree(kind === 'a link' ? {} : Object.fromEntries(files));
    const store = storeIn(home.folder);
    if (kind === 'a link') await issue(await store.open(NAME, {}, context), set, THEN);
    chownSync(home.path(FOLDER, 'privkey.pem'), 0, 0);
    chmodSync(home.path(FOLDER, 'privkey.pem'), 0o600);
    await asNobody(async () => {
      const stored = await store.open(NAME, {}, context);
      expect((await stored.folder.inspect()).live).toMatchObject({ key: 'unreadable' });
      await issue(stored, newSet());
      expect((await stored.folder.inspect()).live).toMatchObject({ key: 'matches' });
    });
    const keys = home.list(FOLDER).filter((name) => name.startsWith('privkey-'));
    expect(keys.map((name) => home.read(`${FOLDER}/${name}`))).toContain(set['privkey.pem']);
  });

  test('key_group names the group that the user is not in, before any order', async () => {
    const stored = await storeIn(usersTree().folder).open(NAME, { keyGroup: 'daemon' }, context);
    const drafting = asNobody(() => stored.lease(context, (lease) => lease.draft({ 'privkey.pem': newKey() }, THEN)));
    await expect(drafting).rejects.toMatchObject({
      message: 'key_group: this user is not a member of the group "daemon"',
      hint: expect.stringContaining('usermod -aG daemon'),
    });
  });
});
