import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { NAME, type Site, site } from '../support/fault-site.ts';
import { installed, LAUNCHER, until, validFor } from '../support/index.ts';

/** Ignores SIGTERM, as does its child, whose id it leaves in a file. */
const hangAt = (event: string) => `if [ "$1" = ${event} ]; then trap '' TERM HUP; sleep 300 & echo $! >child; wait; fi`;

/** A zombie has ended; it only waits for an init that reaps it. */
function isRunning(pid: string): boolean {
  try {
    return !readFileSync(`/proc/${pid.trim()}/stat`, 'utf8').includes(') Z ');
  } catch {
    return false;
  }
}

const childEnded = (user: Site) => {
  const pid = user.read('child');
  return until(() => !isRunning(pid), { timeout: 20_000 });
};

test.each(['SIGINT', 'SIGTERM', 'SIGHUP'] as const)(
  '%s cleans up the challenge and releases the lock',
  async (signal) => {
    const user = await site();
    const hook = user.tracingHook();
    user.set({ hook: hook.path }).ca.inject('validation', { delay: Infinity });
    const child = user.begin();
    await until(() => user.requests('challenge').length > 0);
    expect([user.list('www').length, user.exists('lock')]).toEqual([1, true]);
    expect(await child.stop(signal)).toMatchObject({ code: 1, stderr: expect.stringContaining('interrupted') });
    expect([user.list('www'), user.exists('lock')]).toEqual([[], false]);
    expect(hook.events().slice(-2)).toEqual(['clean_challenge', 'exit_hook']);
    await user.renewed();
    expect(await user.verdict()).toEqual(validFor(NAME));
  },
);

test('SIGTERM ends a running deploy hook with its children, and the deployment is owed', async () => {
  const user = await site();
  user.set({ hook: user.tracingHook(hangAt('deploy_cert')).path });
  const child = user.begin();
  await until(() => user.read('child'));
  expect((await child.stop()).code).toBe(1);
  await childEnded(user);
  const hook = user.tracingHook();
  await user.renewed();
  expect([hook.calls('deploy_cert').length, user.ca.orders.length]).toEqual([1, 1]);
});

describe('hook_timeout', () => {
  test('ends a program with its children, and the challenge is cleaned up', async () => {
    const user = await site({ hook_timeout: 3 });
    const hook = user.tracingHook(hangAt('deploy_challenge'));
    const { code, stderr } = await user.set({ hook: hook.path }).renew();
    expect([code, stderr]).toEqual([
      1,
      expect.stringMatching(/deploy_challenge .* timed out after 3 seconds.*hook_timeout/),
    ]);
    await childEnded(user);
    expect([hook.calls('clean_challenge').length, user.list('www'), user.exists('lock')]).toEqual([1, [], false]);
  });

  test.each([
    ['a reload', { reload: 'sleep 300' }, ''],
    ["a module's function", { hook: './hook.mjs' }, 'export const deployCert = () => new Promise(() => {});'],
    ['the loading of a module', { hook: './hook.mjs' }, 'await new Promise(() => {});'],
  ])('covers %s', async (_, settings, module) => {
    const user = (await site({ hook_timeout: 1, ...settings })).write({ 'hook.mjs': module });
    expect(await user.renew()).toMatchObject({ code: 1, stderr: expect.stringContaining('timed out') });
  });
});

describe.skipIf(!installed('script'))('at a terminal', () => {
  const atTerminal = (user: Site, input?: string) =>
    user.run('script', ['-qec', `'${process.execPath}' '${LAUNCHER}' renew`, '/dev/null'], { input });

  test('a hook can ask questions, on its input and on /dev/tty', async () => {
    const user = await site();
    const ask = 'if [ "$1" = deploy_challenge ]; then read -r a; read -r b </dev/tty; echo "$a $b" >answers; fi';
    user.set({ hook: user.tracingHook(ask).path });
    expect((await atTerminal(user, 'yes\nreally\n')).code).toBe(0);
    expect([user.read('answers'), await user.verdict()]).toEqual(['yes really\n', validFor(NAME)]);
  });

  test('a time-out that was asked for still ends the children', async () => {
    const user = await site({ hook_timeout: 3 });
    user.set({ hook: user.tracingHook(hangAt('deploy_cert')).path });
    expect(await atTerminal(user)).toMatchObject({ code: 1, stdout: expect.stringContaining('timed out') });
    await childEnded(user);
  });
});
