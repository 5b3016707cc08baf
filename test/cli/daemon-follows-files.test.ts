// A daemon never acts on a list older than its files, and needs no signal for that.
import { appendFileSync, chmodSync, chownSync, renameSync, rmSync, symlinkSync } from 'node:fs';
import { expect, test } from 'vitest';
import { site } from '../support/fault-site.ts';
import { installed, serveWellKnown, startPebble, startService, until, validFor, workspace } from '../support/index.ts';
import { canBeNobody, handToNobody } from '../support/nobody.ts';

const SLEEPING = 'sleeping until';

test.skipIf(!installed('pebble'))('it keeps a name that "acme renew" has added, and takes up "acme add"', async () => {
  const pebble = await startPebble();
  const home = workspace({ 'domains.txt': 'a.test\n' });
  await serveWellKnown(home.mkdir('www'), { port: pebble.httpPort });
  home.config(pebble.settings, { wellknown: 'www', accept_terms: true });
  const daemon = home.start(['daemon']);
  await daemon.waitFor(SLEEPING);

  // Stopped, so that the command always gets there first.
  daemon.kill('SIGSTOP');
  home.write({ 'domains.txt': 'a.test www.a.test\n' });
  expect(await home.acme(['renew']).finally(() => daemon.kill('SIGCONT'))).toMatchObject({ code: 0 });
  const serial = await home.serial('a.test');
  await daemon.waitFor(/reloaded the settings.*1 not due\nsleeping/s);
  expect(await home.acme(['add', 'b.test'])).toMatchObject({ code: 0 });
  await daemon.waitFor('b.test: issued');
  expect(await home.serial('a.test')).toBe(serial);
  expect(await home.judge('a.test', pebble.rootFile)).toEqual(validFor('a.test', 'www.a.test'));
  expect(await home.judge('b.test', pebble.rootFile)).toEqual(validFor('b.test'));
});

test('wrong settings keep the old ones and alert, and mending them is a recovery', async () => {
  const inbox = await startService(() => ({}));
  const user = await site({ notify_url: `${inbox.url}/alerts`, heartbeat_url: `${inbox.url}/beat` });
  const alerts = () => inbox.requests.filter(({ path }) => path === '/alerts').map(({ body }) => JSON.parse(body));
  const daemon = user.start(['daemon']);
  await daemon.waitFor(SLEEPING);

  // Nothing can be read from this file, not even where alerts go.
  const good = user.read('config.yaml');
  rmSync(user.path('certs/a.test'), { recursive: true });
  user.write({ 'config.yaml': `[${'{'.repeat(good.length)}\n` });
  await daemon.waitFor('keeping the previous settings');
  expect(alerts()).toMatchObject([{ event: 'failure', text: expect.stringContaining('config.yaml') }]);
  expect(await user.verdict()).toEqual(validFor('a.test'));
  expect(inbox.requests.filter(({ path }) => path === '/beat')).toHaveLength(1);

  user.write({ 'config.yaml': `${good}\n\n\n` });
  await until(() => alerts().length === 2);
  expect(alerts()[1].event).toBe('recovery');
});

test('a start-up hook that writes the list is obeyed in that run, and causes no loop', async () => {
  const user = await site();
  const hook = user.tracingHook('[ "$1" = startup_hook ] && printf "# $$\\nb.test\\n" > domains.txt\nexit 0');
  const daemon = user.set({ hook: hook.path }).start(['daemon']);
  await daemon.waitFor(SLEEPING);
  expect(user.ca.orders.map(({ names }) => names)).toEqual([['b.test']]);
  expect(hook.calls('startup_hook')).toHaveLength(2);
});

test('it follows every kind of file under a shell config', async () => {
  const user = await site();
  rmSync(user.path('config.yaml'));
  user.mkdir('conf.d');
  const variables = `CA=${user.ca.directoryUrl} WELLKNOWN=$BASEDIR/www CONFIG_D=$BASEDIR/conf.d PARAM_ACCEPT_TERMS=yes`;
  user.write({ config: `${variables}\n. "\${BASEDIR}/local.sh"\n`, 'local.sh': '\n', 'other.txt': 'a.test c.test\n' });
  const daemon = user.start(['daemon', '-f', 'config']);
  const edits = [
    () => user.write({ 'domains.txt.d/more.txt': 'b.test\n' }),
    () => user.write({ 'conf.d/days.sh': 'RENEW_DAYS=20\n' }),
    () => user.write({ 'certs/b.test/config': 'RENEW_DAYS=21\n' }),
    () => appendFileSync(user.path('local.sh'), 'KEEP_GOING=no ACME_HTTP_TIMEOUT=20s CONTACT_EMAIL=me@a.test\n'),
    () => {
      symlinkSync('other.txt', user.path('link'));
      renameSync(user.path('link'), user.path('domains.txt'));
    },
  ];
  const runs = () => daemon.output().split(SLEEPING).length - 1;
  for (const [index, edit] of edits.entries()) {
    await until(() => runs() === index + 1);
    edit();
  }
  await until(() => runs() === edits.length + 1);
  expect(user.ca.orders.map(({ names }) => names)).toEqual([['a.test'], ['b.test'], ['a.test', 'c.test']]);
});

test.skipIf(!canBeNobody())('a secret that only root can see is no change once it is another user', async () => {
  const user = await site({ user: 'nobody', pkcs12_password_file: 'private/secret' });
  user.write({ 'private/secret': 'only for root' });
  await handToNobody(user);
  chownSync(user.path('private'), 0, 0);
  chmodSync(user.path('private'), 0o700);
  const daemon = user.start(['daemon']);
  await daemon.waitFor(SLEEPING);
  expect(await daemon.stop()).toMatchObject({ code: 0, stderr: '' });
  expect(await user.verdict()).toEqual(validFor('a.test'));
});
