import { chmodSync } from 'node:fs';
import { expect, test } from 'vitest';
import { Semaphore } from '../../src/base/concurrency.ts';
import { PROTOCOL } from '../../src/hooks/dehydrated-arguments.ts';
import type { HookSpec } from '../../src/hooks/events.ts';
import { Hooks } from '../../src/hooks/hooks.ts';
import { failureOf, PATH, testContext, workspace } from '../support/index.ts';

const hooksOf = (hooks: HookSpec[], variables = {}) =>
  new Hooks({ hooks, variables, chain: false, env: { PATH }, turn: new Semaphore(1) });
const challenge = (domain: string, value = 'v') => ({ domain, token: '-t', value, type: 'dns-01' });

test('a program, a script without #! and a function all get their arguments untouched', async () => {
  const home = workspace();
  const body = `printf '%s|' "$@" "$alias" >> ${home.path('out')}`;
  home.write({ program: `#!/bin/sh\n${body}`, bare: `[[ -n $BASH ]] && ${body}` });
  chmodSync(home.path('bare'), 0o755);
  const odd = `a  * '"$(echo x)\n`;
  const hooks: HookSpec[] = [
    { kind: 'program', path: home.path('program') },
    { kind: 'program', path: home.path('bare') },
    { kind: 'function', name: 'f', definitions: `alias=stale\nf() { ${body}; }` },
  ];
  await hooksOf(hooks, { alias: odd }).emit('deployChallenge', [challenge('a.test', odd)], testContext());
  expect(home.read('out')).toBe(`deploy_challenge|a.test|-t|${odd}|${odd}|`.repeat(3));
});

test('deploying stops at a failure, and cleaning goes on after one', async () => {
  const hook = workspace().tracingHook('[ "$2" != a.test ] || exit 7');
  const hooks = hooksOf([{ kind: 'program', path: hook.path }]);
  const events = [challenge('a.test'), challenge('b.test')];
  expect((await failureOf(hooks.emit('deployChallenge', events, testContext()))).message).toContain('exit status 7');
  expect((await failureOf(hooks.emitToAll('cleanChallenge', events, testContext()))).code).toBe('hook-failed');
  expect(hook.events()).toEqual(['deploy_challenge', 'clean_challenge', 'clean_challenge']);
});

test('bash does not run .bashrc before a function, even under ssh', async () => {
  const home = workspace({ '.bashrc': 'echo from bashrc' });
  const hooks = hooksOf([{ kind: 'function', name: 'f', definitions: 'f() { echo "$1"; }' }], {
    HOME: home.folder,
    SSH_CLIENT: '::1 1 22',
  });
  const event = { domain: 'a.test', alias: 'a.test', names: ['a.test'], folder: home.folder };
  expect(await hooks.emit('generateCsr', [event], testContext())).toBe('generate_csr\n');
});

test('calls never overlap', async () => {
  const home = workspace();
  const hook = home.tracingHook(`mkdir ${home.path('busy')} && sleep 0.05 && rmdir ${home.path('busy')}`);
  const hooks = hooksOf([{ kind: 'program', path: hook.path }]);
  await Promise.all(['a', 'b', 'c'].map((name) => hooks.emit('deployChallenge', [challenge(name)], testContext())));
  expect(hook.calls()).toHaveLength(3);
});

test("a failed challenge comes as a line for each of the reply's values", () => {
  const [, lines] = PROTOCOL.invalidChallenge[1]({ domain: 'a.test', reply: '{"a":[{"b":"x\\ny"}],"c":null}' });
  expect(lines.split('\n')).toEqual([
    '["a",0,"b"]\t"x\\ny"',
    '["a",0]\t{"b":"x\\ny"}',
    '["a"]\t[{"b":"x\\ny"}]',
    '["c"]\tnull',
    '[]\t{"a":[{"b":"x\\ny"}],"c":null}',
  ]);
});

test("when a hook cannot find a program, the hint names cron's PATH", async () => {
  const hook = workspace().tracingHook('no-such-program 2>/dev/null || exit');
  const hooks = hooksOf([{ kind: 'program', path: hook.path }]);
  const failure = await failureOf(hooks.emit('deployChallenge', [challenge('a.test')], testContext()));
  expect(failure.hint).toContain("cron's PATH");
});
