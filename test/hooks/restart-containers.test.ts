// Every call names a socket of the test's own, so that none can reach an engine of the developer's.
import { chmodSync, copyFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { type Container, startEngine } from '../support/container-engine.ts';
import { installed, PROJECT, workspace } from '../support/index.ts';
import { canBeNobody, NOBODY } from '../support/nobody.ts';
import { CLEAN, startSite } from '../support/site.ts';

const HOOK = join(PROJECT, 'hooks/restart-containers.sh');
const DEPLOY_CERT = ['deploy_cert', 'a.test', 'privkey.pem', 'cert.pem', 'fullchain.pem', 'chain.pem', '1700000000'];

const failure = (text: string | RegExp) => ({ code: 1, stderr: expect.stringMatching(text) });

async function setUp(...containers: Container[]) {
  const engine = await startEngine([{ name: 'web' }, ...containers]);
  const home = workspace({ '.curlrc': 'include\nverbose\n' });
  const call = (
    named: string,
    { args = DEPLOY_CERT, host = `unix://${engine.socket}`, runner = [] as string[] } = {},
  ) => {
    const [command, ...rest] = [...runner, HOOK, ...args];
    return home.run(command, rest, { env: { DOCKER_HOST: host, RESTART_CONTAINERS: named } });
  };
  return { engine, home, call };
}

describe.skipIf(!installed('curl'))('restart-containers.sh', () => {
  test.for([['sh'], ['busybox', 'sh']])(
    'restarts a name and signals a name with a signal, under %s',
    async (runner) => {
      const { engine, call } = await setUp({ name: 'home-assistant_1' }, { name: 'proxy.1' });
      const result = await call('home-assistant_1, web:HUP proxy.1:SIGUSR2', { runner });
      expect(result).toMatchObject({ ...CLEAN, stdout: '' });
      expect(engine.actions).toEqual(['home-assistant_1 restart', 'web SIGHUP', 'proxy.1 SIGUSR2']);
    },
  );

  test.each<[string, Partial<Container>, RegExp]>([
    ['gone', {}, /gone .*a\.test.*No such container: gone.*404/],
    ['app:HUP', { state: 'exited' }, /is not running.*409/],
    ['app:RELOAD', {}, /invalid signal/],
    ['app', { cannotStart: 'port is already allocated' }, /port is already allocated.*500/],
    ['app', { thenBecomes: 'exited' }, /app .*has stopped/],
    ['app', { thenBecomes: 'restarting' }, /app .*has stopped/],
    ['app:HUP', { thenBecomes: 'exited' }, /app:HUP .*has stopped/],
  ])('fails for %s with %j, and still serves the others', async (named, habits, reason) => {
    const { engine, call } = await setUp({ name: 'app', ...habits });
    expect(await call(`${named} web:HUP`)).toMatchObject(failure(reason));
    expect(engine.actions.at(-1)).toBe('web SIGHUP');
  });

  test('leaves alone a container whose id merely begins with the name', async () => {
    const { engine, call } = await setUp({ name: 'other', id: 'db41f0' });
    expect(await call('db')).toMatchObject(failure('no container has that name'));
    expect(engine.actions).toEqual([]);
  });

  // With an empty signal, the engine would send SIGKILL.
  test.each(['web:', ':HUP', 'web/json', 'web?x', 'web:HUP:1', '*'])('sends nothing for the typo %s', async (named) => {
    const { engine, call } = await setUp();
    expect(await call(named)).toMatchObject(failure('NAME or NAME:SIGNAL'));
    expect(engine.paths).toEqual([]);
  });

  test('warns that a signal undoes the restart policy unless-stopped', async () => {
    const { call } = await setUp({ name: 'app', restartPolicy: 'unless-stopped' });
    expect(await call('app:HUP')).toMatchObject({ code: 0, stderr: expect.stringMatching(/next boot.*"always"/) });
    expect(await call('app')).toMatchObject(CLEAN);
  });

  test.each(['', ' , '])('fails if the list is "%s"', async (named) => {
    const { call } = await setUp();
    expect(await call(named)).toMatchObject(failure('RESTART_CONTAINERS'));
  });

  test('fails if the socket is missing, is not named as one, or hangs up', async () => {
    const { engine, home, call } = await setUp();
    expect(await call('web', { host: `unix://${home.path('none')}` })).toMatchObject(failure('no socket at'));
    expect(await call('web', { host: engine.socket })).toMatchObject(failure('DOCKER_HOST must name a socket'));
    engine.server.prependListener('connection', (connection) => connection.destroy());
    expect(await call('web')).toMatchObject(failure(/web did not take .*curl: /));
  });

  test.skipIf(!canBeNobody())('tells a user who may not use the socket what to change', async () => {
    const { engine, home } = await setUp();
    copyFileSync(HOOK, home.path('hook.sh'));
    for (const path of [home.folder, dirname(engine.socket), engine.socket]) chmodSync(path, 0o755);
    const identity = [`--reuid=${NOBODY}`, `--regid=${NOBODY}`, '--clear-groups'];
    const env = { DOCKER_HOST: `unix://${engine.socket}`, RESTART_CONTAINERS: 'web' };
    const result = await home.run('setpriv', [...identity, './hook.sh', ...DEPLOY_CERT], { env });
    expect(result).toMatchObject(failure(/user 65534 may not use .*group/));
  });

  test('ignores other events', async () => {
    const { engine, call } = await setUp();
    for (const args of [['unchanged_cert', 'a.test'], ['exit_hook'], ['an_event_of_the_future'], []]) {
      expect(await call('web', { args })).toMatchObject({ ...CLEAN, stdout: '' });
    }
    expect(engine.paths).toEqual([]);
  });

  test('fails the run while its container is down, and the next run finishes with no new order', async () => {
    const web: Container = { name: 'web', state: 'exited' };
    const engine = await startEngine([web]);
    const { home, ca } = await startSite({ hook: HOOK });
    const env = { DOCKER_HOST: `unix://${engine.socket}`, RESTART_CONTAINERS: 'web:HUP' };
    expect(await home.acme(['renew'], { env })).toMatchObject(failure('is not running'));
    web.state = 'running';
    expect(await home.acme(['renew'], { env })).toMatchObject({ code: 0 });
    expect(engine.actions).toEqual(['web SIGHUP']);
    expect(ca.certificates).toHaveLength(1);
  });
});
