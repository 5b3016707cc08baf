import { describe, expect, test } from 'vitest';
import { query } from '../../src/net/dns.ts';
import {
  claimPort80,
  installed,
  serveWellKnown,
  startCaddy,
  startDns,
  startDuckDns,
  startPebble,
  validFor,
  workspace,
} from './index.ts';

const CRON = ['--cron', '--accept-terms', '--config', 'config'];

function dehydratedHome(caConfig: string, domains: string) {
  return workspace({
    config: `${caConfig}WELLKNOWN="$BASEDIR/www"\nHOOK="$BASEDIR/hook.sh"\nKEYSIZE=2048\n`,
    'domains.txt': `${domains}\n`,
  });
}

// When one of our interop tests fails, these tell whether the set-up works for another client.
describe.skipIf(!installed('dehydrated', 'pebble', 'caddy'))('dehydrated gets a certificate', () => {
  test('from Pebble, and the judges tell a good set from a bad one', async () => {
    const pebble = await startPebble({ nonceReject: 0, alternateRoots: 1 });
    const home = dehydratedHome(pebble.shellConfig, 'a.test www.a.test');
    const hook = home.tracingHook();
    await serveWellKnown(home.mkdir('www'), { port: pebble.httpPort });

    expect(await home.run('dehydrated', CRON)).toMatchObject({ code: 0 });
    expect(await home.judge('a.test', pebble.rootFile)).toEqual(validFor('a.test', 'www.a.test'));
    expect(await pebble.statusOf(await home.serial('a.test'))).toMatchObject({ Status: 'Valid' });
    expect(hook.calls('deploy_challenge')).toHaveLength(2);

    home.write({ 'certs/a.test/privkey.pem': home.read(`accounts/${home.list('accounts')[0]}/account_key.pem`) });
    const verdict = await home.judge('a.test', pebble.caFile);
    expect(verdict).toMatchObject({ keyMatches: false, chain: expect.stringContaining('unable to get') });
  });

  test('from Pebble with account binding, through the DuckDNS stand-in', async () => {
    const pebble = await startPebble({ nonceReject: 0, eab: true });
    const duck = await startDuckDns(pebble.dns);
    const binding = `EAB_KID=${pebble.eab.kid}\nEAB_HMAC_KEY=${pebble.eab.hmacKey}\n`;
    const home = dehydratedHome(`${pebble.shellConfig}${binding}CHALLENGETYPE=dns-01\n`, 'a.home.duckdns.org');
    home.tracingHook(`[ "$1" != deploy_challenge ] || curl -s "${duck.url}?domains=home&token=${duck.token}&txt=$4"`);

    expect(await home.run('dehydrated', CRON)).toMatchObject({ code: 0 });
    expect(await home.judge('a.home.duckdns.org', pebble.rootFile)).toEqual(validFor('a.home.duckdns.org'));
  });

  test('from Caddy', async ({ skip }) => {
    if (!(await claimPort80())) skip('port 80 is not available');
    const caddy = await startCaddy();
    const home = dehydratedHome(caddy.shellConfig, 'localhost');
    home.tracingHook();
    await serveWellKnown(home.mkdir('www'), { port: 80 });

    expect(await home.run('dehydrated', CRON)).toMatchObject({ code: 0 });
    expect(await home.judge('localhost', caddy.rootFile)).toEqual(validFor('localhost'));
  });
});

test('the tracing hook keeps empty and multi-line arguments apart', async () => {
  const home = workspace();
  const hook = home.tracingHook();
  await home.run(hook.path, ['first', '', 'a b\nc']);
  await home.run(hook.path, ['second']);
  expect(hook.calls()).toEqual([['first', '', 'a b\nc'], ['second']]);
});

test('the DNS server can lag behind a TXT change', async () => {
  const dns = (await startDns()).set('a.test', 'TXT', 'old');
  dns.txtLag = { queries: 2 };
  dns.set('a.test', 'TXT', 'new');
  for (let count = 0; count < 3; count++) await query(dns.address, 'a.test', 'TXT');
  expect(dns.queries.map(({ answers }) => answers)).toEqual([['old'], ['old'], ['new']]);
});

test('the DuckDNS stand-in refuses a deeper name and notices a request without txt', async () => {
  const duck = await startDuckDns(await startDns());
  const update = async (rest: string) => (await fetch(`${duck.url}?token=${duck.token}&${rest}`)).text();
  expect(await update('domains=a.home&txt=x')).toBe('KO');
  expect(await update('domains=home&clear=true')).toBe('OK');
  expect(duck.ipChanges).toEqual(['home']);
});
