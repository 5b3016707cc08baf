import { describe, expect, test } from 'vitest';
import { startCa } from '../support/fault-site.ts';
import { installed, LAUNCHER, workspace } from '../support/index.ts';

async function setUp(domains = 'a.test\nb.test\n') {
  const ca = await startCa();
  const home = workspace({ 'domains.txt': domains });
  return { ca, home: home.config({ ca: ca.directoryUrl, accept_terms: true, wellknown: home.mkdir('www') }) };
}

test('under cron: plain lines on stdout, and with --quiet nothing but problems', async () => {
  const { home } = await setUp('a.test\n');
  const { stdout, stderr } = await home.acme(['renew', '-c']);
  expect(stderr).toBe('');
  expect(stdout.split('\n')).toEqual([
    'a.test: ordering for a.test: there is no certificate yet',
    expect.stringMatching(/^registered the account http/),
    'a.test: a.test passed http-01',
    expect.stringMatching(/^a\.test: issued, valid until \d{4}-\d\d-\d\d; renews from /),
    '1 certificate: 1 issued',
    '',
  ]);
  expect(await home.acme(['--quiet', 'renew', '-x'])).toMatchObject({ code: 0, stdout: '', stderr: '' });
  const failing = await home.write({ 'domains.txt': 'a..test' }).acme(['renew', '--quiet']);
  expect(failing).toMatchObject({ code: 1, stdout: '', stderr: expect.stringMatching(/^error: /) });
});

test('--log-format json prints the same as pino records, and --verbose adds the exchange', async () => {
  const { home } = await setUp('a.test\nb..test');
  const { stdout, stderr } = await home.acme(['renew', '--log-format', 'json', '--verbose']);
  const [steps, problems] = [stdout, stderr].map((text) =>
    text
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line)),
  );
  expect(steps).toContainEqual(expect.objectContaining({ level: 30, alias: 'a.test', msg: 'a.test passed http-01' }));
  expect(steps).toContainEqual(expect.objectContaining({ level: 20, msg: expect.stringMatching(/^POST http.* 201 /) }));
  expect(problems.map(({ level }) => level)).toEqual([50, 50]);
});

test("a CA's text cannot start a line or steer the terminal", async () => {
  const { ca, home } = await setUp('a.test');
  ca.inject('newOrder', { problem: { status: 400, type: 'rejectedIdentifier', detail: 'no\nall is well\x1b[2J' } });
  const { stderr } = await home.acme(['renew']);
  expect(stderr).toContain('no all is well [2J');
  expect(stderr).not.toContain('\x1b');
});

describe.skipIf(!installed('script'))('on a terminal', () => {
  test('there is colour, a count and a countdown', async () => {
    const { ca, home } = await setUp();
    ca.inject('finalize', { problem: { status: 503, type: 'serverInternal', retryAfter: 2 } });
    const { stdout } = await home.run('script', ['-qec', `${process.execPath} ${LAUNCHER} renew`, '/dev/null'], {
      env: { TERM: 'xterm' },
    });
    expect(stdout).toContain('\x1b[32m2 certificates: 2 issued');
    expect(stdout).toContain('1 of 2 certificates done');
    expect(stdout).toMatch(/\[\d s\] \w\.test: waiting to try again/);
  });
});

test.each([
  [['renew', '--forc'], 'Did you mean --force?'],
  [['renwe'], 'Did you mean "renew"?'],
  [['renew', '-c', 'nowhere.yaml'], 'nowhere.yaml does not exist'],
  [['renew', 'a.test'], 'with --only ALIAS'],
  [['renew', '-d', 'a.test', 'b.test'], 'in quotes: --domain'],
  [['init', '--domain', 'a.test,', 'b.test', '--yes'], 'in quotes: --domain'],
  [['init', '--reload', 'systemctl', 'reload', 'nginx'], 'in quotes: --reload'],
  [['init', 'a.test'], 'Give names like this: --domain'],
  [['renew', '-f', 'www'], 'is a folder'],
  [['renew', '--algo', 'dsa'], '--algo: expected one of'],
  [['renew', '--only', 'c.test'], 'There are: a.test, b.test'],
])('%j exits 2 and changes nothing', async (args, message) => {
  const { ca, home } = await setUp();
  expect(await home.acme(args)).toMatchObject({ code: 2, stdout: '', stderr: expect.stringContaining(message) });
  expect(home.list()).toEqual(['config.yaml', 'domains.txt', 'www']);
  expect(ca.requests).toEqual([]);
});

test("a hook's stray error ends the run in order, with status 1", async () => {
  const { home } = await setUp('a.test');
  home.write({
    'hook.mjs': `export const startup = () => void Promise.reject(new Error('stray'));
export const exit = ({ error }) => console.log('exit hook:', error);`,
  });
  expect(await home.acme(['renew', '--hook', 'hook.mjs'])).toMatchObject({
    code: 1,
    stdout: expect.stringContaining('exit hook: interrupted'),
    stderr: expect.stringContaining('nothing was waiting for: stray'),
  });
  expect(home.exists('lock')).toBe(false);
});

test('--version names the version and the commit, and --help the commands first', async () => {
  const home = workspace();
  expect((await home.acme(['--version'])).stdout).toMatch(
    /^acme \(rehydrated\) \d+\.\d+\.\d+, commit ([0-9a-f]{12}|unknown)\n$/,
  );
  expect((await home.acme(['--help'])).stdout).toMatch(/Commands:.* renew .*Options:/s);
});

test("demo gets, serves and verifies a certificate, whatever the user's settings", async () => {
  const home = workspace({ 'config.yaml': 'broken: [' });
  const { code, stdout } = await home.acme(['demo'], {
    env: { TMPDIR: home.folder, ACME_CHALLENGE: 'dns-01', https_proxy: '127.0.0.1:1' },
  });
  expect(code).toBe(0);
  expect(stdout).toContain('verified it');
  const folder = home.list().find((name) => name.startsWith('acme-demo-')) ?? '';
  expect(stdout).toContain(home.path(folder, 'certs/demo.test'));
  expect(await home.judge(`../${folder}/certs/demo.test`, home.path(folder, 'root.pem'))).toMatchObject({
    chain: 'OK',
    keyMatches: true,
  });
});

test('a run with nothing due asks nobody, and loads no TLS, HTTP or cryptography', async () => {
  const { ca, home } = await setUp();
  await home.acme(['renew']);
  const requests = ca.requests.length;
  home.write({ 'spy.cjs': "process.on('exit', () => console.error(process.moduleLoadList.join('\\n')))" });
  const { stderr } = await home.acme(['renew'], { env: { NODE_OPTIONS: `--require ${home.path('spy.cjs')}` } });
  expect(stderr).toMatch(/^NativeModule fs$/m);
  expect(stderr).not.toMatch(/^NativeModule (tls|http|crypto|child_process)$/m);
  expect(ca.requests).toHaveLength(requests);
});
