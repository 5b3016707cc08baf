import { chmodSync, statSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { DAY } from '../../src/base/time.ts';
import { NAME, type Site, site } from '../support/fault-site.ts';
import { installed, outputOf, run } from '../support/index.ts';

const KEY = `certs/${NAME}/privkey.pem`;
const modeOf = (user: Site, file: string) => statSync(user.path(file)).mode & 0o777;

test('a key_group that does not exist costs no order', async () => {
  const user = await site({ key_group: 'no-such-group' });
  expect((await user.renew()).stderr).toContain('there is no group "no-such-group"');
  expect(user.ca.orders).toEqual([]);
});

// Only root can become another user.
describe.skipIf(process.getuid?.() !== 0 || !installed('setpriv', 'setfacl'))('read as nobody', () => {
  async function openSite(settings: object = {}) {
    const user = await site(settings);
    chmodSync(user.folder, 0o755);
    return user;
  }

  async function canRead(user: Site, file: string, id = 65534) {
    const { code } = await run('setpriv', [`--reuid=${id}`, `--regid=${id}`, '--clear-groups', 'cat', user.path(file)]);
    return code === 0;
  }

  const accountKey = (user: Site) => `accounts/${user.list('accounts')[0]}/account_key.pem`;

  test('by default a key is for its owner alone', async () => {
    const user = await openSite();
    await user.renewed();
    expect([await canRead(user, 'domains.txt'), await canRead(user, KEY), modeOf(user, KEY)]).toEqual([
      true,
      false,
      0o600,
    ]);
  });

  test('key_group admits that group only, to every renewal and format, and not to the account', async () => {
    const user = await openSite({ key_group: 'nogroup', formats: ['combined'] });
    for (const args of [[], ['--force']]) {
      await user.renewed(...args);
      for (const name of ['privkey.pem', 'fullchain.pem', 'combined.pem']) {
        expect(await canRead(user, `certs/${NAME}/${name}`), name).toBe(true);
      }
      expect([await canRead(user, KEY, 65533), await canRead(user, accountKey(user))]).toEqual([false, false]);
    }
  });

  test('the key is readable by the time deploy_cert runs', async () => {
    const user = await openSite({ key_group: 'nogroup' });
    const read = '[ "$1" != deploy_cert ] || setpriv --reuid=65534 --regid=65534 --clear-groups cat "$3" >seen';
    await user.set({ hook: user.tracingHook(read).path }).renewed();
    expect(user.read('seen')).toBe(user.read(KEY));
  });

  test.each(['issued', 'adopted'])('key_mode applies to a certificate that was %s, with no reissue', async (how) => {
    const user = await openSite();
    if (how === 'adopted') user.inherit(DAY);
    await user.set({ key_mode: '0600' }).renewed();
    expect(await canRead(user, KEY)).toBe(false);
    await user.set({ key_mode: '0644' }).renewed();
    expect([await canRead(user, KEY), user.ca.certificates.length]).toEqual([true, 1]);
  });

  test.each(['certs', `certs/${NAME}`])('a default ACL on %s reaches each new key', async (folder) => {
    const user = await openSite();
    await outputOf('setfacl', ['-m', 'u:nobody:rx,d:u:nobody:rx', user.mkdir(folder)]);
    for (const args of [[], ['--force']]) {
      await user.renewed(...args);
      expect([await canRead(user, KEY), await canRead(user, KEY, 65533)]).toEqual([true, false]);
    }
  });

  test.each([
    ['022', 0o644, true],
    ['027', 0o640, false],
  ])("a shell config's umask %s holds for the set, and not for the account", async (umask, mode, isReadable) => {
    const user = await openSite();
    user.write({ config: `umask ${umask}\nCA=${user.ca.directoryUrl}\nWELLKNOWN=www\nACCOUNT_KEY_ALGO=prime256v1\n` });
    await user.renewed('-f', 'config', '--accept-terms');
    expect([modeOf(user, KEY), await canRead(user, KEY)]).toEqual([mode, isReadable]);
    expect(modeOf(user, accountKey(user))).toBe(0o600);
  });
});
