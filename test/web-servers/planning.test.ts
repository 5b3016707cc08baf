import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { apache } from '../../src/web-servers/apache/apache.ts';
import type { SiteCertificate } from '../../src/web-servers/assign.ts';
import { insertBlocks, removeBlocks } from '../../src/web-servers/blocks.ts';
import { ConfigFiles } from '../../src/web-servers/config-files.ts';
import { restoreFiles } from '../../src/web-servers/journal.ts';
import { namedEndpoints, proposeCertificates } from '../../src/web-servers/names.ts';
import { nginx } from '../../src/web-servers/nginx/nginx.ts';
import { planEdit } from '../../src/web-servers/plan.ts';
import { type Files, testContext, workspace } from '../support/index.ts';

/** Reads a configuration, with the server's own answers played. */
async function read(text: string, more: Files = {}) {
  const server = text.includes('<VirtualHost') ? apache : nginx;
  const main =
    server === nginx
      ? `http {\n${text}\n}\n`
      : `LoadModule rewrite_module x\nLoadModule ssl_module x\nListen 443\n${text}\n`;
  const home = workspace({ main, ...more });
  const answer = `configuration file ${home.path('main')} test is successful\n  (*) ${home.path('main')}\nApache/2.4.62`;
  const files = new ConfigFiles();
  const sites = (await server.locate(async () => answer)).readSites(files);
  return { server, sites, files: files.all };
}

const certificate = (alias: string, changes: Partial<SiteCertificate> = {}): SiteCertificate => ({
  alias,
  names: [alias],
  keyKind: 'ecdsa',
  pair: { fullchain: `/certs/${alias}/fullchain.pem`, key: `/certs/${alias}/privkey.pem` },
  paths: [`/certs/${alias}/fullchain.pem`],
  challengeFolders: new Map([[alias, '/challenges']]),
  isIssued: true,
  isForTesting: false,
  mayUseDefaultSite: true,
  ...changes,
});

const plan = async (text: string, certificates = [certificate('a.test')], more: Files = {}) =>
  planEdit(await read(text, more), certificates, { add: certificates.map(({ alias }) => alias) });

const A = 'server { server_name a.test; }\n';
const SECURE = (more: string) => `${A}server {\nlisten 443 ssl;\nserver_name a.test;\n${more}\n}`;
const HOST = (more: string, address = '*:80') => `<VirtualHost ${address}>\nServerName a.test\n${more}\n</VirtualHost>`;

test('blocks come out again to the byte, wherever they went in', () => {
  const text = fc.array(fc.constantFrom('a;', ' ', '\t', '\n', '\r\n', '# \xe9', '}')).map((parts) => parts.join(''));
  const property = fc.property(
    text,
    fc.array(fc.nat(), { maxLength: 3 }),
    fc.string({ unit: 'binary', minLength: 1 }),
    (original, picks, alias) => {
      const offsets = picks
        .map((pick) => pick % (original.length + 1))
        .filter((offset) => original[offset - 1] !== '\r');
      const blocks = offsets.map((start) => ({
        purpose: 'tls' as const,
        aliases: [alias],
        start,
        end: start,
        indent: ' ',
        lines: ['x;'],
      }));
      const { text, marks } = removeBlocks(insertBlocks(original, blocks), 'file');
      expect(text).toBe(original);
      expect(marks).toEqual(blocks.map(() => expect.objectContaining({ aliases: [alias], isEdited: false })));
    },
  );
  fc.assert(property, { seed: 1, numRuns: 500 });
});

test('half a block is an error, and not a reason to delete what follows it', () => {
  const whole = '# BEGIN acme tls for a\nours;\n# END acme 1\n';
  expect(() => removeBlocks(`# BEGIN acme tls for a\ntheirs;\n${whole}`, 'file')).toThrow('without its other half');
});

test.each([
  ['new text', 'old'],
  ['ned', 'old'],
  ['old text', 'old'],
  ['edited since', 'edited since'],
])('after a kill, a file that holds "%s" becomes "%s"', (found, expected) => {
  const home = workspace({ site: found });
  restoreFiles([{ path: home.path('site'), before: 'old', after: 'new text' }], testContext().log);
  expect(home.read('site')).toBe(expected);
});

describe('names', () => {
  test.each([
    ['x.b.a.test', 2],
    ['x.a.test', 3],
    ['www.a.test', 4],
    ['www.other', 1],
    ['w1.other', 0],
  ])('nginx gives %s to site %i', async (host, index) => {
    const names = [String.raw`~^w.*\.`, 'www.*', '*.b.a.test', '.a.test', '# why\n"WWW.a.test"'];
    const { sites } = await read(names.map((name) => `server { server_name ${name}; }`).join('\n'));
    expect(namedEndpoints(nginx, sites, host).map(({ site }) => sites.indexOf(site))).toEqual([index]);
  });

  test('only public names are proposed, and sites that belong together share a certificate', async () => {
    const names = ['www.a.test', '_ localhost pi.local 192.0.2.1 *.c.test ~x', 'b.test', 'a.test'];
    const { sites } = await read(names.map((name) => `server { server_name ${name}; }`).join('\n'));
    expect(proposeCertificates(sites)).toEqual([['b.test'], ['a.test', 'www.a.test']]);
  });

  test('Lua, streams and conditions that do not hold bring no site', async () => {
    const lua = 'init_by_lua_block { x = { "}" } -- }\n y = #x .. [[}]] }\nupstream u { server a.test; }\n';
    expect((await read(lua + A)).sites).toHaveLength(1);
    const conditions = [
      'IfModule !mod_ssl.c',
      'IfDefine OFF',
      'IfVersion < 2.4',
      'IfFile /absent',
      'IfVersion >= 2.4.8',
    ];
    const hosts = conditions.map(
      (test, index) => `<${test}>\n${HOST(`ServerName s${index}`)}\n</${test.split(' ')[0]}>`,
    );
    expect((await read(hosts.join('\n'))).sites.map(({ names }) => names)).toEqual([['s4']]);
  });
});

