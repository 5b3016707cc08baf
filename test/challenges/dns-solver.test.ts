import { describe, expect, test } from 'vitest';
import { systemClock } from '../../src/base/time.ts';
import { NameServers } from '../../src/challenges/dns/name-servers.ts';
import { cnameChain } from '../../src/challenges/dns/placement.ts';
import { Resolver } from '../../src/net/resolver.ts';
import { memoryNotes } from '../../src/store/memory-notes.ts';
import { installAcmeSh } from '../support/acme-sh.ts';
import {
  failureOf,
  startAcmeDns,
  startCloudflare,
  startDns,
  startDuckDns,
  testContext,
  until,
  workspace,
} from '../support/index.ts';
import { dnsSettings, proofFor, runWith } from './solving.ts';

const HOME = 'home.duckdns.org';
const sum = (durations: number[]) => durations.reduce((total, duration) => total + duration, 0);

async function withDuckDns(ttl = 1) {
  const dns = await startDns();
  const duck = await startDuckDns(dns, { ttl });
  const settings = dnsSettings(dns, { dnsProvider: 'duckdns', duckdnsToken: duck.token, duckdnsUrl: duck.url });
  return { dns, duck, settings, notes: memoryNotes() };
}

async function withCloudflare() {
  const dns = await startDns();
  const api = await startCloudflare(dns, { zones: ['example.test'] });
  const settings = dnsSettings(dns, { dnsProvider: 'cloudflare', cloudflareToken: api.token, cloudflareUrl: api.url });
  return { dns, api, settings, notes: memoryNotes() };
}

/** A script of acme.sh that lists its calls, and whose `add` ends with `status`. */
function withScript(dns, api: string, status: number) {
  const home = workspace({ calls: '' });
  const note = (verb: string) => `echo "${verb} $1 $2" >>${home.path('calls')}`;
  const { folder } = installAcmeSh({
    [api]: `${api}_add() { ${note('add')}; return ${status}; }\n${api}_rm() { ${note('rm')}; }`,
  });
  const settings = dnsSettings(dns, { dnsProvider: 'acme.sh', acmeShHome: folder, acmeShApi: api, dnsTimeout: 0 });
  const run = runWith(settings, memoryNotes(), { ...testContext(), clock: systemClock }, home.folder);
  return { run, calls: () => home.read('calls').trim().split('\n') };
}

describe('CNAMEs', () => {
  const chainAt = (dns, name) => cnameChain(new NameServers(new Resolver([dns.address]), [dns.address]), name);

  test('are followed to the end, in any case', async () => {
    const dns = (await startDns()).set('a.test', 'CNAME', 'B.Test').set('b.test', 'CNAME', 'c.test');
    expect(await chainAt(dns, 'a.test')).toEqual({ end: 'c.test' });
    expect(await chainAt(dns, 'plain.test')).toEqual({ end: 'plain.test' });
  });

  test('in a loop are reported', async () => {
    const dns = (await startDns()).set('a.test', 'CNAME', 'b.test').set('b.test', 'CNAME', 'a.test');
    const error = await failureOf(chainAt(dns, 'a.test'));
    expect(error).toMatchObject({ code: 'challenge-failed', message: expect.stringMatching(/a\.test.*loop/) });
  });

  test.each([
    ['to DuckDNS', 'example.test', 'pi.duckdns.org', '_acme-challenge.example.test'],
    ['two labels up', 'a.b.example.test', 'pi.duckdns.org', '_acme-challenge.a.b.example.test'],
    ['into the same zone', 'example.test', 'example.test', '_acme-challenge.example.test'],
    ['in a zone that the provider lacks', 'other.test', 'app.example.test', 'app.example.test'],
  ])('from a wildcard %s', async (_, domain, target, place) => {
    const { dns, api, settings } = await withCloudflare();
    dns.set(`*.${domain.split('.').slice(-2).join('.')}`, 'CNAME', target);
    const run = runWith(settings);
    const proof = proofFor(domain);
    await run.solve([proof], async (solver) => {
      expect(dns.txt(place)).toEqual([proof.value]);
      expect(await solver.slot(proof)).toBeUndefined();
    });
    expect([api.records, run.messages('warn')]).toEqual([[], []]);
  });

  test("with the wildcard's target, but written out, are a delegation", async () => {
    const { dns, settings } = await withCloudflare();
    for (const name of ['*', '_acme-challenge']) dns.set(`${name}.example.test`, 'CNAME', 'example.test');
    await runWith(settings).solve([proofFor('example.test')], () => expect(dns.txt('example.test')).toHaveLength(1));
  });

  test('from a wildcard still lead the DuckDNS provider to DuckDNS', async () => {
    const { dns, duck, settings } = await withDuckDns();
    dns.set('*.example.test', 'CNAME', HOME);
    const proof = proofFor('example.test');
    await runWith(settings).solve([proof], async (solver) => {
      expect([duck.txt('home'), await solver.slot(proof)]).toEqual([proof.value, HOME]);
    });
  });

  test.each([
    ['a wildcard', []],
    ['what may be a wildcard', ['_wildcard._acme-challenge.example.test']],
  ])("from %s never lead a script to where it could remove the user's values", async (_, broken) => {
    const dns = (await startDns()).set('*.example.test', 'CNAME', 'example.test');
    dns.broken.push(...broken);
    const { run, calls } = withScript(dns, 'dns_fake', 1);
    const proof = proofFor('example.test');
    expect(await failureOf(run.solve([proof]))).toMatchObject({ code: 'refused' });
    expect(calls()).toEqual(['add', 'rm'].map((verb) => `${verb} _acme-challenge.example.test ${proof.value}`));
  });

  test('behind a SERVFAIL are not called missing', async () => {
    const { dns, settings } = await withDuckDns();
    const { url, username, password, subdomain } = (await startAcmeDns(dns)).credentials;
    const acmeDns = {
      acmeDnsUrl: url,
      acmeDnsUsername: username,
      acmeDnsPassword: password,
      acmeDnsSubdomain: subdomain,
    };
    dns.broken.push('example.test');
    for (const dnsProvider of ['duckdns', 'acme-dns']) {
      const error = await failureOf(
        runWith({ ...settings, ...acmeDns, dnsProvider }).solve([proofFor('example.test')]),
      );
      expect(error).toMatchObject({ code: 'unreachable', message: expect.stringMatching(/cannot tell.*SERVFAIL/) });
    }
  });
});

