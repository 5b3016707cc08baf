// Whatever the cause, we stay inside the CA's limits.
import { rmSync } from 'node:fs';
import { expect, test } from 'vitest';
import { DAY, HOUR, MINUTE } from '../../src/base/time.ts';
import { site } from '../support/fault-site.ts';
import { errorsOf, mostWithin, World } from '../support/world.ts';

const names = (count: number) => Array.from({ length: count }, (_, index) => `n${index}.test`).join('\n');

test('something that keeps deleting the key is stopped loudly, and --force passes with a warning', async () => {
  const user = await site();
  for (let run = 0; run < 4; run++) {
    await user.renewed();
    rmSync(user.path('certs/a.test/privkey.pem'));
  }
  expect(await user.renew()).toMatchObject({ code: 1, stderr: expect.stringContaining('4 certificates in a day') });
  expect(user.ca.orders).toHaveLength(4);
  expect(await user.renew('--force')).toMatchObject({
    code: 0,
    stderr: expect.stringContaining('beyond the order budget'),
  });
  expect(user.ca.certificates).toHaveLength(5);
});

test('two configs that give one alias different names get five certificates a week', async () => {
  const world = (await World.start({ domains: 'a.test' })).set({ domains: 'a.test b.test' }, 'other.yaml');
  const failures = [];
  for (let run = 0; run < 12; run++) {
    failures.push(errorsOf(await (await world.pass(6 * HOUR)).renew({}, run % 2 ? 'other.yaml' : 'config.yaml')));
  }
  expect(world.ca.certificates).toHaveLength(5);
  expect(failures.at(-1)).toContain('something keeps making it due');
});

test('names that are added one by one are no loop', async () => {
  const world = await World.start();
  for (let count = 1; count <= 8; count++) {
    expect(errorsOf(await world.write({ 'domains.txt': names(count).replaceAll('\n', ' ') }).renew())).toBe('');
  }
});

test('six folders with the same names get five certificates', async () => {
  const world = await World.start();
  const report = await world
    .write({ 'domains.txt': [...'abcdef'].map((alias) => `a.test > ${alias}`).join('\n') })
    .renew();
  expect([world.ca.certificates.length, errorsOf(report)]).toEqual([
    5,
    expect.stringContaining('these names have had 5'),
  ]);
});

test.each([24 * HOUR, 160 * HOUR])('a life of %i ms is renewed as often as it needs', async (lifetime) => {
  const world = await World.start({}, { lifetime });
  const reports = await world.runDaemon(9 * DAY);
  expect(reports.map(errorsOf).join('')).toBe('');
  expect(world.live()?.notAfter).toBeGreaterThan(world.now);
});

test('a name with failing DNS fails at most five validations an hour, in however many certificates', async () => {
  const world = await World.start();
  world
    .write({ 'domains.txt': names(8).replaceAll('.test', '.test dead.test') })
    .faults.deadNames((name) => name === 'dead.test', 'dns');
  for (let run = 0; run < 5; run++) expect((await (await world.pass(11 * MINUTE)).renew()).hasFailed).toBe(true);
  const failed = world.ca.authorizations.filter(({ name, status }) => name === 'dead.test' && status === 'invalid');
  expect(failed).toHaveLength(4);
});

test("the account's orders are limited, and renewals in the CA's window do not count", async () => {
  const world = (await World.start({ order_limit: 3 })).write({ 'domains.txt': names(5) });
  expect(errorsOf(await world.renew())).toContain('3 orders in three hours');
  expect(world.ca.orders).toHaveLength(3);
  expect(errorsOf(await (await world.pass(3 * HOUR + MINUTE)).renew())).toBe('');
  expect(errorsOf(await (await world.pass(70 * DAY)).renew())).toBe('');
  expect(world.ca.certificates).toHaveLength(10);
});

test('orders that never reached the CA are not counted', async () => {
  const world = (await World.start({ order_limit: 2 })).write({ 'domains.txt': names(2) });
  const mend = world.ca.inject('newOrder', { times: Infinity, problem: { type: 'serverInternal', status: 500 } });
  expect((await world.renew()).hasFailed).toBe(true);
  mend();
  expect(errorsOf(await (await world.pass(5 * MINUTE)).renew())).toBe('');
});

test('a fault on this machine does not have before_order stop a service every few minutes', async () => {
  const world = await World.start({ before_order: 'echo >> stops; rm -rf www; : > www' });
  await world.runDaemon(DAY);
  expect(world.read('stops')).toHaveLength(4);
});

