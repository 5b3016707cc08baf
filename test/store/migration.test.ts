// Trees that the first release really wrote, with sets/ and current.
import { execFileSync } from 'node:child_process';
import { lstatSync, readdirSync, readlinkSync, realpathSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { DAY } from '../../src/base/time.ts';
import { cleanUp } from '../../src/store/files/archive.ts';
import { SET_FILES } from '../../src/store/layout.ts';
import { openReader } from '../../src/store/open.ts';
import { NAME, type Site, site } from '../support/fault-site.ts';
import { validFor, workspace } from '../support/index.ts';
import { context, PEMS, storeIn } from './driver.ts';
import { buildRelease } from './release.ts';
import { filesIn, pemsIn, served, snapshotsOf } from './snapshots.ts';

const RENEWED = ['renewed', 'cleaned', 'owed', 'revoked', 'in-flight'].map((name) => `${name}.test`);
/** a.test came from dehydrated, and failed.test never had a certificate. */
const ALIASES = [NAME, ...RENEWED, 'failed.test'];
const HOOK = '[ "$1 $2" != "deploy_cert owed.test" ] || [ ! -e broken ]';

let user: Site;
let hook: ReturnType<Site['tracingHook']>;
let tree: string;

beforeAll(async () => {
  const release = await buildRelease('ae9c6aa');
  user = await site({ formats: ['combined'], account_key_algo: 'prime256v1' });
  hook = user.tracingHook(HOOK);
  const old = async (code: number, ...args: string[]) => {
    const result = await user.run(process.execPath, [release, ...args, '-c', 'config.yaml']);
    expect(result.code, result.stderr).toBe(code);
  };
  const only = (...names: string[]) => user.write({ 'domains.txt': names.join('\n') });

  user.set({ hook: hook.path }).inherit(70 * DAY);
  only(NAME, ...RENEWED);
  await old(0, 'renew');
  only('renewed.test', 'cleaned.test', 'owed.test').write({ broken: '' });
  await old(1, 'renew', '--force');
  await old(0, 'revoke', 'certs/revoked.test/cert.pem');
  user.ca.inject('certificate', { problem: { type: 'unauthorized' } });
  only('in-flight.test');
  await old(1, 'renew', '--force');
  user.ca.inject('validation', { problem: { type: 'incorrectResponse' } });
  only('failed.test');
  await old(1, 'renew');
  // As dehydrated's cleanup did to such a folder.
  for (const name of user.list('certs/cleaned.test'))
    if (/-\d/.test(name)) rmSync(user.path('certs/cleaned.test', name));
  rmSync(user.path('broken'));
  only(NAME, ...RENEWED);
  tree = copyOf(user.path('certs')).path('certs');
});

function copyOf(...paths: string[]) {
  const home = workspace();
  execFileSync('cp', ['-a', ...paths, paths[0].endsWith('certs') ? home.folder : home.mkdir('certs')]);
  return home;
}

async function open(base: string, alias: string) {
  const store = storeIn(base);
  return store.open(alias, {}, context).finally(() => store.close());
}

/** Each entry, with where it links to or what it holds. */
function contentsOf(folder: string) {
  return readdirSync(folder).map((name) => {
    const entry = lstatSync(join(folder, name));
    return [name, entry.isSymbolicLink() ? readlinkSync(join(folder, name)) : entry.isFile() && served(folder, [name])];
  });
}

test.each([NAME, 'cleaned.test', 'revoked.test', 'in-flight.test', 'failed.test'])(
  '%s comes through whole, even if the migration is killed at any step',
  async (alias) => {
    const home = copyOf(join(tree, alias));
    const folder = home.path('certs', alias);
    const seen = (at: string) => [served(at, SET_FILES), served(join(at, 'current'), SET_FILES), pemsIn(at)];
    const [before, peeked] = [seen(folder), await openReader(home.path('certs')).peek(alias)];
    expect(home.list(`certs/${alias}`)).toContain('sets');

    const snapshots = await snapshotsOf(home.folder, () => open(home.folder, alias));
    expect([seen(folder), await openReader(home.path('certs')).peek(alias)]).toEqual([before, peeked]);
    const visible = readdirSync(folder).filter((name) => !name.startsWith('.'));
    expect(visible.filter((name) => lstatSync(join(folder, name)).isDirectory())).toEqual([]);
    for (const name of PEMS.filter((file) => home.exists(`certs/${alias}/${file}`))) {
      expect(readlinkSync(join(folder, name)).replace(/-\d+/, '')).toBe(name);
    }

    expect(snapshots.length).toBeGreaterThan(alias === 'failed.test' ? 0 : 15);
    for (const { step, folder: base } of snapshots) {
      const killed = join(base, 'certs', alias);
      expect(seen(killed), step).toEqual(before);
      await open(base, alias);
      expect(contentsOf(killed), step).toEqual(contentsOf(folder));
    }
  },
);

test("dehydrated's files, which the release had adopted, are not doubled", async () => {
  const home = copyOf(join(tree, NAME));
  await open(home.folder, NAME);
  expect(home.list(`certs/${NAME}`).filter((name) => name.startsWith('privkey-'))).toHaveLength(2);
});

test('a backup that followed the links migrates too, and its `current` does not go stale', async () => {
  const home = workspace();
  execFileSync('cp', ['-rL', join(tree, 'renewed.test'), home.mkdir('certs')]);
  const folder = home.path('certs/renewed.test');
  const before = [served(folder, SET_FILES), pemsIn(folder)];
  await open(home.folder, 'renewed.test');
  expect([served(folder, SET_FILES), pemsIn(folder), home.exists('certs/renewed.test/sets')]).toEqual([
    ...before,
    false,
  ]);
  expect(realpathSync(join(folder, 'current/cert.pem'))).toBe(realpathSync(join(folder, 'cert.pem')));
});

test('`current` may be deleted, and a chmod of everything does not close the folder', async () => {
  const home = copyOf(join(tree, 'renewed.test'));
  const folder = home.path('certs/renewed.test');
  await open(home.folder, 'renewed.test');
  execFileSync('sh', ['-c', 'chmod 740 *; rm current'], { cwd: folder });
  await open(home.folder, 'renewed.test');
  expect([statSync(folder).mode & 0o777, readdirSync(folder).filter((name) => /current/.test(name))]).toEqual([
    0o700,
    [],
  ]);
});

test('a cleanup of a folder that has not been migrated keeps what is live or in flight', async () => {
  const home = copyOf(tree);
  const live = () => ALIASES.map((alias) => served(home.path('certs', alias), SET_FILES));
  const before = live();
  await cleanUp(home.path('certs'), undefined);
  expect(live()).toEqual(before);
  expect(['renewed', 'in-flight'].map((name) => home.list(`certs/${name}.test/sets`).length)).toEqual([1, 2]);
});

test('the next run finishes the order, pays the deploy, and orders only for the revoked one', async () => {
  const [issued, ordered, pems] = [user.ca.certificates.length, user.ca.orders.length, pemsIn(user.path('certs'))];
  const inFlight = user.ca.certificates[issued - 1].fullchain;
  hook.clear();
  await user.renewed();
  expect([user.ca.certificates.length, user.ca.orders.length]).toEqual([issued + 1, ordered + 1]);
  expect(user.read('certs/in-flight.test/fullchain.pem')).toBe(inFlight);
  const deployed = hook.calls('deploy_cert').map(([, name]) => name);
  expect(deployed.sort()).toEqual(['in-flight.test', 'owed.test', 'revoked.test']);
  for (const alias of [NAME, ...RENEWED]) {
    expect(await user.judge(alias, user.path('root.pem'))).toEqual(validFor(alias));
    expect(served(user.path('certs', alias, 'current'), PEMS)).toEqual(served(user.path('certs', alias), PEMS));
  }
  expect(pemsIn(user.path('certs'))).toEqual(expect.arrayContaining(pems));
  expect(filesIn(user.path('certs')).filter((file) => /\/sets\/|\.draft$/.test(file))).toEqual([]);
});
