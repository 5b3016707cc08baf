import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { inspect } from 'node:util';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { factsOfProcess } from '../../src/base/processes.ts';
import { systemClock } from '../../src/base/time.ts';
import { acmeSh } from '../../src/challenges/dns/providers/acme-sh/definition.ts';
import { isBoundToFail, missingVariables } from '../../src/challenges/dns/providers/acme-sh/provider.ts';
import { readEnvFile } from '../../src/hooks/acme-sh/assignments.ts';
import { folderFor, withFolder } from '../../src/hooks/acme-sh/folder.ts';
import { quote } from '../../src/hooks/shell.ts';
import { installAcmeSh } from '../support/acme-sh.ts';
import { failureOf, providerTools, until, workspace } from '../support/index.ts';

const record = { name: '_acme-challenge.a.test', value: '-value' };

describe('env_file', () => {
  const parse = (text: string) => readEnvFile(workspace({ env: text }).path('env'));

  test.each([
    [`A='x y' # note\n\n# B=1\nexport B=a#b;C=`, { A: 'x y', B: 'a#b', C: '' }],
    [`A='it'\\''s $HOME \\n'`, { A: "it's $HOME \\n" }],
    ['A="\\"\\$\\`\\\\ \\n \'"', { A: '"$`\\ \\n \'' }],
    [`A='one\ntwo=\nthree'\nB=x\\\ny`, { A: 'one\ntwo=\nthree', B: 'xy' }],
    ['  export A=1 B=2\nA = 3', { A: '3', B: '2' }],
    [`SAVED_A='__ACME_BASE64__START_${btoa("p'w")}__ACME_BASE64__END_'`, { A: "p'w" }],
  ])('reads %j', (text, variables) => {
    expect(parse(text)).toEqual(variables);
  });

  test.each([
    'A=$(echo hunter2)',
    'A="hunter2$B"',
    'A=`hunter2`',
    'A=x hunter2',
    'A=hunter2&x',
    'A: hunter2',
    'A=\u201chunter2\u201d',
    'A=~/hunter2',
    "A='hunter2",
    "A='hunter2'x'\nB='y'z'",
    '. hunter2',
  ])('refuses %j by its line, without quoting it', async (line) => {
    const error = await failureOf((async () => parse(`OK=1\n${line}\n`))());
    expect(error.message).toMatch(/env:2: /);
    expect(inspect(error)).not.toContain('hunter2');
  });

  test('reads back whatever was quoted for a shell', () => {
    const values = fc.string({ unit: fc.constantFrom(...'ab \'"\\$`#;~/\n\t') });
    const property = fc.property(values, (value) => void expect(parse(`A=${quote(value)}\n`)).toEqual({ A: value }));
    fc.assert(property, { seed: 1, numRuns: 500 });
  });

  test.each(['utf8', 'utf16le'] as const)('reads a file from Windows in %s', (encoding) => {
    const home = workspace({ env: Buffer.from("\ufeffA=1\r\nB='2'\r\n", encoding) });
    expect(readEnvFile(home.path('env'))).toEqual({ A: '1', B: '2' });
  });
});

describe("a script's list of variables", () => {
  const text = `dns_x_info='X\nOptions:\n KEY Key\n MAIL Mail\n TTL Default: "60".\n MISTAKE Unused
OptionsAlt:\n TOKEN Token\n ID Id\n ZONE Optional.\nAuthor: Y\n'\necho $KEY $MAIL $TTL $TOKEN $ID $ZONE`;

  test.each([
    ['dns_x', {}, 'KEY, MAIL; or TOKEN, ID', true],
    ['dns_x', { KEY: '' }, 'KEY, MAIL; or TOKEN, ID', true],
    ['dns_x', { TOKEN: 'x' }, 'ID', false],
    ['dns_x', { KEY: 'x', MAIL: 'x', ID: 'x' }, '', false],
    ['dns_aws', { AWS_ACCESS_KEY_ID: 'x' }, 'AWS_SECRET_ACCESS_KEY', true],
    ['dns_gcloud', {}, '', false],
  ])('%s with %j lacks "%s"', (api, given, missing, isRefused) => {
    expect(missingVariables({ api, text }, given)).toBe(missing);
    expect(isBoundToFail({ api, text }, given)).toBe(isRefused);
  });
});