describe("the CA's cache", () => {
  test('is waited out with a margin, also by the next run, but not for another name', async () => {
    const { settings, notes } = await withDuckDns(60);
    const context = testContext();
    await runWith(settings, notes, context).solve([proofFor(HOME)]);
    await runWith(settings, notes, context).solve([proofFor(`a.${HOME}`)]);
    expect(context.clock.sleeps).toEqual([]);
    await context.clock.sleep(20_000);
    await runWith(settings, notes, context).solve([proofFor(HOME)]);
    expect(context.clock.sleeps).toEqual([20_000, 45_000]);
  });

  test('does not delay values that are published together', async () => {
    const { settings } = await withCloudflare();
    const run = runWith(settings);
    await run.solve([proofFor('example.test'), proofFor('example.test')]);
    expect(run.context.clock.sleeps).toEqual([]);
    await run.solve([proofFor('example.test')]);
    expect(sum(run.context.clock.sleeps)).toBeGreaterThan(3000);
  });

  test.each([
    ['Incorrect TXT record "old" found at x', true, true],
    ['Correct value not found for DNS challenge', true, true],
    ['Correct value not found for DNS challenge', false, false],
    ['CAA forbids it', true, false],
  ])('is blamed for "%s" if we saw our value (%s): %s', async (detail, isVisible, isBlamed) => {
    const { dns, settings } = await withDuckDns();
    if (!isVisible) dns.txtLag = { queries: 1000 };
    const proof = proofFor(HOME);
    const problem = { type: 'urn:ietf:params:acme:error:unauthorized', detail };
    const run = runWith({ ...settings, dnsTimeout: 300 });
    expect(await run.solve([proof], (solver) => solver.wasTooEarly(proof, problem))).toBe(isBlamed);
  });
});

test.each([
  ['15 seconds', undefined],
  ['3 minutes', 180_000],
])(
  'when no server answers, the CA is let try after %s (dns.timeout %s), and the cause is named',
  async (after, dnsTimeout) => {
    const { settings } = await withCloudflare();
    const refusing = await startDns();
    refusing.broken.push('test');
    const run = runWith({ ...settings, dnsNameservers: [refusing.address], dnsTimeout });
    await run.solve([proofFor('example.test')]);
    expect(sum(run.context.clock.sleeps)).toBe(dnsTimeout ?? 15_000);
    expect(run.messages('warn')).toEqual([expect.stringMatching(`after ${after}.*SERVFAIL.*letting the CA try`)]);
  },
);