test.each([502, 503])(
  "one certificate's %i with Retry-After holds the others back, in later runs too",
  async (status) => {
    const world = (await World.start({ concurrency: 1 })).write({ 'domains.txt': names(5) });
    const mend = world.faults.maintenance(status);
    const asked = () => world.ca.requests.filter(({ endpoint }) => endpoint === 'newOrder').length;
    expect([(await world.renew()).results.filter(({ error }) => error).length, asked()]).toEqual([5, 1]);
    mend();
    await (await world.write({ 'domains.txt': names(6) }).pass(30 * MINUTE)).renew({ force: true });
    expect(asked()).toBe(1);
    expect(errorsOf(await (await world.pass(31 * MINUTE)).renew())).toBe('');
  },
);

test.each([
  ['moves the key', 'mv "$3" elsewhere.key'],
  ['moves every file', 'mv "$3" "$4" "$5" "$6" www/'],
  ['empties the chain', ': > "$5"'],
])('a deploy hook that %s gets one certificate, which is renewed in time', async (_, script) => {
  const user = await site();
  user.set({ hook: user.tracingHook(`[ "$1" != deploy_cert ] || ${script}`).path });
  await user.renewed();
  expect(await user.renewed()).toContain('not due');
  await user.pass(70 * DAY).renewed();
  expect(user.ca.certificates).toHaveLength(2);
});

test('so does a reload that moves the key, or an exit hook', async () => {
  const move = 'mv certs/a.test/privkey.pem elsewhere.key';
  const [byReload, byExit] = [await site({ reload: move }), await site()];
  byExit.set({ hook: byExit.tracingHook(`[ "$1" != exit_hook ] || ${move} || true`).path });
  for (const user of [byReload, byExit, byReload, byExit]) await user.renewed();
  expect([byReload.ca.orders.length, byExit.ca.orders.length]).toEqual([1, 1]);
});

test('the daemon tries a failing deploy a few times a day, and keeps saying that it fails', async () => {
  const world = await World.start();
  const mend = world.faults.hookFails();
  const tries: number[] = [];
  world.at(world.now + 2 * DAY, mend);
  await world.runDaemon(3 * DAY, () => {
    while (tries.length < world.calls('deploy').length) tries.push(world.now);
  });
  expect(mostWithin(DAY, tries)).toBe(4);
  expect(world.alerts.map(({ event }) => event).join(' ')).toMatch(/^(failure )+recovery$/);
  expect(world.ca.orders).toHaveLength(1);
});

test('before_order is not run every few minutes while the CA fails', async () => {
  const world = await World.start({ before_order: 'printf x >>stops' });
  world.ca.inject('newOrder', { times: Infinity, problem: { type: 'serverInternal', status: 500 } });
  await world.runDaemon(12 * HOUR);
  expect(world.read('stops')).toBe('xxxx');
});

test('a wrong clock is not reported as mended by a run that did not look', async () => {
  const world = await World.start();
  await world.renew();
  world.skew = -10 * DAY;
  await world.runDaemon(6 * HOUR);
  expect(world.alerts.map(({ event }) => event)).toEqual(['failure']);
});

test('a failure that stores no pause does not make the daemon loop', async () => {
  const world = await World.start({ accept_terms: false });
  expect(await world.runDaemon(25 * MINUTE)).toHaveLength(3);
});

test("a daemon's day is in proportion to what is due", async () => {
  const world = (await World.start()).write({ 'domains.txt': names(20) });
  await world.renew();
  // Each then wants its renewal information asked for at a time of its own.
  for (const [index, certificate] of world.ca.certificates.entries()) {
    const start = certificate.notAfter - 30 * DAY;
    world.ca.setRenewalWindow(certificate, { start, end: start + DAY, retryAfter: 6 * 3600 + 60 * index });
  }
  const reports = await world.runDaemon(DAY);
  expect(reports.length).toBeLessThanOrEqual(8);
  expect(world.calls('unchanged').length).toBeLessThanOrEqual(20 * 7);
});

test('a certificate of 160 hours that gained five names on its first day is renewed when it is due', async () => {
  const world = await World.start({}, { lifetime: 160 * HOUR });
  for (let count = 1; count <= 6; count++)
    await world.write({ 'domains.txt': names(count).replaceAll('\n', ' ') }).renew();
  expect(errorsOf(await (await world.pass(84 * HOUR)).renew())).toBe('');
  expect(world.ca.certificates).toHaveLength(7);
});

