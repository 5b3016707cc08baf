import { chmodSync, linkSync, lstatSync, readFileSync, renameSync, statSync, symlinkSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { appendLine, removeAlias } from '../../src/config/domains/edit.ts';
import { ENCODINGS } from '../config/load.ts';
import { validFor, workspace } from '../support/index.ts';
import { canBeNobody, handToNobody } from '../support/nobody.ts';
import { CLEAN, startSite } from '../support/site.ts';

const stderrWith = (text: string) => ({ code: 2, stderr: expect.stringContaining(text) });

test.runIf(canBeNobody())(
  'an ordinary user adds a site, hands its key on, proves the reload and removes it',
  async () => {
    const { home, ca, configure, httpPort, judge } = await startSite();
    home.write({ 'domains.txt': '# Our sites\na.test # the shop\n' });
    const acme = await handToNobody(home, [4242]);
    expect(await acme('add', 'Mail.test', 'smtp.test', '--alias', 'mail')).toMatchObject(CLEAN);
    expect(await acme('renew')).toMatchObject(CLEAN);
    expect(await judge('mail')).toEqual(validFor('mail.test', 'smtp.test'));

    const install = [{ file: 'combined.pem', to: 'haproxy/mail.pem', group: '4242' }];
    configure({ certificates: { mail: { install, reload: 'touch reloaded' } } });
    const check = () => acme('check', '--only', 'mail', '--http-port', String(httpPort));
    expect(await check()).toMatchObject({ code: 0, stderr: expect.stringContaining('never run for mail') });
    expect(await acme('deploy', 'mail')).toMatchObject(CLEAN);
    expect([statSync(home.path('haproxy/mail.pem')), home.exists('reloaded')]).toMatchObject([{ gid: 4242 }, true]);
    expect(await check()).toMatchObject(CLEAN);

    const key = home.read('certs/mail/privkey.pem');
    const removal = await acme('remove', 'mail');
    expect(removal).toMatchObject({ ...CLEAN, stdout: expect.stringMatching(/left the copy.*config\.yaml:\d+/s) });
    expect([home.read('domains.txt'), home.exists('certs/mail')]).toEqual(['# Our sites\na.test # the shop\n', false]);
    expect(home.read(`archive/mail/${home.list('archive/mail')[0]}/privkey.pem`)).toBe(key);
    configure();
    expect(await acme('renew')).toMatchObject(CLEAN);

    expect(await acme('add', 'smtp.test', 'mail.test', '--alias', 'mail')).toMatchObject(CLEAN);
    expect(await acme('renew')).toMatchObject(CLEAN);
    expect([home.read('certs/mail/privkey.pem'), ca.orders.length]).toEqual([key, 2]);
  },
);

test('a word that looks like a forgotten --alias gets a warning', async () => {
  const { home } = await startSite();
  expect(await home.acme(['add', 'mail.test', 'mail'])).toMatchObject({
    code: 0,
    stderr: expect.stringContaining('--alias mail'),
  });
});

test('an alias can be revoked, alone or as it is removed, and a revoked certificate does not come back', async () => {
  const { home, ca } = await startSite();
  await home.write({ 'domains.txt': 'a.test\nb.test > b\n' }).acme(['renew']);
  expect(await home.acme(['revoke', 'A.test'])).toMatchObject(CLEAN);
  expect(await home.acme(['revoke', 'a.test'])).toMatchObject(stderrWith('has no live certificate'));

  ca.inject('revokeCert', { problem: { status: 403, type: 'unauthorized' } });
  expect((await home.acme(['remove', 'b', '--revoke'])).code).toBe(1);
  expect([home.read('domains.txt'), home.exists('certs/b/cert.pem')]).toEqual(['a.test\nb.test > b\n', true]);
  const removal = await home.acme(['remove', 'b', '--revoke', '--reason', 'keyCompromise']);
  expect(removal).toMatchObject({ ...CLEAN, stdout: expect.stringContaining('revoked the certificate') });
  expect(home.list(`archive/b/${home.list('archive/b')[0]}`)).toContainEqual(expect.stringMatching(/^privkey-/));
  await home.acme(['add', 'b.test', '--alias', 'b']);
  expect(home.exists('certs/b')).toBe(false);
});

test('remove archives a folder that nothing lists, and leaves one that lies inside it', async () => {
  const files = { 'certs/web/privkey.pem': 'outer', 'certs/web/a/privkey.pem': 'inner' };
  const home = workspace({ config: 'CA=http://127.0.0.1:1/dir', 'domains.txt': 'a.test > web/a\n', ...files });
  expect(await home.acme(['remove', 'web', '-f', 'config'])).toMatchObject(CLEAN);
  expect([home.list('certs/web'), home.list(`archive/web/${home.list('archive/web')[0]}`)]).toEqual([
    ['a'],
    ['privkey.pem'],
  ]);
});

describe('nothing changes for', () => {
  const DOMAINS = 'a.test www.a.test\n';
  const attempt = async (line: string, env = {}) => {
    const config = 'listen: ":80"\ncertificates:\n  own: { domains: own.test }';
    const home = workspace({ 'config.yaml': config, 'domains.txt': DOMAINS });
    const result = await home.acme(line.split(' '), { env });
    expect([home.list(), home.read('domains.txt')]).toEqual([['config.yaml', 'domains.txt'], DOMAINS]);
    return result;
  };

  test.each(['add WWW.a.test a.test', 'add www.a.test', 'add own.test'])('%s, which is there', async (line) => {
    expect(await attempt(line)).toMatchObject({ ...CLEAN, stdout: expect.stringContaining('nothing was added') });
  });

  test.each([
    ['add a.test www.a.test --alias again', 'has these very names'],
    ['add a.test b.test', 'is taken by'],
    ['add b.test *.b.test', 'cannot be validated by http-01'],
    ['add https://b.test/', 'Write only the name'],
    ['add 192.0.2.1', 'profile: shortlived'],
    ['add b.test --alias x#y', 'an alias cannot have'],
    ['remove www.a.test', 'It is a name of "a.test"'],
    ['remove own', 'config.yaml:3'],
    ['remove ..', 'cannot be an alias'],
  ])('%s', async (line, complaint) => {
    expect(await attempt(line)).toMatchObject(stderrWith(complaint));
  });

  test('a domains.txt that is not read', async () => {
    expect(await attempt('add b.test', { ACME_DOMAINS: 'c.test' })).toMatchObject(stderrWith('is not read'));
  });
});

describe('an edit keeps', () => {
  const { 'trailing comments': _, ...encodings } = ENCODINGS;

  test.each(Object.entries(encodings).filter(([name]) => !/spaces|tabs/.test(name)))('%s', async (name, rewrite) => {
    const home = workspace({ list: rewrite('a.test # café\n\nb.test\nc.test\n') });
    await appendLine(home.path('list'), 'd.test > dé');
    for (const alias of ['a.test', 'b.test']) await removeAlias(home.path('list'), alias, false);
    const expected = rewrite('# café\n\nc.test\nd.test > dé\n');
    expect(readFileSync(home.path('list'))).toEqual(Buffer.from(name.includes('final') ? `${expected}\n` : expected));
  });

  test.each([symlinkSync, linkSync])('the mode, and a second name made by $name', async (link) => {
    const home = workspace({ real: 'a.test\nb.test\n' });
    chmodSync(home.path('real'), 0o664);
    link(home.path('real'), home.path('list'));
    await removeAlias(home.path('list'), 'a.test', false);
    expect([home.read('real'), lstatSync(home.path('real')).mode & 0o777]).toEqual(['b.test\n', 0o664]);
  });
});

test('a name in another script, and a folder that is a link, are removed and come back with no order', async () => {
  const { home, ca } = await startSite({}, { skipValidation: true });
  const folder = 'certs/xn--bcher-kva.test';
  await home.write({ 'domains.txt': 'bücher.test\n' }).acme(['renew']);
  renameSync(home.path(folder), home.path('elsewhere'));
  symlinkSync('../elsewhere', home.path(folder));
  expect([(await home.acme(['remove', 'Bücher.test'])).code, home.exists(folder)]).toEqual([0, false]);
  expect(await home.acme(['add', 'bücher.test'])).toMatchObject({ code: 0 });
  expect([(await home.acme(['renew'])).code, ca.orders.length]).toEqual([0, 1]);
});
