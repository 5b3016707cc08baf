import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { COMMANDS, COMMON_FLAGS, namesOf } from '../../src/cli/definitions.ts';
import { installed, outputOf, PROJECT, run, workspace } from '../support/index.ts';
import { CLEAN } from '../support/site.ts';
import { openTerminal } from '../support/terminal.ts';

/** What is typed before Tab, and what the line becomes. */
const CASES = [
  ['acme boo', 'acme bootstrap'],
  ['acme renew --dr', 'acme renew --dry-run'],
  ['acme account ro', 'acme account rollover'],
  ['acme status --log-format j', 'acme status --log-format json'],
  ['acme --config my', 'acme --config my.yaml'],
  ['acme --config my.yaml sta', 'acme --config my.yaml status'],
  ['acme revoke my', 'acme revoke my.yaml'],
  ['acme --vers', 'acme --version'],
];

async function homeWithScript(shell: string) {
  const home = workspace({ 'my.yaml': '', 'bin/acme': '#!/bin/sh\n' });
  return home.write({ script: (await home.acme(['completion', shell])).stdout });
}

for (const [shell, ...flags] of [
  ['bash', '--norc'],
  ['zsh', '-f'],
]) {
  test.skipIf(!installed('tmux', shell))(`Tab completes in ${shell}`, async () => {
    const terminal = await openTerminal(await homeWithScript(shell), [shell, ...flags]);
    await terminal.type(`. ./script; acme() { echo "<acme $*>"; }; PS1='rea''dy> '\r`);
    await terminal.waitFor('ready>');
    for (const [typed, completed] of CASES) {
      await terminal.type(`${typed}\t\r`);
      expect(await terminal.waitFor(`<${completed}>\nready>`)).not.toMatch(/not found|error|_acme:/);
    }
  });
}

test.skipIf(!installed('fish'))('fish offers the same', async () => {
  const home = await homeWithScript('fish');
  const commands = CASES.map(([typed]) => `complete -C '${typed}' | cut -f1`);
  const result = await home.run('fish', ['-c', ['set -p PATH $PWD/bin', 'source script', ...commands].join('\n')]);
  expect(result).toMatchObject(CLEAN);
  expect(result.stdout.trim().split('\n')).toEqual(CASES.map(([, line]) => line.split(' ').at(-1)));
});

describe.skipIf(!installed('man'))('the man page', () => {
  const args = ['--warnings=w', '--local-file', join(PROJECT, 'dist/acme.1')];
  const env = { MANWIDTH: '80', LANG: 'C.UTF-8' };

  test('renders without a warning', async () => {
    expect(await run('man', args, { env })).toMatchObject(CLEAN);
  });

  test('has every command and flag', async () => {
    const words = (await outputOf('man', args, { env })).split(/[\s,]+/);
    const flags = [...COMMON_FLAGS, ...COMMANDS.flatMap(({ flags = [] }) => flags)].flatMap(namesOf);
    expect(words).toEqual(expect.arrayContaining([...COMMANDS.map(({ name }) => name), ...flags, 'metrics_file']));
  });
});
