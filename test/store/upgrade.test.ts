// Trees and databases that commit 17c6337 really wrote. migration.test.ts has those of the release before it.
import { rmSync } from 'node:fs';
import { beforeAll, expect, test } from 'vitest';
import { NAME, Site, startCa } from '../support/fault-site.ts';
import { start, until, validFor } from '../support/index.ts';
import { hasPostgres, startPostgres } from '../support/postgres.ts';
import { buildRelease } from './release.ts';
import { pemsIn } from './snapshots.ts';

const SETTINGS = {
  formats: ['combined'],
  account_key_algo: 'prime256v1',
  key_rollover: true,
  reload: 'echo >> reloads',
};
const HOOK = '[ "$1 $2" != "deploy_cert owed.test" ] || [ ! -e broken ]';
const SOUND = [NAME, 'owed.test', 'revoked.test', 'in-flight.test'];

let release: string;

beforeAll(async () => {
  release = await buildRelease('17c6337');
});

/** Has the release leave a certificate in each of the states that it knows. */
async function written(store: object = {}) {
  const ca = await startCa();
  const host = () => {
    const site = new Site(ca, { ...SETTINGS, ...store }).write({ 'domains.txt': [...SOUND, 'failed.test'].join('\n') });
    const hook = site.tracingHook(HOOK);
    const deployed = () =>
      hook
        .calls('deploy_cert')
        .map(([, name]) => name)
        .sort();
    return Object.assign(site.set({ hook: hook.path }), { hook, deployed });
  };
  const user = host().write({ broken: '' });
  const old = async (code: number, ...args: string[]) => {
    const result = await user.run(process.execPath, [release, ...args]);
    expect(result.code, result.stderr).toBe(code);
    return result.stdout + result.stderr;
  };
  await old(1, 'renew', '--only', `${NAME},owed.test,revoked.test`);
  await old(0, 'revoke', 'revoked.test');
  ca.inject('certificate', { problem: { type: 'unauthorized' } });
  await old(1, 'renew', '--only', 'in-flight.test');
  ca.inject('validation', { problem: { type: 'incorrectResponse' } });
  await old(1, 'renew', '--only', 'failed.test');
  rmSync(user.path('broken'));
  user.hook.clear();
  return { ca, user, host, old };
}

async function expectWhole(site: Site) {
  for (const alias of SOUND) expect(await site.judge(alias, site.path('root.pem')), alias).toEqual(validFor(alias));
}

const ONLY_SOUND = ['--only', SOUND.join()];

test('a tree keeps its keys, its order in flight, its owed deploy and its failure, and the release can go on with it', async () => {
  const { ca, user, old } = await written();
  const [orders, pems] = [ca.orders.length, pemsIn(user.folder)];
  const statuses = JSON.parse((await user.acme(['status', '--json'])).stdout);
  expect(statuses.map(({ state }) => state)).toEqual(['valid', 'deploy-owed', 'missing', 'missing', 'missing']);
  expect(JSON.stringify(statuses[4])).toContain('incorrectResponse');

  await user.renewed(...ONLY_SOUND);
  expect(ca.orders).toHaveLength(orders + 1);
  expect(ca.accounts).toHaveLength(1);
  expect(user.deployed()).toEqual(['in-flight.test', 'owed.test', 'revoked.test']);
  expect(pemsIn(user.folder)).toEqual(expect.arrayContaining(pems));
  await expectWhole(user);

  await old(0, 'renew', ...ONLY_SOUND);
  expect(ca.orders).toHaveLength(orders + 1);
});

test.skipIf(!hasPostgres())(
  'a database gives a new host all of that, and hosts of both releases go on together',
  async () => {
    const database = await (await startPostgres()).create();
    const { ca, user, host, old } = await written(database.config);
    const [orders, fresh] = [ca.orders.length, host()];
    await fresh.renewed(...ONLY_SOUND);
    expect(ca.orders).toHaveLength(orders + 1);
    expect(ca.accounts).toHaveLength(1);
    expect(fresh.deployed()).toEqual(SOUND.toSorted());
    expect(fresh.read(`certs/${NAME}/privkey.roll.pem`)).toBe(user.read(`certs/${NAME}/privkey.roll.pem`));
    await expectWhole(fresh);

    // The release finishes the order of a host of this version that was killed, once its lease has run out.
    const finalized = fresh.requests('finalize').length;
    ca.inject('finalize', { delay: Infinity });
    const killed = fresh.begin(['--force', '--only', NAME]);
    await until(() => fresh.requests('finalize').length > finalized);
    await killed.stop('SIGKILL');
    const finishing = start(process.execPath, [release, 'renew', ...ONLY_SOUND], {
      cwd: user.folder,
      env: { HOME: user.folder },
    });
    await finishing.waitFor('waiting for another host');
    await database.passLeaseTime(31);
    expect(await finishing.exited).toMatchObject({ code: 0 });
    await fresh.renewed(...ONLY_SOUND);
    await old(0, 'renew', ...ONLY_SOUND);
    expect(ca.orders).toHaveLength(orders + 2);
    for (const alias of SOUND) expect(await user.serial(alias), alias).toBe(await fresh.serial(alias));
  },
);
