import { beforeAll, describe, expect, test } from 'vitest';
import {
  installed,
  type Pebble,
  startAcmeDns,
  startCloudflare,
  startPebble,
  validFor,
  workspace,
} from '../support/index.ts';
import { CLEAN } from '../support/site.ts';

describe.skipIf(!installed('pebble'))('with Pebble and a stand-in for', () => {
  let pebble: Pebble;
  beforeAll(async () => {
    pebble = await startPebble();
  });

  const siteFor = (provider: string, domains: string, settings: object) =>
    workspace({ 'domains.txt': domains }).config(pebble.settings, settings, {
      accept_terms: true,
      challenge: 'dns-01',
      dns: { ...pebble.dns.settings, provider },
    });

  test('acme-dns, more names than it holds values pass, once their CNAMEs are there', async () => {
    const service = await startAcmeDns(pebble.dns);
    const home = siteFor('acme-dns', 'a.test *.a.test b.test', { acme_dns: service.credentials });
    service.delegate('a.test');
    expect(await home.acme(['check'])).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('make _acme-challenge.b.test a CNAME'),
    });
    service.delegate('b.test');
    expect(await home.acme(['renew'])).toMatchObject(CLEAN);
    expect(await home.judge('a.test', pebble.rootFile)).toEqual(validFor('a.test', '*.a.test', 'b.test'));
  });

  test.each([false, true])(
    'Cloudflare, only our own records are removed (pages without totals: %s)',
    async (noTotals) => {
      const zone = `${noTotals}.test`;
      const service = await startCloudflare(pebble.dns, { zones: [zone], pageSize: 1, noTotals });
      const theirs = service.insert(zone, `_acme-challenge.${zone}`, '"theirs"');
      const home = siteFor('cloudflare', `${zone} *.${zone} a.b.${zone}`, { cloudflare: { url: service.url } });
      expect(await home.acme(['check'], { env: { CLOUDFLARE_API_TOKEN: 'a-global-key' } })).toMatchObject({
        code: 1,
        stderr: expect.stringMatching(/refused the token.*DNS:Edit/),
      });
      const result = await home.acme(['renew', '--verbose'], { env: { CLOUDFLARE_API_TOKEN: service.token } });
      expect(result).toMatchObject(CLEAN);
      expect(result.stdout).not.toContain(service.token);
      expect(await home.judge(zone, pebble.rootFile)).toEqual(validFor(zone, `*.${zone}`, `a.b.${zone}`));
      expect(service.records).toEqual([theirs]);
    },
  );
});
