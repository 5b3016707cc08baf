import { statSync } from 'node:fs';
import { expect, test } from 'vitest';
import { freePort, installed, openssl, start, startService, until } from '../support/index.ts';
import { CLEAN, startSite } from '../support/site.ts';

async function monitoredSite(settings = {}) {
  const inbox = await startService(() => ({}));
  const site = await startSite({ notify_url: `${inbox.url}/secret-topic`, metrics_file: 'acme.prom', ...settings });
  const success = () => /^acme_last_run_success (\d)$/m.exec(site.home.read('acme.prom'))?.[1];
  return { ...site, inbox, success, posts: () => inbox.requests.map(({ body }) => JSON.parse(body)) };
}

test.skipIf(!installed('prometheus-node-exporter'))('node_exporter passes the metrics on', async () => {
  const { home } = await startSite({ metrics_file: 'metrics/acme.prom' });
  home.write({ 'domains.txt': 'a.test\nb.test > a"quote\nbad..test\nbad..test\n' }).mkdir('metrics');
  await home.acme(['renew']);
  const address = `127.0.0.1:${await freePort()}`;
  start('prometheus-node-exporter', [
    `--web.listen-address=${address}`,
    '--web.disable-exporter-metrics',
    '--collector.disable-defaults',
    '--collector.textfile',
    `--collector.textfile.directory=${home.path('metrics')}`,
  ]);
  const text = await until(async () => (await fetch(`http://${address}/metrics`)).text());
  const samples = Object.fromEntries(
    [...text.matchAll(/^(\w\S*) (\S+)$/gm)].map(([, name, value]) => [name, Number(value)]),
  );
  const end = await openssl('x509', '-in', home.path('certs/a.test/cert.pem'), '-noout', '-enddate');
  expect(samples).toMatchObject({
    node_textfile_scrape_error: 0,
    acme_last_run_success: 0,
    acme_last_run_timestamp_seconds: expect.any(Number),
    'acme_certificate_not_after_timestamp_seconds{alias="a.test"}': Date.parse(end.split('=')[1]) / 1000,
    'acme_certificate_renew_at_timestamp_seconds{alias="a.test"}': expect.any(Number),
    'acme_certificate_deploy_owed{alias="a.test"}': 0,
    'acme_certificate_needs_attention{alias="a\\"quote"}': 0,
    'acme_certificate_needs_attention{alias="bad..test"}': 1,
  });
  expect(statSync(home.path('metrics/acme.prom')).mode & 0o777).toBe(0o644);
});

test('a failure is posted once, then again after a day, and so is the recovery', async () => {
  const { home, ca, posts, success } = await monitoredSite();
  const mend = ca.inject('validation', { times: Infinity, problem: { type: 'connection', detail: 'port closed' } });
  await home.acme(['renew']);
  await home.acme(['renew']);
  const error = expect.stringContaining('port closed');
  expect(posts()).toEqual([
    { event: 'failure', host: expect.any(String), text: error, failures: [{ alias: 'a.test', error }] },
  ]);
  expect(success()).toBe('0');

  const runs = JSON.parse(home.read('certs/.runs.json'));
  runs.jobs.all.notified.at -= 86_400_000;
  await home.write({ 'certs/.runs.json': JSON.stringify(runs) }).acme(['renew']);
  mend();
  expect(await home.acme(['renew', '--force'])).toMatchObject(CLEAN);
  expect(await home.acme(['renew'])).toMatchObject(CLEAN);
  expect(posts().map(({ event }) => event)).toEqual(['failure', 'failure', 'recovery']);
  expect(success()).toBe('1');
});

test.each(['renew', 'daemon'])('settings that %s cannot start with are reported too', async (command) => {
  const { home, configure, posts, success } = await monitoredSite();
  configure({ pkcs12_password: '${UNSET_UNDER_CRON}' });
  expect(await home.acme([command])).toMatchObject({ code: 2 });
  expect(posts()).toMatchObject([{ failures: [{ alias: null, error: expect.stringContaining('UNSET_UNDER_CRON') }] }]);
  expect(success()).toBe('0');
  configure();
  await home.acme(['renew']);
  expect(posts().map(({ event }) => event)).toEqual(['failure', 'recovery']);
});

test('a post that is refused fails the run, shows in the metrics and is sent again', async () => {
  const { home, inbox, posts, success } = await monitoredSite({ reload: 'test -e mended' });
  await home.acme(['renew']);
  inbox.failNext(1, { status: 404 });
  const result = await home.write({ mended: '' }).acme(['renew', '--verbose']);
  expect(result).toMatchObject({ code: 1, stderr: expect.stringContaining('nobody was notified') });
  expect(result.stdout + result.stderr).not.toContain('secret-topic');
  expect(success()).toBe('0');
  expect(await home.acme(['renew'])).toMatchObject(CLEAN);
  expect(posts().map(({ event }) => event)).toEqual(['failure', 'recovery', 'recovery']);
});

test('a metrics folder that is missing is named, and costs no certificate', async () => {
  const { home } = await startSite({ metrics_file: 'absent/acme.prom' });
  const stderr = expect.stringContaining(`cannot write the metrics_file ${home.path('absent/acme.prom')} `);
  expect(await home.acme(['renew'])).toMatchObject({ code: 1, stderr });
  expect(home.exists('certs/a.test/cert.pem')).toBe(true);
});

test('a run that cannot even write its lock still notifies', async () => {
  const receiver = await startService(() => ({ body: 'ok' }));
  const { home } = await startSite({ notify_url: receiver.url, lock_file: 'domains.txt/lock' });
  expect((await home.acme(['renew'])).code).toBe(1);
  expect(receiver.requests.map(({ body }) => JSON.parse(body))).toMatchObject([
    { event: 'failure', failures: [{ alias: null, error: expect.stringContaining('domains.txt') }] },
  ]);
});
