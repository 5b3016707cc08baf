// The CA's resolver and the home network's, both real.
import { describe, expect, test } from 'vitest';
import {
  installed,
  startCloudflare,
  startDns,
  startDuckDns,
  startPebble,
  until,
  validFor,
  workspace,
} from '../support/index.ts';
import { ownLoopbackAddress, startBindResolver, startUnbound } from '../support/resolvers.ts';
import { CLEAN } from '../support/site.ts';

const [HOME, WILDCARD] = ['home.duckdns.org', '*.home.duckdns.org'];

describe.skipIf(!installed('pebble', 'unbound'))('with a Pebble that looks up through unbound', () => {
  async function setUp(domains: string, ttl: number, local = '') {
    const dns = await startDns();
    const duck = await startDuckDns(dns, { ttl });
    const unbound = await startUnbound(dns, local);
    const pebble = await startPebble({ dns, resolver: unbound.hostPort, authzReuse: 0 });
    const home = workspace({ 'domains.txt': domains });
    const hook = home.tracingHook();
    home.config(pebble.settings, duck.settings, { accept_terms: true, hook: hook.path });
    return { pebble, home, failures: () => hook.calls('invalid_challenge').length };
  }

  // ROUNDS=20 TTL=60 makes it a long test with DuckDNS's own TTL.
  const [rounds, ttl] = [Number(process.env.ROUNDS ?? 1), Number(process.env.TTL ?? 3)];
  test(
    'a name, and at once the name with its wildcard, pass with no failed validation',
    async () => {
      const { pebble, home, failures } = await setUp(HOME, ttl);
      expect(await home.acme(['renew'])).toMatchObject(CLEAN);
      home.write({ 'domains.txt': `${HOME} ${WILDCARD}` });
      for (let round = 0; round < rounds; round++) {
        // Even when told not to, Pebble reuses an authorization now and then.
        const result = await home.acme(['renew', '--force', '--force-validation']);
        expect(result).toMatchObject({ code: 0, stdout: expect.stringContaining(`${WILDCARD} passed`) });
        expect(await home.judge(HOME, pebble.rootFile)).toEqual(validFor(HOME, WILDCARD));
      }
      expect(failures()).toBe(0);
    },
    120_000 + rounds * (ttl + 20) * 3000,
  );

  test('a cache that ignores the TTL costs one new order, and no more', async () => {
    const { home, failures } = await setUp(`${HOME} ${WILDCARD}`, 1, 'cache-min-ttl: 600');
    expect(await home.acme(['renew'])).toMatchObject({ code: 1, stdout: expect.stringContaining('to order again') });
    expect(failures()).toBe(2);
  });
});

describe.skipIf(!installed('pebble', 'unbound', 'named') || process.getuid?.() !== 0)('at home', () => {
  /** The root refers to the zone's server, which the CA asks. Only NS records lead us there. */
  async function publicDns(zone: string) {
    const onPort53 = () => startDns({ host: ownLoopbackAddress(), port: 53 });
    const [root, top, dns] = [await onPort53(), await onPort53(), await onPort53()];
    const tld = zone.split('.')[1];
    root.delegations.set(tld, top.address.host);
    top.set(tld, 'NS', `ns1.${tld}`).set(`ns1.${tld}`, 'A', top.address.host).delegations.set(zone, dns.address.host);
    dns.set(zone, 'NS', `ns1.${zone}`).set(`ns1.${zone}`, 'A', dns.address.host);
    return { root, top, dns, pebble: await startPebble({ dns }) };
  }

  test('behind BIND, which fails on what DuckDNS answers, check and renew pass', async () => {
    const { root, dns, pebble } = await publicDns('duckdns.org');
    const duck = await startDuckDns(dns);
    const bind = await startBindResolver(root);
    const home = workspace({ 'domains.txt': HOME }).config(pebble.settings, duck.settings, {
      accept_terms: true,
      dns: { provider: 'duckdns', resolvers: [bind.hostPort], timeout: 20, settle: 0 },
    });
    await until(async () =>
      (await home.run('host', ['-t', 'NS', '-p', `${bind.address.port}`, HOME, '127.0.0.1'])).stdout.includes(
        'SERVFAIL',
      ),
    );
    expect(await home.acme(['check'])).toMatchObject(CLEAN);
    expect(await home.acme(['renew'])).toMatchObject({ ...CLEAN, stdout: expect.not.stringContaining('to forget') });
  });

  test('a local zone that has the record first does not let the CA look before the public servers have it', async () => {
    const { root, dns, pebble } = await publicDns('example.test');
    const inside = await startDns({ host: ownLoopbackAddress(), port: 53 });
    const api = await startCloudflare(inside, { zones: ['example.test'] });
    const bind = await startBindResolver(root, { 'example.test': `ns A ${inside.address.host}` });
    const home = workspace({ 'domains.txt': 'a.example.test' }).config(pebble.settings, {
      accept_terms: true,
      challenge: 'dns-01',
      dns: { provider: 'cloudflare', resolvers: [bind.hostPort], timeout: 20, settle: 0 },
      cloudflare: { url: api.url, token: api.token },
    });
    const name = '_acme-challenge.a.example.test';
    const renewal = home.acme(['renew']);
    await until(() => inside.txt(name).length > 0);
    dns.txtLag = { queries: 5 };
    dns.set(name, 'TXT', ...inside.txt(name));
    expect(await renewal).toMatchObject(CLEAN);
  });

  test.each(['BIND', 'unbound'])("a local zone in %s hides neither the zone's servers nor a CNAME", async (kind) => {
    const { root, top, dns, pebble } = await publicDns('example.test');
    const api = await startCloudflare(dns, { zones: ['example.test'] });
    dns.set('_acme-challenge.b.example.test', 'CNAME', 'proof.example.test');
    const inside = await startDns({ host: ownLoopbackAddress(), port: 53 });
    const resolver = await (kind === 'BIND'
      ? startBindResolver(root, { 'example.test': `ns A ${inside.address.host}\na A 10.0.0.2` })
      : startUnbound(top, 'local-zone: "example.test." static\nlocal-data: "a.example.test. A 10.0.0.2"'));
    const home = workspace({ 'domains.txt': 'a.example.test b.example.test' }).config(pebble.settings, {
      accept_terms: true,
      challenge: 'dns-01',
      dns: { provider: 'cloudflare', resolvers: [resolver.hostPort], timeout: 20, settle: 0 },
      cloudflare: { url: api.url, token: api.token },
    });
    expect(await home.acme(['renew'])).toMatchObject({
      ...CLEAN,
      stdout: expect.stringContaining('at proof.example.test'),
    });
  });
});
