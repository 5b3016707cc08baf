// A TXT record that reaches the CA's node later than ours.
import { describe, expect, test } from 'vitest';
import { SECOND } from '../../src/base/time.ts';
import { installed, startDns, startDuckDns, startPebble, validFor, workspace } from '../support/index.ts';
import { dnsSettings, proofFor, runWith } from './solving.ts';

const HOME = 'home.duckdns.org';
const problem = (detail: string, type = 'unauthorized') => ({ type: `urn:ietf:params:acme:error:${type}`, detail });
const NO_RECORD = problem(`No TXT record found at _acme-challenge.${HOME}`);

async function duckDnsRun(others = {}) {
  const dns = await startDns();
  const duck = await startDuckDns(dns);
  const settings = dnsSettings(dns, { dnsProvider: 'duckdns', duckdnsToken: duck.token, duckdnsUrl: duck.url });
  return { dns, ...runWith({ ...settings, dnsSettle: undefined, ...others }) };
}

/** The seconds before each validation that the solver agrees to, when the CA always answers with this problem. */
async function waitsUntilGivingUp(run: Awaited<ReturnType<typeof duckDnsRun>>, answer = NO_RECORD) {
  const waits: number[] = [];
  await run.use(async (solver) => {
    for (let goesOn = true; goesOn && waits.length < 9; ) {
      const [proof, start] = [proofFor(HOME), run.context.clock.now()];
      await solver.present(proof, {});
      await solver.wait?.(proof, {});
      waits.push(Math.round((run.context.clock.now() - start) / SECOND));
      goesOn = solver.wasTooEarly?.(proof, answer) === true;
      await solver.cleanUp(proof);
    }
  });
  return waits;
}

test.each([
  ["the provider's own time", {}, [10, 20, 120]],
  ['dns.settle', { dnsSettle: 100 * SECOND }, [100, 200, 400]],
  ['no time', { dnsSettle: 0 }, [0, 15, 120]],
])('waits %s, and longer after each of two misses', async (_, settings, expected) => {
  const run = await duckDnsRun(settings);
  run.dns.ttl = 1;
  expect(await waitsUntilGivingUp(run)).toEqual(expected);
});

test.each([
  [problem('DNS problem: NXDOMAIN looking up TXT for _acme-challenge.a.test', 'dns'), 3],
  [problem('Incorrect TXT record "" found'), 3],
  [problem('Incorrect TXT record "older" found'), 2],
  [problem('DNS problem: SERVFAIL looking up TXT for _acme-challenge.a.test', 'dns'), 1],
  [problem('CAA record for a.test prevents issuance', 'caa'), 1],
])('%j leads to %i validations', async (answer, count) => {
  expect(await waitsUntilGivingUp(await duckDnsRun(), answer)).toHaveLength(count);
});

test('a record that its own servers never showed is not ordered again, and looking counts as waiting', async () => {
  const other = await startDns();
  const run = await duckDnsRun({ dnsNameservers: [other.address], dnsTimeout: 5 * SECOND, dnsSettle: 60 * SECOND });
  expect(await waitsUntilGivingUp(run)).toEqual([60]);
});

describe.skipIf(!installed('pebble'))('with Pebble', () => {
  test("a record that the CA's name server gets only later is issued in the same run", {
    timeout: 120_000,
  }, async () => {
    const [pebble, ours] = [await startPebble({ authzReuse: 0 }), await startDns()];
    const duck = await startDuckDns(ours, { ttl: 1 });
    const home = workspace({ 'domains.txt': HOME }).config(pebble.settings, duck.settings);
    const run = home.start(['renew', '--accept-terms']);
    await run.waitFor('since the CA missed it');
    pebble.dns.addTxt(`_acme-challenge.${HOME}`, duck.txt('home'));
    expect(await run.exited).toMatchObject({ code: 0 });
    expect(await home.judge(HOME, pebble.rootFile)).toEqual(validFor(HOME));
  });
});
