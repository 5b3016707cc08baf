// What a user installs: the tarball, in a project that has none of our development dependencies.
import { cpSync, readdirSync, readFileSync, statSync, symlinkSync } from 'node:fs';
import { join, relative } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import {
  freePort,
  installed,
  LAUNCHER,
  outputOf,
  PROJECT,
  serve,
  start,
  startDns,
  until,
  validFor,
  type Workspace,
  workspace,
} from '../support/index.ts';
import { judgePems, shownBy, startTestCa } from '../support/library.ts';

const read = (...parts: string[]) => readFileSync(join(PROJECT, ...parts), 'utf8');
const EXAMPLES = readdirSync(join(PROJECT, 'examples')).filter((name) => name.endsWith('.ts'));
const manifest = JSON.parse(read('package.json'));

describe('docs/library.md', () => {
  const page = read('docs/library.md');

  it('shows only code that is an example file, and links every example', () => {
    const blocks = [...page.matchAll(/^```(?:ts|js)\n(.*?)^```$/gms)].map(([, code]) => code);
    expect(blocks).not.toEqual([]);
    for (const block of blocks) expect(EXAMPLES.map((name) => read('examples', name))).toContain(block);
    for (const name of EXAMPLES) expect(page).toContain(`](../examples/${name})`);
  });

  it('has an example for every export', () => {
    const namesIn = (text: string, list: RegExp) =>
      [...text.matchAll(list)].flatMap(([, names]) => names.split(',').map((name) => name.trim().split(' ').at(-1)));
    const used = EXAMPLES.flatMap((name) => namesIn(read('examples', name), /\{([^}]*)\} from 'rehydrated'/g));
    expect(new Set(namesIn(read('src/index.ts'), /\{([^}]*)\} from/g))).toEqual(new Set(used));
  });

  it('explains every error code', () => {
    const codes = [...read('src/base/errors.ts').matchAll(/^ {2}\| '([\w-]+)'/gm)].map(([, code]) => code);
    expect(codes).toContain('aborted');
    for (const code of codes) expect(page).toContain(`| \`${code}\` |`);
  });
});

