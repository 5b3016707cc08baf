import { expect, test } from 'vitest';
import { COMMANDS, COMMON_FLAGS, namesOf } from '../../src/cli/definitions.ts';
import { parse } from '../../src/cli/parser.ts';
import { load } from '../config/load.ts';
import { workspace } from '../support/index.ts';

const errorOf = (line: string) => {
  try {
    return parse(line.split(' '));
  } catch (error) {
    return error;
  }
};

test('a command shows only its own options, and an example', async () => {
  const { code, stdout } = await workspace().acme(['status', '--help']);
  expect([code, stdout.match(/(?<=^ {2}(-\w, )?)--[\w-]+/gm)]).toEqual([0, ['--only', '--json', '--config', '--help']]);
  expect(stdout).toContain('acme status --json');
});

test.for([['--help'], ['-h'], ['help'], []])('%j shows every command on one screen', async (words) => {
  const { code, stdout } = await workspace().acme(words);
  const lines = stdout.trimEnd().split('\n');
  expect(code).toBe(0);
  expect(lines.length).toBeLessThanOrEqual(50);
  expect(lines.filter((line) => line.length > 80)).toEqual([]);
  expect(stdout.match(/(?<=^ {2})(?!acme )\w+/gm)).toEqual(COMMANDS.map(({ name }) => name));
});

test("renew's help has the common flags and spellings that the overview leaves out", async () => {
  const { stdout } = await workspace().acme(['renew', '--help']);
  expect(stdout.split(/[\s,]+/)).toEqual(expect.arrayContaining(COMMON_FLAGS.flatMap(namesOf)));
  expect(stdout).toContain('Also spelled: -c, --cron');
});

test.each(COMMANDS)('$name takes its examples, and every common flag', ({ name, examples, shows = [] }) => {
  const everyFlag = COMMON_FLAGS.flatMap((flag) => [
    namesOf(flag)[0],
    ...(flag.spelling.endsWith('>') ? ['text'] : []),
  ]);
  for (const [line] of examples) {
    const words = line.replace(/ > .*/, '').match(/'[^']*'|\S+/g);
    expect(parse([...words, ...everyFlag])?.command.name).toBe(name);
  }
  expect(COMMON_FLAGS.flatMap(namesOf)).toEqual(expect.arrayContaining(shows));
});

test('the settings in the help are ones that load', async () => {
  const [yaml] = /^ {2}certificates:\n(.+\n)+/m.exec((await workspace().acme(['deploy', '--help'])).stdout) ?? [];
  const { errors, settingsOf } = await load({
    'config.yaml': `  listen: ":80"\n${yaml}`,
    'domains.txt': 'a.test > mail',
  });
  expect(errors).toEqual([]);
  expect(settingsOf('mail')?.install).toContainEqual(expect.objectContaining({ file: 'privkey.pem', mode: 0o640 }));
});

test.each([
  ['certonly --nginx -d a.test --agree-tos', /^For --nginx, run "sudo acme init --nginx [^"]+"\.$/],
  ['init --nginx --agree-tos --email me@a.test', /^For --agree-tos, use --accept-terms.*--contact/],
  ['certonly --webroot -w /var/www -d a.test', /acme init --domain.*acme add NAME.*--wellknown WEBROOT/],
  ['renew --deploy-hook=x --pre-hook y', /reload: COMMAND.*before_order: COMMAND/],
  ['--issue -d a.test --standalone', /acme add NAME.*--listen :80/],
  ['--install-cert -d a.test --reloadcmd x', /"install".*reload: COMMAND/],
  ['renew --dns-cloudflare', /dns\.provider/],
  ['register --agree-tos -m me@a.test', /--accept-terms.*--contact/],
  ['certificates', /acme status/],
  ['delete', /acme remove/],
])('%s gets our words for it', (line, hint) => {
  expect(errorOf(line)).toMatchObject({ code: 'invalid-input', hint: expect.stringMatching(hint) });
});
