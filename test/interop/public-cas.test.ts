// The main job at each public CA, with its real preset and all of its known habits. docs/cas.md lists them.
import { rmSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { MINUTE } from '../../src/base/time.ts';
import { preload } from '../support/fault-site.ts';
import { installed, serveWellKnown, validFor, workspace } from '../support/index.ts';
import { startPublicCa, UNPAUSE_LINK } from '../support/public-cas.ts';
import { CLEAN } from '../support/site.ts';

const MINUTES = { timeout: 180_000 };

async function setUp(preset, domains = 'a.test\n') {
  const ca = await startPublicCa(preset);
  const home = workspace({ 'domains.txt': domains });
  await serveWellKnown(home.mkdir('www'), { port: ca.pebble.httpPort });
  const { kid, hmacKey } = ca.pebble.eab;
  const binding = preset === 'actalis' ? { eab_kid: kid, eab_hmac_key: hmacKey } : {};
  const base = { contact: 'me@a.test', wellknown: home.path('www'), ...binding };
  const configure = (changes = {}) => home.config(ca.settings, base, changes);
  configure();
  return { ca, home, configure, judge: (alias = 'a.test') => home.judge(alias, ca.pebble.rootFile) };
}

describe.skipIf(!installed('pebble', 'openssl'))('behind a proxy that plays it', () => {
  test.each([
    ['letsencrypt', ['a.test'], [400, 403, 404, 500]],
    ['zerossl', ['a.test'], []],
    ['actalis', ['a.test', 'www.a.test'], []],
  ])('%s does the main job', MINUTES, async (preset, names, refusals) => {
    const { ca, home, configure, judge } = await setUp(preset);
    const hook = home.tracingHook();
    expect(await home.acme(['register', '--accept-terms'])).toMatchObject(CLEAN);
    expect(await home.acme(['renew'])).toMatchObject(CLEAN);
    expect(await judge()).toEqual(validFor(...names));
    const [first, requests] = [home.read('certs/a.test/cert.pem'), ca.log.length];

    expect(await home.acme(['renew'])).toMatchObject(CLEAN);
    expect(ca.log).toHaveLength(requests);

    const forced = await home.acme(['renew', '--force']);
    expect(forced).toMatchObject(CLEAN);
    expect(forced.stdout).not.toContain('waiting 60 s');
    expect(home.read('certs/a.test/cert.pem')).not.toBe(first);
    expect([await judge(), ca.issued()]).toEqual([validFor(...names), 2]);
    expect(ca.log.map(({ status }) => status)).toEqual(expect.arrayContaining(refusals));

    configure({ wellknown: home.mkdir('unserved'), hook: hook.path }).write({ 'domains.txt': 'a.test\nb.test\n' });
    expect(await home.acme(['renew'])).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/could not validate b\.test: .*404/),
    });
    expect(hook.calls('invalid_challenge')).toEqual([['invalid_challenge', 'b.test', expect.stringContaining('404')]]);
    expect(home.list('unserved')).toEqual([]);

    configure().write({ 'domains.txt': 'b.test\n' });
    expect((await home.acme(['renew', '--force'])).code).toBe(0);
    expect([(await judge('b.test')).chain, ca.issued()]).toEqual(['OK', 3]);
  });

  test('a CA without a preset that takes 7 requests a second issues every certificate', MINUTES, async () => {
    const names = ['a', 'b', 'c', 'd', 'e', 'f'].map((label) => `${label}.test`);
    const { ca, home, configure } = await setUp('zerossl', names.join('\n'));
    const { kid, hmacKey } = ca.pebble.eab;
    configure({ ca: ca.unknownDirectory, proxy: undefined, eab_kid: kid, eab_hmac_key: hmacKey, accept_terms: true });
    expect(await home.acme(['renew'])).toMatchObject(CLEAN);
    expect(ca.issued()).toBe(names.length);
    expect(ca.log.filter(({ status }) => status === 429).length).toBeLessThan(ca.log.length / 3);
  });

  test("Let's Encrypt's link for a paused account is shown whole, and asked for once", MINUTES, async () => {
    const { ca, home } = await setUp('letsencrypt');
    ca.mood.paused = true;
    const { code, stderr } = await home.acme(['renew', '--accept-terms']);
    expect([code, stderr]).toEqual([1, expect.stringContaining(`${UNPAUSE_LINK} `)]);
    expect(ca.log.filter(({ status }) => status === 429)).toHaveLength(1);
  });

  test("Let's Encrypt's ways with a contact and a revocation", MINUTES, async () => {
    const { ca, home } = await setUp('letsencrypt');
    await home.acme(['register', '--accept-terms']);
    const updated = await home.acme(['account', 'update']);
    expect(updated).toMatchObject({ code: 0, stderr: expect.stringContaining('the CA ignored the change of contact') });
    expect(updated.stdout).not.toContain('me@a.test');

    expect(await home.acme(['renew'])).toMatchObject(CLEAN);
    ca.mood.revoked = [await home.serial('a.test')];
    const env = { NODE_OPTIONS: preload('shift-clock.cjs'), CLOCK_SHIFT: String(2 * MINUTE) };
    expect(await home.acme(['renew'], { env })).toMatchObject({ code: 0, stdout: expect.stringContaining('(ARI)') });
    expect(ca.issued()).toBe(2);
  });

  test('Actalis adds www., which is no change, but a name that the user removes is', MINUTES, async () => {
    const { ca, home, judge } = await setUp('actalis', 'a.test b.test\n');
    await home.acme(['renew', '--accept-terms']);
    rmSync(home.path('certs/a.test/state.json'));
    expect(await home.acme(['renew'])).toMatchObject({ ...CLEAN, stdout: expect.stringContaining('not due') });
    await home.write({ 'domains.txt': 'a.test\n' }).acme(['renew']);
    expect([await judge(), ca.issued()]).toEqual([validFor('a.test', 'www.a.test'), 2]);
  });

  test.each([
    ['letsencrypt', 'a.test *.b.test ha.b.test', { challenge: 'dns-01', hook: '/bin/true' }, 'Remove ha.b.test'],
    ['letsencrypt', 'a.test 127.0.0.1', {}, 'private address 127.0.0.1, under every profile'],
    ['letsencrypt', 'a.test', { key_algo: 'secp521r1' }, 'Set key_algo to prime256v1, secp384r1 or rsa'],
    ['letsencrypt', 'a.test', { not_after: '7d' }, 'Remove not_after'],
    ['zerossl', 'a.test', { contact: undefined }, 'Set contact'],
    ['actalis', 'a.test', { eab_kid: undefined, eab_hmac_key: undefined }, 'Set eab_kid'],
  ])('check knows that %s refuses %s with %j', async (preset, names, settings, advice) => {
    const { ca, home, configure } = await setUp(preset, names);
    configure({ accept_terms: true, ...settings, dns: { ...ca.settings.dns, timeout: 0 } });
    const { code, stderr } = await home.acme(['check', '--http-port', String(ca.pebble.httpPort)]);
    expect([code, stderr]).toEqual([1, expect.stringMatching(new RegExp(`error: .*${advice}`))]);
    expect(ca.log.map(({ path }) => path)).toEqual(['/dir']);
  });
});
