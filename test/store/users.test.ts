// What people do with a certificate's folder, through the built command.
import { execFileSync } from 'node:child_process';
import { copyFileSync, lstatSync, rmSync, statSync } from 'node:fs';
import { expect, test } from 'vitest';
import { DAY } from '../../src/base/time.ts';
import { installAcmeSh } from '../support/acme-sh.ts';
import { NAME, site } from '../support/fault-site.ts';
import { installed, PROJECT, validFor } from '../support/index.ts';
import { NOBODY } from '../support/nobody.ts';
import { certbotTree } from '../support/old-trees.ts';
import { FOLDER, PEMS } from './driver.ts';
import { served } from './snapshots.ts';

test("a deploy hook may glob, copy, chmod and readlink it, and the link's time tells of a renewal", async () => {
  const user = await site();
  const deploy = 'chmod 640 $d/*; cp $d/* plain; cp -a $d/*.pem linked; test $(readlink $5) = fullchain-$7.pem';
  const hook = user.tracingHook(
    `set -e; d=${FOLDER}; mkdir -p plain linked; [ "$1" != deploy_cert ] || { ${deploy}; }`,
  );
  await user.set({ hook: hook.path }).renewed();
  const before = lstatSync(user.path(FOLDER, 'fullchain.pem')).mtimeMs;
  await user.renewed('--force');
  const live = served(user.path(FOLDER), PEMS);
  expect([served(user.path('plain'), PEMS), served(user.path('linked'), PEMS)]).toEqual([live, live]);
  expect([user.liveIndex(), statSync(user.path(FOLDER, 'privkey.pem')).mode & 0o777]).toEqual([1, 0o640]);
  expect(lstatSync(user.path(FOLDER, 'fullchain.pem')).mtimeMs).toBeGreaterThan(before);
});

test('a key and a full chain are neither replaced by bootstrap nor renewed early', async () => {
  const user = await site();
  user.inherit(DAY, 'copies');
  for (const name of user.list(FOLDER)) if (!/^(privkey|fullchain)\.pem$/.test(name)) rmSync(user.path(FOLDER, name));
  expect((await user.acme(['bootstrap'])).stdout).toContain('has a certificate already');
  expect(await user.renewed()).toContain('not due');
  expect([user.ca.orders, user.liveIndex(), await user.verdict()]).toEqual([[], 0, validFor(NAME)]);
});

test.skipIf(process.getuid?.() !== 0 || !installed('setpriv'))("a user's job goes on after a run by root", async () => {
  const user = await site({ account_key_algo: 'prime256v1' });
  copyFileSync(`${PROJECT}/dist/acme.cjs`, user.path('acme.cjs'));
  execFileSync('chown', ['-R', '65534:65534', user.folder]);
  await user.renewed();
  expect(execFileSync('find', [user.folder, '!', '-uid', '65534']).toString()).toBe('');
  const asUser = ['--reuid=65534', '--regid=65534', '--clear-groups', process.execPath, 'acme.cjs'];
  expect(await user.run('setpriv', [...asUser, 'renew', '--force'])).toMatchObject({ code: 0, stderr: '' });
  expect([user.ca.accounts.length, user.liveIndex()]).toEqual([1, 1]);
});

test.skipIf(process.getuid?.() !== 0)(
  "root leaves nothing of its own in a user's folder, whatever it does",
  async () => {
    const home = installAcmeSh({}).write({ 'deploy/nas.sh': 'nas_deploy() { :; }' }).folder;
    const user = await site({
      wellknown: 'www/.well-known/acme-challenge',
      acme_sh: { home, deploy: [{ script: 'nas' }] },
    });
    const tree = certbotTree(user.ca);
    tree.add('b.test', 'authenticator = standalone', ['b.test']);
    execFileSync('chown', ['-R', `${NOBODY}:${NOBODY}`, user.folder]);
    for (const command of [
      ['bootstrap'],
      ['renew'],
      ['renew', '--domain', 'c.test', '--challenge', 'tls-alpn-01', '--alpn', 'alpn'],
      ['init', '--duckdns', 'home', '--config', 'new/config.yaml'],
      ['import', 'certbot', tree.folder, '--config', 'imported/config.yaml'],
      ['remove', NAME],
    ]) {
      expect((await user.acme(command)).code, command.join(' ')).toBe(0);
    }
    expect(execFileSync('find', [user.folder, '!', '-uid', `${NOBODY}`]).toString()).toBe('');
  },
);