test.each([
  ['server { listen 80 proxy_protocol; server_name a.test; }', 'PROXY protocol'],
  [SECURE('ssl_certificate /$ssl_server_name.pem;'), 'by a variable'],
  [SECURE('root /; ssl_certificate /old.pem;'), 'not a line of its own'],
  [`${A}server { listen 192.0.2.1:443 ssl; server_name b.test; }`, 'would hide the other'],
  [`${A}server { listen 443 ssl; ssl_certificate /real.pem; }`, 'would become the default'],
  ['server { server_name a.test b.test; }\nserver { listen 443 ssl; server_name b.test; }', 'has HTTPS at'],
  ['server { server_name b.test; }', 'no site is named a.test'],
  ['server { return 444; }', 'no site is named a.test'],
  [SECURE('').replace(A, ''), 'no site answers for a.test on port 80'],
  [HOST('RewriteEngine off'), 'RewriteEngine off'],
  [HOST('RewriteRule ^ /old'), 'rules that are not in force'],
  [HOST('Redirect permanent / https://a.test/'), 'redirect to itself'],
  [HOST('', '*:80 *:443'), 'port 443 and others alike'],
])('%j is left to a person', async (text, reason) => {
  expect((await plan(text)).leftovers.map((leftover) => leftover.reason)).toContainEqual(
    expect.stringContaining(reason),
  );
});

test('a site whose names are on two certificates gets neither', async () => {
  const { leftovers, uses } = await plan('server { server_name a.test b.test; }', [
    certificate('a.test'),
    certificate('b.test'),
  ]);
  expect(leftovers).toMatchObject([{ reason: expect.stringContaining('spread over') }]);
  expect(uses.tls).toEqual([]);
});

test('a path stays a path', async () => {
  const inFolder = (folder: string) =>
    plan(A, [certificate('a.test', { challengeFolders: new Map([['a.test', folder]]) })]);
  expect((await inFolder('/a b;c')).changes[0].after).toContain('alias "/a b;c/";');
  expect((await inFolder('/$host')).leftovers).toMatchObject([{ reason: expect.stringContaining('would misread') }]);
});

test('an included pair is left to the other sites that use it', async () => {
  const { changes } = await plan(SECURE('include pair;'), undefined, {
    pair: 'ssl_certificate a;\nssl_certificate_key b;\n',
  });
  expect(changes).toMatchObject([
    { after: expect.stringContaining('# acme replaced: include pair;\nssl_certificate /certs/a.test/') },
  ]);
});

test("a mail server's certificate gets the challenge path of the default site, and no more", async () => {
  const { uses, leftovers } = await plan('server { }', [certificate('mail.test', { mayUseDefaultSite: false })]);
  expect(uses.challenge).toHaveLength(1);
  expect(uses.tls).toEqual([]);
  expect(leftovers).toEqual([]);
});

test("another config's lines are not written over", async () => {
  const theirs = '# BEGIN acme tls for theirs\nlisten 443 ssl;\n# END acme 1\n';
  const { changes, leftovers } = await plan(`${A}server {\nserver_name b.test;\n${theirs}}`);
  expect(changes).toEqual([]);
  expect(leftovers[0].reason).toContain('which this config does not list');
});

test('a certificate on the first line of a site is replaced once, beside the other blocks', async () => {
  const config = await read('server {\nssl_certificate /old;\nlisten 80;\nlisten 443 ssl;\nserver_name a.test;\n}');
  const [{ before, after }] = planEdit(config, [certificate('a.test')], { add: ['a.test'], redirect: true }).changes;
  expect(after).not.toMatch(/^ssl_certificate \/old/m);
  expect(removeBlocks(after, 'file').text).toBe(before);
});

test('port 443 is opened only where port 80 is', async () => {
  const { changes } = await plan('server { listen 80; listen 10.0.0.1:8080; server_name a.test; }');
  expect(changes[0].after.match(/listen .*443.*/g)).toEqual(['listen 443 ssl;']);
});

test("Apache's copy has no port 80 in its name", async () => {
  const { changes } = await plan(HOST('ServerName http://a.test:80'));
  expect(changes[0].after.split('*:443')[1]).not.toContain(':80');
});

test.each([
  ['server { server_name a.test; location /shop { return 301 https://$host/shop; } }', true],
  ['server { server_name a.test; if ($scheme = http) { return 301 https://$host$request_uri; } }', false],
  [HOST('Redirect /shop https://a.test/shop\nRedirectMatch ^/old https://a.test/'), true],
  [HOST('RewriteEngine on\nRewriteCond %{HTTPS} off\nRewriteRule ^ https://%{HTTP_HOST}%{REQUEST_URI}'), false],
])('for %j, whether the redirect is offered is %j', async (text, isOffered) => {
  expect((await plan(text)).redirectOffer).toEqual(isOffered ? ['a.test'] : []);
});

test.each([
  ['listen 80\nserver_name a.test;', 'listen'],
  ['server_name a.test # the shop\n\nroot /srv;', 'server_name'],
  ['index index.html\nlocation / { }', 'index'],
  ['gzip on', 'gzip'],
])('the missing semicolon in %j is named, with its line', async (lines, name) => {
  await expect(read(`server {\n${lines}\n}`)).rejects.toThrow(`main:3: "${name}" has no ";"`);
});

test('a directive may go on over several lines', async () => {
  const { sites } = await read('server { server_name a.test\n  root.a.test index; }');
  expect(sites[0].names).toEqual(['a.test', 'root.a.test', 'index']);
});