test('an hourly job renews 8-hour certificates at half their life, without a failure or a warning', async () => {
  const world = await World.start({}, { lifetime: 8 * HOUR, renewalInfo: false });
  for (let run = 0; run < 30; run++) expect(errorsOf(await (await world.pass(HOUR)).renew())).toBe('');
  expect(world.ca.certificates).toHaveLength(8);
  expect(world.log.filter(({ level }) => level === 'warn')).toEqual([]);
});

test.each([
  [24, 'run every 4 hours'],
  [12, 'run every 2 hours'],
])('a job that runs every %i hours, as long as a certificate lives, is told to %s', async (hours, advice) => {
  const world = await World.start({}, { lifetime: hours * HOUR });
  for (let run = 0; run < 2; run++) await (await world.pass(hours * HOUR)).renew();
  expect(world.log.filter(({ level }) => level === 'warn')).toMatchObject([
    { message: expect.stringContaining(advice) },
  ]);
});

test('failed dry runs at the staging CA do not hold back the corrected one', async () => {
  const world = await World.start();
  const twin = await world.startCa();
  world.set({ staging_ca: twin.directoryUrl });
  twin.inject('validation', { times: 5, problem: { type: 'connection' } });
  for (let run = 0; run < 5; run++)
    expect(errorsOf(await world.renew({ dryRun: true }))).toContain('could not validate');
  expect(errorsOf(await world.renew({ dryRun: true }))).toBe('');
});

test('order_limit does not count renewals of unchanged names, with or without renewal information', async () => {
  const world = (await World.start({}, { renewalInfo: false })).write({ 'domains.txt': names(3) });
  await world.renew();
  expect(errorsOf(await (await world.set({ order_limit: 1 }).pass(70 * DAY)).renew())).toBe('');
  expect(world.ca.certificates).toHaveLength(6);
});

test.each([
  ['', 0],
  ['RENEW_DAYS=30', 1],
])('with short lives, a shell config with "%s" gets %i warnings of renew_days', async (line, count) => {
  const world = await World.start({}, { lifetime: 160 * HOUR });
  await world.renew();
  world.write({ config: `CA=${world.ca.directoryUrl}\nWELLKNOWN=${world.path('www')}\n${line}\n` });
  expect(errorsOf(await world.renew({}, 'config'))).toBe('');
  expect(world.log.filter(({ level, message }) => level === 'warn' && message.includes('renew_days'))).toHaveLength(
    count,
  );
});

test("when the CA's look-ups fail for a name and its wildcard, the cause is told, also once the budget is spent", async () => {
  const world = await World.start({ challenge: 'dns-01', 'dns.timeout': 0 });
  world.write({ 'domains.txt': 'a.test *.a.test', 'hook.mjs': 'export function deployChallenge() {}' });
  world.ca.inject('validation', { times: Infinity, problem: { type: 'dns', detail: 'SERVFAIL looking up TXT' } });
  expect(errorsOf(await world.renew())).toMatch(/^the CA could not validate .*SERVFAIL looking up TXT/);
  expect(world.alerts.at(-1)?.text).toContain('SERVFAIL looking up TXT');
  expect(world.ca.orders).toHaveLength(2);
  const later = errorsOf(await (await world.pass(5 * MINUTE)).renew());
  expect(later).toContain('4 times in an hour, first with: SERVFAIL looking up TXT');
});

test('each CA has a budget of its own', async () => {
  const world = (await World.start({ order_limit: 100 })).write({ 'domains.txt': 'a.test' });
  const mend = world.faults.deadNames(() => true);
  for (let run = 0; run < 4; run++) await world.renew({ force: true });
  mend();
  expect(errorsOf(await (await world.set({}).pass(MINUTE)).renew())).toContain('4 times in an hour');
  expect(errorsOf(await world.set({ ca: (await world.startCa()).directoryUrl }).renew())).toBe('');
});

test.each([
  [24 * HOUR, 6],
  [90 * DAY, 2],
])('for a life of %i ms, init prints a cron line that runs %i times a day', async (lifetime, times) => {
  const user = await site({}, { lifetime });
  await user.renewed();
  const [, hours] = (await user.acme(['init', '--cron'])).stdout.split(' ');
  const step = /\/(\d+)$/.exec(hours)?.[1];
  expect(step ? 24 / Number(step) : hours.split(',').length).toBe(times);
});