describe("a user's own DuckDNS value", () => {
  test('is put back, also while the servers still show the previous challenge', async () => {
    const { dns, duck, settings } = await withDuckDns();
    duck.setTxt('home', 'v=spf1 -all');
    dns.txtLag = { queries: 2 };
    const run = runWith(settings);
    for (const name of [HOME, `a.${HOME}`, HOME]) {
      await run.solve([proofFor(name)]);
      expect(duck.txt('home')).toBe('v=spf1 -all');
    }
  });

  test.each([
    ['one that the user has since removed', ''],
    ["another client's leftover challenge", 'x'.repeat(43)],
  ])('is not %s', async (_, value) => {
    const { duck, settings, notes } = await withDuckDns();
    duck.setTxt('home', value ? '' : 'v=spf1 -all');
    await runWith(settings, notes).solve([proofFor(HOME)]);
    duck.setTxt('home', value);
    await runWith(settings, notes).solve([proofFor(HOME)]);
    expect(duck.txt('home')).toBe('');
  });

  test('is read again after a moment of SERVFAIL', async () => {
    const { dns, duck, settings } = await withDuckDns();
    duck.setTxt('home', 'v=spf1 -all');
    dns.broken.push('org');
    const run = runWith(settings);
    const { sleep } = run.context.clock;
    run.context.clock.sleep = (...args) => {
      dns.broken.pop();
      return sleep.apply(run.context.clock, args);
    };
    await run.solve([proofFor(HOME)]);
    expect(duck.txt('home')).toBe('v=spf1 -all');
  });

  test('stays if another host, whose challenge hid it, puts it back while we work', async () => {
    const { duck, settings } = await withDuckDns();
    duck.setTxt('home', 'x'.repeat(43));
    await runWith(settings).solve([proofFor(HOME)], () => duck.setTxt('home', 'v=spf1 -all'));
    expect(duck.txt('home')).toBe('v=spf1 -all');
  });

  test('is not forgotten when only a resolver with a local zone answers', async () => {
    const { duck, settings, notes } = await withDuckDns();
    const [blocked, local] = [await startDns(), await startDns()];
    blocked.broken.push('org');
    const atHome = { ...settings, dnsNameservers: [blocked.address], dnsResolvers: [local.address] };
    const first = runWith(atHome);
    await first.solve([proofFor(HOME)]);
    expect(first.messages('warn')).toContainEqual(expect.stringContaining('cannot read the TXT value'));

    duck.setTxt('home', 'v=spf1 -all');
    for (const each of [settings, atHome]) await runWith(each, notes).solve([proofFor(HOME)]);
    expect(duck.txt('home')).toBe('v=spf1 -all');
  });

  test("is encoded for acme.sh's script, which puts it into a URL as it is", async () => {
    const { dns, duck } = await withDuckDns();
    duck.setTxt('home', 'v=spf1 +a &b');
    const { run, calls } = withScript(dns, 'dns_duckdns', 0);
    const proof = proofFor(HOME);
    await run.solve([proof]);
    expect(calls()).toEqual(
      [proof.value, 'v%3Dspf1%20%2Ba%20%26b'].map((value) => `add _acme-challenge.${HOME} ${value}`),
    );
  });

  test('is put back by the next run if DuckDNS was down', async () => {
    const { duck, settings, notes } = await withDuckDns();
    duck.setTxt('home', 'v=spf1 -all');
    await runWith(settings, notes).solve([proofFor(HOME)], () => duck.failNext(4));
    expect(duck.txt('home')).toHaveLength(43);
    await runWith(settings, notes).cleanUpLeftovers();
    expect([duck.txt('home'), (await notes.list('cleanup ')).size]).toEqual(['v=spf1 -all', 0]);
  });
});

describe('leftovers', () => {
  test('are removed by a provider that did not add them', async () => {
    const { api, settings, notes } = await withCloudflare();
    await runWith(settings, notes).solve([proofFor('example.test')], () => api.failNext(4));
    expect(api.records).toHaveLength(1);
    await runWith(settings, notes).cleanUpLeftovers();
    expect(api.records).toEqual([]);
  });

  test('of a provider that is no longer set up are named once', async () => {
    const { api, settings, notes } = await withCloudflare();
    await runWith(settings, notes).solve([proofFor('example.test')], () => api.failNext(4));
    const next = runWith({ challenge: 'http-01' }, notes);
    await next.cleanUpLeftovers();
    await next.cleanUpLeftovers();
    expect(next.messages('warn')).toEqual([expect.stringMatching(/remove.*_acme-challenge\.example\.test yourself/)]);
  });

  test('do not come of a wrong token', async () => {
    const { settings, notes } = await withDuckDns();
    await failureOf(runWith({ ...settings, duckdnsToken: 'wrong' }, notes).solve([proofFor(HOME)]));
    expect(await notes.list('cleanup ')).toEqual(new Map());
  });

  test("are not another host's open challenge, until that host falls silent", async () => {
    const { duck, settings, notes } = await withDuckDns();
    const proof = proofFor(HOME);
    const moveAway = async (age: number) => {
      for (const key of (await notes.list('cl')).keys()) {
        const elsewhere = { process: { pid: 1, host: 'elsewhere' }, touched: Date.now() - age };
        await notes.update(key, (note) => ({ value: { ...note, ...elsewhere }, expires: Infinity }));
      }
      await runWith(settings, notes).cleanUpLeftovers();
      return duck.txt('home');
    };
    await runWith(settings, notes).solve([proof], async () => {
      expect(await moveAway(30_000)).toBe(proof.value);
      expect(await moveAway(90_000)).toBe('');
    });
  });
});

test('two runs on one store take turns at DuckDNS', async () => {
  const { duck, settings, notes } = await withDuckDns();
  const [first, second] = [proofFor(HOME), proofFor(`a.${HOME}`)];
  const other = runWith(settings, notes);
  let waiting: Promise<unknown> | undefined;
  await runWith(settings, notes).solve([first], async () => {
    waiting = other.solve([second]);
    await until(() => other.messages('info').some((message) => message.includes('to finish its DNS challenges')));
  });
  await waiting;
  expect(duck.updates.map(({ value }) => value)).toEqual([first.value, '', second.value, '']);
});
