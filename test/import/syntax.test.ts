import { describe, expect, test } from 'vitest';
import { readConf } from '../../src/import/acme-sh/installation.ts';
import { Options, readCliIni, readConfigObj } from '../../src/import/certbot/config-files.ts';
import { script } from '../../src/import/shell-commands.ts';
import { run, workspace } from '../support/index.ts';
import { base64 } from '../support/old-trees.ts';

const fileWith = (content: string | Buffer) => workspace({ file: content }).path('file');

describe("certbot's renewal files", () => {
  test.each([
    ['k = a b  # comment', ['a b']],
    ['k=/var/www,', ['/var/www']],
    [`k = a, "b, c", 'd # e'`, ['a', 'b, c', 'd # e']],
    ['k = ,', []],
    ['k =', []],
    [`k = echo "it's $HOME"`, [`echo "it's $HOME"`]],
    [`k = '''say "a", 'b'\nagain''' # comment`, [`say "a", 'b'\nagain`]],
    ['\ufeff\t"k" = a\r\n', ['a']],
  ])('%j', (text, value) => {
    expect(readConfigObj(fileWith(text)).get('')?.get('k')).toEqual(value);
  });

  test.each([
    ['a = 1\nk = "secret', ':2: a quote is not closed'],
    ['[s]\n\nsecret', ':3: expected "key = value"'],
    ['k = 1\nk = secret', ':2: this key is set twice'],
    [Buffer.from('k = secret\xe9', 'latin1'), ':1: it has a character that is not UTF-8'],
  ])('refuses %j by its line, without showing it', (text, message) => {
    const file = fileWith(text);
    expect(() => readConfigObj(file)).toThrow(file + message);
    expect(() => readConfigObj(file)).not.toThrow('secret');
  });

  test('cli.ini has flags, in any of their spellings', () => {
    const text =
      '; x\nreuse-key\n--pre-hook: a, b#c # d\npost_hook "e # f"\nrenew-hook=g\nemail =\nmust-staple = False';
    const options = new Options(readCliIni(fileWith(text)));
    const texts = ['pre_hook', 'post_hook', 'deploy_hook', 'email'].map((name) => options.text(name));
    expect(texts).toEqual(['a, b#c', 'e # f', 'g', undefined]);
    expect([options.flag('reuse_key'), options.flag('must_staple')]).toEqual([true, false]);
  });
});

describe("acme.sh's conf files", () => {
  test.each([
    [`K='$(a) \`b\` "c" \\'`, '$(a) `b` "c" \\'],
    [`K='it's'`, "it's"],
    [`K='a'\\''b'`, "a'b"],
    [`K='a\nb'`, 'a\nb'],
    ['  export K="a \\"b\\" \\$c";  # comment', 'a "b" $c'],
    ['K=a#b\r', 'a#b'],
    [`K='${base64("a'\nb")}'`, "a'\nb"],
    [`K='old'\nK=''`, undefined],
  ])('%j', (line, value) => {
    const { values, todos } = readConf(fileWith(`#K='no'\n${line}\nNEXT='1'\n`));
    expect([values.get('K'), values.get('NEXT'), todos]).toEqual([value, '1', []]);
  });

  test('says where the shell would have done more', () => {
    const { values, todos } = readConf(fileWith('. /etc/tokens\nK="$HOME/x"\n'));
    expect(values.get('K')).toBe('$HOME/x');
    expect(todos).toEqual([expect.stringContaining(':1 is not NAME='), expect.stringContaining(':2: the $ or ` in K')]);
  });

  test('refuses a value that is cut off', () => {
    expect(() => readConf(fileWith("A='1'\nK='cut\nB='2'\n"))).toThrow(':2: a quote is not closed');
  });
});

test('joined commands all run, however one of them ends, and a failure shows', async () => {
  const commands = ['echo "$V"; exit 3', 'exit 0', 'echo b # comment', 'echo b # comment', 'pwd'];
  const text = script(commands, { variables: { V: "'$(a)" }, folder: '/' }) ?? '';
  expect(await run('sh', ['-c', text])).toMatchObject({ code: 3, stdout: "'$(a)\nb\n/\n" });
});

test("a command has the old client's PATH and umask, although cron and acme have narrower ones", async () => {
  const home = workspace({ 'my bin/tool': '#!/bin/sh\numask\necho "$PATH"\n' });
  const text = script(['tool'], { path: `/usr/bin:${home.path('my bin')}:.` });
  const { stdout } = await run('sh', ['-c', `umask 077; ${text}`], { env: { PATH: '/usr/bin:/bin' } });
  expect(stdout).toBe(
    `0022\n/usr/bin:${home.path('my bin')}:/usr/bin:/bin:/usr/local/sbin:/usr/local/bin:/usr/sbin:/sbin\n`,
  );
});