describe('a call', () => {
  /** `$OUT` is a file for the script to report in. */
  function setUp(body: string, variables = '', { env = {}, hookTimeout = 60_000, api = 'dns_x' } = {}) {
    const installation = installAcmeSh({ [api]: `${api}_add() {\n${body}\n}\n${api}_rm() { ${api}_add "$@"; }\n` });
    const home = workspace({ env: variables, out: '' });
    const tools = {
      ...providerTools({ host: '127.0.0.1', port: 0 }),
      clock: systemClock,
      env: { PATH: process.env.PATH, OUT: home.path('out'), ...env },
      baseDir: home.folder,
      hookTimeout,
    };
    const options = { home: installation.folder, api, envFile: home.path('env') };
    const add = async (signal?: AbortSignal) => (await acmeSh.create(options, tools)).add(record, { signal });
    return { home, installation, options, tools, add, folder: folderFor(home.folder, api, options.envFile) };
  }

  test('gets its variables as text, none in its arguments, and neither our settings nor the debugging ones', async () => {
    const body = 'printf "%s|" "$@" "$A" "$B" "$DEBUG$LOG_FILE$ACME_STORE_KEY" >"$OUT"; cat /proc/$$/cmdline >>"$OUT"';
    const env = { A: 'overridden', B: 'inherited', DEBUG: '1', ACME_STORE_KEY: 'ours' };
    const { home, add } = setUp(body, `A='$(id) hunter2'\nLOG_FILE=log`, { env });
    await add();
    const start = '_acme-challenge.a.test|-value|$(id) hunter2|inherited||';
    expect(home.read('out').slice(0, start.length)).toBe(start);
    expect(home.read('out').slice(start.length)).not.toContain('hunter2');
  });

  test('saves in a private folder, and forgets it when the variables change', async () => {
    const body =
      'echo "$TOKEN,$SESSION" >>"$OUT"; _saveaccountconf TOKEN "$TOKEN"; _savedomainconf SESSION "of-$TOKEN"';
    const { home, folder, add } = setUp(body, 'TOKEN=old');
    await add();
    await add();
    home.write({ env: 'TOKEN=new' });
    await add();
    expect(home.read('out')).toBe('old,\nold,of-old\nnew,\n');
    expect(statSync(folder).mode & 0o777).toBe(0o700);
    for (const file of readdirSync(folder)) {
      expect(statSync(join(folder, file)).mode & 0o777).toBe(0o600);
      expect(readFileSync(join(folder, file), 'utf8')).not.toContain('old');
    }
  });

  test('keeps a token that the script has replaced', async () => {
    const body =
      'T=$([ "$T" ] && echo "$T" || _readaccountconf_mutable T); echo $T >>"$OUT"; _saveaccountconf_mutable T $T+';
    const { home, add } = setUp(body, 'T=first');
    for (let count = 0; count < 3; count++) await add();
    expect(home.read('out')).toBe('first\nfirst+\nfirst++\n');
  });

  test('does not run a password that was saved without escaping', async () => {
    const password = `a'; echo ran >>"$OUT"; '`;
    const { home, add } = setUp('echo "$P" >>"$OUT"; _saveaccountconf P "$P"', `P=${quote(password)}`);
    await add();
    await add();
    expect(home.read('out')).toBe(`${password}\n${password}\n`);
  });

  test('that fails says why, with every credential masked', async () => {
    const body = `_saveaccountconf SESSION s3ss10n; _err "denied s3ss10n: $X_Pass p%40ss%2fword $X_Key $MY_TOKEN"
      _err "Basic $(printf "me:$X_Pass" | base64) $(echo fetched | md5sum | cut -c-32)"`;
    const { add } = setUp(body, "X_Pass='p@ss/word'\nX_Key=ed", { env: { MY_TOKEN: 'inherited' } });
    expect((await failureOf(add())).message).toBe(
      `cannot set the TXT record ${record.name}: dns_x_add failed: denied [secret]: [secret] [secret] [secret] [secret] | Basic [secret] [secret]`,
    );
  });

  test.each([
    ['exit 3', 'it gave no reason'],
    ['echo 0; false', 'failed: 0'],
    ['echo "Code?"; read -r code', 'failed: Code?'],
    ['if', 'yntax error'],
  ])('of %j fails', async (body, reason) => {
    expect((await failureOf(setUp(body).add())).message).toContain(reason);
  });

  test.each(['sleep 600', 'until read -r answer; do echo "Well?"; sleep 0.1; done'])('of %j is ended', async (body) => {
    expect((await failureOf(setUp(body, '', { hookTimeout: 300 }).add())).message).toContain('dns_x_add timed out');
  });

  test('is ended by an interrupt, with what it started', async () => {
    const { home, add } = setUp('sleep 600 & echo $! >"$OUT"; wait');
    const controller = new AbortController();
    const failure = failureOf(add(controller.signal));
    await until(() => home.read('out').endsWith('\n'));
    controller.abort();
    expect(await failure).toMatchObject({ code: 'aborted' });
    await until(() => factsOfProcess(Number(home.read('out')))?.isZombie ?? true);
  });

  test('waits for its turn, also behind whoever else holds the folder', async () => {
    const { home, tools, folder, add } = setUp('echo in >>"$OUT"; sleep 0.05; echo out >>"$OUT"');
    let calls: Promise<unknown>[] = [];
    await withFolder(folder, 0, tools, async () => {
      calls = [add(), add(), add()];
      await until(() => tools.records.some(({ message }) => message.startsWith('waiting, since')));
      expect(home.read('out')).toBe('');
    });
    await Promise.all(calls);
    expect(home.read('out')).toBe('in\nout\n'.repeat(3));
  });

  test('runs in bash if acme.sh does', async () => {
    const { home, installation, add } = setUp('list=(a b); echo "$list" >"$OUT"');
    installation.write({ 'acme.sh': installation.read('acme.sh').replace('env sh', 'env bash') });
    await add();
    expect(home.read('out')).toBe('a\n');
  });

  test.each([
    ['dns_aws', 'AWS_ACCESS_KEY_ID=id', 'dns_aws needs AWS_SECRET_ACCESS_KEY'],
    ['dns_acmedns', 'ACMEDNS_USERNAME=me', 'needs ACMEDNS_PASSWORD, ACMEDNS_SUBDOMAIN'],
    ['dns_azure', 'AZUREDNS_MANAGEDIDENTITY=true', 'managed identity'],
  ])('of %s is never made with only %s', async (api, variables, message) => {
    const { home, add } = setUp('echo ran >"$OUT"', variables, { api });
    expect((await failureOf(add())).message).toContain(message);
    expect(home.read('out')).toBe('');
  });

  test.each([
    [{ api: 'x' }, undefined],
    [{ api: 'dns_x.sh' }, undefined],
    [{ api: 'dns_y' }, 'acme.sh has no script dns_y'],
    [{ api: '../acme' }, '"../acme" is not the name of a DNS script'],
    [{ home: '/nowhere' }, 'cannot find /nowhere/acme.sh'],
  ])('with %j lacks: %s', (changes, message) => {
    expect(acmeSh.unmet?.({ ...setUp(':').options, ...changes })[0]?.message).toBe(message);
  });
});