describe.skipIf(!installed('npm', 'tar', 'openssl'))('the packed package', () => {
  let project: Workspace;
  let compiled: Awaited<ReturnType<Workspace['run']>>;
  let launcherBefore: number;
  const example = (name: string) => project.path('dist', `${name}.js`);
  const script = (code: string, type = 'module') =>
    project.run(process.execPath, [`--input-type=${type}`, '--eval', code]);

  beforeAll(async () => {
    launcherBefore = statSync(LAUNCHER).ctimeMs;
    // npm 10 runs `prepare` despite --ignore-scripts, and a rebuild would pull dist/ from under the other tests.
    const copy = workspace();
    const filter = (path: string) => !['.git', 'node_modules', 'src', 'test'].includes(relative(PROJECT, path));
    cpSync(PROJECT, copy.folder, { recursive: true, filter });
    copy.write({ 'package.json': JSON.stringify({ ...manifest, scripts: {} }) });
    const env = { HOME: workspace().folder, npm_config_update_notifier: 'false' };
    const tarball = await outputOf('npm', ['pack', '--ignore-scripts', '--offline', '--silent'], {
      cwd: copy.folder,
      env,
    });

    project = workspace({ 'package.json': '{ "type": "module" }' });
    const unpacked = project.mkdir('node_modules/rehydrated');
    await outputOf('tar', ['-xzf', copy.path(tarball.trim()), '-C', unpacked, '--strip-components=1']);
    project.mkdir('node_modules/@types');
    for (const name of [...Object.keys(manifest.dependencies), '@types/node']) {
      symlinkSync(join(PROJECT, 'node_modules', name), project.path('node_modules', name));
    }
    for (const name of [...EXAMPLES, 'tsconfig.json']) cpSync(join(unpacked, 'examples', name), project.path(name));
    project.write({
      'mistakes.ts': `import { AcmeClient, type AcmeError, type CertificateManager, type Settings } from 'rehydrated';
        // @ts-expect-error
        export const settings: Settings = { chalenge: 'dns-01' };
        // @ts-expect-error
        export const code: AcmeError['code'] = 'oops';
        // @ts-expect-error
        export const listen = (manager: CertificateManager) => manager.on('idle', ({ alias }) => alias);
        // @ts-expect-error
        export const revoke = () => new AcmeClient({ ca: '' }).revoke('', { reason: 'bored' });`,
    });
    compiled = await project.run(process.execPath, [join(PROJECT, 'node_modules/typescript/bin/tsc'), '--listFiles']);
  });

  it('was packed without a rebuild', () => {
    expect(statSync(LAUNCHER).ctimeMs).toBe(launcherBefore);
  });

  it("type-checks strictly, its own declarations included, with no types but Node's", () => {
    const lines = compiled.stdout.trim().split('\n');
    expect(lines.filter((line) => !line.startsWith('/'))).toEqual([]);
    expect(compiled.code).toBe(0);
    expect(lines.filter((line) => /@types\/(?!node\/)/.test(line))).toEqual([]);
  });

  it('has no side effects on import, and loads nothing of the command', async () => {
    const { stdout, stderr } = await script(`
      import { createRequire } from 'node:module';
      const look = () => ({
        globals: Reflect.ownKeys(globalThis).map(String),
        listeners: process.eventNames().map((name) => [String(name), process.listenerCount(name)]),
        timers: process.getActiveResourcesInfo().filter((kind) => !/Req/.test(kind)),
        env: { ...process.env },
        umask: process.umask(),
      });
      const before = look();
      const names = [await import('rehydrated'), await import('rehydrated/testing')].map(Object.keys);
      const after = look();
      const loaded = Object.keys(createRequire(process.cwd() + '/').cache);
      console.log(JSON.stringify({ before, after, names, loaded }));`);
    expect(stderr).toBe('');
    const { before, after, names, loaded } = JSON.parse(stdout);
    expect(after).toEqual(before);
    expect(names).toEqual([['AcmeClient', 'AcmeError', 'CertificateManager', 'generateKey'], ['TestCa']]);
    expect(loaded.filter((file) => /commander|pino|undici|acme\.cjs/.test(file))).toEqual([]);

    // Nor can a later call load it.
    const lib = 'node_modules/rehydrated/dist/lib';
    const code = readdirSync(project.path(lib), { recursive: true, encoding: 'utf8' })
      .filter((name) => name.endsWith('.js'))
      .map((name) => project.read(join(lib, name)));
    expect(code.join()).toContain('// src/library/');
    expect(code.join().match(/\/\/ src\/cli\/.*|"commander"/g)).toBeNull();
  });

  it('can be required, and keeps its other files to itself', async () => {
    const { stdout } = await script(
      `console.log(require('rehydrated').AcmeClient.name);
      try { require('rehydrated/dist/lib/index.js'); } catch ({ code }) { console.log(code); }`,
      'commonjs',
    );
    expect(stdout).toBe('AcmeClient\nERR_PACKAGE_PATH_NOT_EXPORTED\n');
  });

  it('runs obtain.ts', async () => {
    const [home, port] = [workspace(), await freePort()];
    const ca = await startTestCa({ httpPort: port });
    const env = { CA: ca.directoryUrl, HOST: '127.0.0.1', PORT: String(port) };
    const obtain = (...names: string[]) => home.run(process.execPath, [example('obtain'), ...names], { env });
    expect(await obtain('a.test', 'b.test')).toMatchObject({ code: 0, stderr: '' });
    const pems = { key: home.read('privkey.pem'), fullchain: home.read('fullchain.pem') };
    expect(await judgePems(pems, ca.rootCertificate)).toEqual(validFor('a.test', 'b.test'));
    expect(await obtain('*.a.test')).toMatchObject({ code: 1, stderr: expect.stringMatching(/^challenge-failed: /) });
  });

  it('runs steps.ts', async () => {
    const [home, dns] = [workspace(), await startDns()];
    const ca = await startTestCa({ dnsServer: dns.hostPort });
    const step = (...args: string[]) =>
      outputOf(process.execPath, [example('steps'), ...args], { cwd: home.folder, env: { CA: ca.directoryUrl } });
    for (const [, name, value] of (await step('order', 'a.test', '*.a.test')).matchAll(/(\S+) TXT (\S+)/g)) {
      dns.addTxt(name, value);
    }
    expect(await step('finish')).toMatch(/^renew from /);
    const pems = { key: home.read('privkey.pem'), fullchain: home.read('fullchain.pem') };
    expect(await judgePems(pems, ca.rootCertificate)).toEqual(validFor('a.test', '*.a.test'));
    await step('revoke');
    expect(ca.certificates).toMatchObject([{ status: 'revoked', revocationReason: 4 }]);
  });

  it('runs server.ts with hook.ts, and stop() lets it end in the middle of a run', async () => {
    const [httpPort, httpsPort] = [await freePort(), await freePort()];
    const ca = await startTestCa({ httpPort });
    const home = workspace({ 'domains.txt': 'a.test\n' });
    home.config({ ca: ca.directoryUrl, accept_terms: true, hook: example('hook') });
    const env = { HOST: '127.0.0.1', HTTP_PORT: String(httpPort), HTTPS_PORT: String(httpsPort) };
    const server = start(process.execPath, [example('server')], { cwd: home.folder, env });
    await server.waitFor('serving a.test');
    expect(await shownBy(httpsPort, 'a.test', { ca: ca.rootCertificate })).toMatchObject({ trusted: true });
    await until(() => home.exists('a.test.crt') && !home.exists('lock'));
    expect(home.read('a.test.crt')).toBe(ca.certificates[0].fullchain);

    ca.inject('validation', { delay: Infinity });
    home.write({ 'domains.txt': 'a.test\nb.test\n' });
    server.kill('SIGHUP');
    await until(() => ca.authorizations[1].challenges[0].status === 'processing');
    expect(await server.stop()).toMatchObject({ code: 0, signal: null, stderr: '' });
    expect(home.exists('lock')).toBe(false);
  });

  async function setUpCorp() {
    const dns = await startDns();
    const ca = await startTestCa({ tls: true, dnsServer: dns.hostPort });
    const api = await serve(({ method, url = '' }, response) => {
      const [, , name, value] = url.split('/');
      dns[method === 'PUT' ? 'addTxt' : 'removeTxt'](name, value);
      response.end();
    });
    const home = workspace({ 'root.pem': ca.rootCertificate });
    const corp = { CORP_CA: ca.directoryUrl, CORP_ROOT: home.path('root.pem'), CORP_DNS: api.url };
    return { ca, dns, home, env: { ...corp, CORP_NAMESERVER: dns.hostPort } };
  }

  it('runs plugin.ts under the packed command', async () => {
    const { dns, home, env } = await setUpCorp();
    home.write({ 'domains.txt': 'a.test\n' }).config({
      plugins: example('plugin'),
      ca: 'acme://corp',
      accept_terms: true,
      challenge: 'dns-01',
      dns: { provider: 'corp', ...dns.settings },
    });
    const command = project.path('node_modules/rehydrated', manifest.bin.acme);
    expect(await home.run(process.execPath, [command, 'renew'], { env })).toMatchObject({ code: 0, stderr: '' });
    expect(await home.judge('a.test', home.path('root.pem'))).toEqual(validFor('a.test'));
    expect(dns.txt('_acme-challenge.a.test')).toEqual([]);
  });

  it('runs settings.ts, which ends by itself', async () => {
    const { ca, home, env } = await setUpCorp();
    const result = await home.run(process.execPath, [example('settings')], { env });
    expect(result).toMatchObject({ code: 0, stdout: 'serving shop\n', stderr: '' });
    const names = ['shop.example.test', '*.shop.example.test'];
    expect(await home.judge('shop', home.path('root.pem'))).toEqual(validFor(...names));
    expect(ca.accounts).toMatchObject([{ contact: ['mailto:shop@example.test'] }]);
  });

  it('runs test-ca.ts', async () => {
    const result = await project.run(process.execPath, ['--test', '--test-reporter=tap', example('test-ca')]);
    expect(result).toMatchObject({ code: 0, stdout: expect.stringContaining('# pass 2\n') });
  });
});
