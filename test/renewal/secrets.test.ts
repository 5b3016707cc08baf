// A server or a hook may quote a secret in its error. Errors are logged, stored, alerted, and told to the exit hook.
import { expect, test } from 'vitest';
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

function throwIn(world: World, event: string) {
  world.write({ 'bad.mjs': `export function ${event}() { throw new Error('not ${SECRET}'); }` });
  world.set({ pkcs12_password: SECRET, hook: ['./hook.mjs', './bad.mjs'] });
}
