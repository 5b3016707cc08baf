// A server or a hook may quote a secret in its error. Errors are logged, stored, alerted, and told to the exit hook.

import { renameSync } from 'node:fs';
import { expect, test } from 'vitest';
import { resolveCa } from '../../src/acme/presets.ts';
import { Transport } from '../../src/acme/transport.ts';
import { Logger } from '../../src/base/context.ts';
import { systemClock } from '../../src/base/time.ts';
import { HttpClient } from '../../src/net/http.ts';
import { accountFolder } from '../../src/store/layout.ts';
import { startService } from '../support/servers.ts';
import { workspace } from '../support/workspace.ts';
import { World } from '../support/world.ts';

const SECRET = 'hunter22-of-the-keystore';

test.each<[string, (world: World) => unknown]>([
  ['the CA', ({ ca }) => ca.inject('newOrder', { problem: { type: 'rejectedIdentifier', detail: `not ${SECRET}` } })],
  ['a validation', ({ ca }) => ca.inject('validation', { problem: { type: 'unauthorized', detail: `not ${SECRET}` } })],
  ['a deploy hook', (world) => throwIn(world, 'deployCert')],
  ['the start-up hook', (world) => throwIn(world, 'startup')],
])('a secret in an error of %s gets no further', async (_, arrange) => {
  const world = await World.start({ pkcs12_password: SECRET });
  arrange(world);
  await world.renew();
  const stored = ['certs/a.test/state.json', 'certs/.notes', 'certs/.runs.json', 'acme.prom'];
  expect(world.alerts[0].text).toContain('not [secret]');
  expect(world.calls('exit')[0].error).toContain('not [secret]');
  expect(JSON.stringify(world.alerts)).not.toContain(SECRET);
  expect(JSON.stringify(world.log)).not.toContain(SECRET);
  for (const file of stored.filter((name) => world.exists(name))) expect(world.read(file), file).not.toContain(SECRET);
});

const withLogin = (url: string, login = `CORP\\me:p#/${SECRET}`) => url.replace('://', `://${login}@`);

test("the credentials in a CA's URL go to its server alone", async () => {
  const seen: unknown[] = [];
  const start = () =>
    startService(({ headers }) => {
      seen.push(headers.authorization);
      return {};
    });
  const [own, other, http] = [await start(), await start(), new HttpClient({ env: {} })];
  const transport = new Transport(resolveCa(withLogin(`${own.url}/directory`)), http);
  for (const { url } of [own, other]) await transport.get(`${url}/x`, 'it', { clock: systemClock, log: new Logger() });
  await http.close();
  expect(seen).toEqual([`Basic ${btoa(`CORP\\me:p#/${SECRET}`)}`, undefined]);
});

test("the password in a CA's URL is neither shown nor stored, and a new one costs no account or order", async () => {
  const world = await World.start();
  await world.set({ ca: withLogin(world.ca.directoryUrl), accept_terms: false }).renew();
  expect(world.alerts[0].text).toContain(`there is no account at ${world.ca.directoryUrl}`);
  await world.set({ ca: withLogin(world.ca.directoryUrl) }).renew();
  expect(JSON.stringify(world.log)).not.toContain(SECRET);
  expect(world.read('certs/a.test/state.json')).not.toContain(SECRET);
  await world.set({ ca: withLogin(world.ca.directoryUrl, 'me:another') }).renew();
  expect(world.ca.accounts).toHaveLength(1);
  expect(world.ca.certificates).toHaveLength(1);
});

test('an account and a certificate that were stored under a URL with credentials stay in use', async () => {
  const world = await World.start();
  await world.renew();
  const [bare, ca] = [world.ca.directoryUrl, withLogin(world.ca.directoryUrl, `me:${SECRET}`)];
  renameSync(accountFolder(world.path('accounts'), bare), accountFolder(world.path('accounts'), ca));
  world.write({ 'certs/a.test/state.json': world.read('certs/a.test/state.json').replaceAll(bare, ca) });
  await world.set({ ca }).write({ 'domains.txt': 'a.test\nb.test\n' }).renew();
  expect(world.ca.accounts).toHaveLength(1);
  expect(world.ca.certificates.map(({ names }) => names)).toEqual([['a.test'], ['b.test']]);
});

test('"acme env" leaves out the credentials of URLs, and commands that may hold some', async () => {
  const url = withLogin('https://ca.test/dir');
  const commands = { reload: `curl -H "Authorization: Bearer ${SECRET}"`, after_order: 'systemctl start nginx' };
  const home = workspace().config({ ca: url, staging_ca: url, fallback_ca: url, old_ca: url }, commands);
  const { stdout } = await home.acme(['env']);
  expect(stdout).toContain(' CA="https://ca.test/dir"');
  expect(stdout).toContain('systemctl start nginx');
  expect(stdout).not.toContain(SECRET);
});

test('the error for a URL in the wrong place does not quote its password', async () => {
  const install = [{ file: 'cert.pem', to: 'cert.pem', host: `ssh://me:${SECRET}@nas` }];
  const home = workspace().config({
    ca: withLogin('htps://ca.test'),
    served_at: withLogin('postgres://db/x'),
    install,
  });
  const { stderr } = await home.acme(['env']);
  expect(stderr.match(/config\.yaml:\d/g)).toHaveLength(3);
  expect(stderr).not.toContain(SECRET);
});

function throwIn(world: World, event: string) {
  world.write({ 'bad.mjs': `export function ${event}() { throw new Error('not ${SECRET}'); }` });
  world.set({ pkcs12_password: SECRET, hook: ['./hook.mjs', './bad.mjs'] });
}
