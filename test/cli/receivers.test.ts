// Stand-ins that read a request as each service does, and refuse what it refuses.
import { expect, test } from 'vitest';
import { receiverFor } from '../../src/monitoring/receivers.ts';
import { site } from '../support/fault-site.ts';
import { type Received, startService } from '../support/index.ts';
import { World } from '../support/world.ts';

const field = (name: string, limit: number) => (request: Received) => {
  const text = request.headers['content-type'] === 'application/json' && JSON.parse(request.body)[name];
  return typeof text === 'string' && text.length > 0 && text.length <= limit ? text : undefined;
};
const UUID = '5bf66975-d4c7-4bf5-bcc8-b8d8a82ea278';

/** The path, what a person is shown, and any `notify_format` that is needed. */
const SERVICES: Record<string, [string, (request: Received) => string | undefined, string?]> = {
  Discord: ['/api/webhooks/1234/t0ken', field('content', 2000)],
  Gotify: ['/message?token=t0ken', field('message', Infinity)],
  Telegram: ['/bot1:t0ken/sendMessage?chat_id=7', field('text', 4096)],
  Slack: ['/services/t0ken', field('text', 40_000), 'slack'],
  ntfy: ['/topic', ({ body }) => (Buffer.byteLength(body) > 4096 ? 'You received a file' : body), 'ntfy'],
  healthchecks: [`/ping/${UUID}`, ({ path, body }) => (path === `/ping/${UUID}/fail` ? body : 'up')],
  'Uptime Kuma': [
    '/api/push/t0ken?status=up&msg=OK&ping=',
    ({ query }) => ((query.get('status') ?? 'up') === 'up' ? 'up' : (query.get('msg') ?? '')),
  ],
};

test.each(Object.entries(SERVICES))(
  '%s shows a long failure as text, and the recovery',
  async (name, [path, show, format]) => {
    const service = await startService((request) => ({ status: show(request) === undefined ? 400 : 200 }));
    const world = await World.start({ notify_url: service.url + path, notify_format: format });
    world.write({ 'domains.txt': Array.from({ length: 80 }, (_, index) => `bäd..${index}`).join('\n') });
    for (const run of [1, 2]) expect((await world.renew()).errors, `run ${run}`).toEqual([]);
    await world.write({ 'domains.txt': 'a.test' }).renew();
    await world.renew();
    const [failing, recovered] = [
      expect.stringMatching(/^Certificate renewal is failing on .*\n/),
      expect.stringMatching(/^Certificate renewal works/),
    ];
    const isMonitor = name === 'healthchecks' || name === 'Uptime Kuma';
    expect(service.requests.map(show)).toEqual(isMonitor ? [failing, failing, 'up', 'up'] : [failing, recovered]);
  },
);

test.each([
  ['https://ntfy.sh/topic', 'ntfy'],
  ['https://ntfy.example.org/topic', 'ntfy'],
  ['https://hc-ping.com/ping-key/slug?create=1', 'healthchecks'],
  ['https://checks.test/ping/fqOOd6-F4MMNuCEnzTU01w/my-check', 'healthchecks'],
  ['https://checks.test/ping/acme/failures', 'json'],
  ['https://hooks.slack.com/services/T0/B0/x', 'slack'],
  ['https://discord.com/api/v10/webhooks/1/x?wait=true', 'discord'],
  ['https://discord.com/api/webhooks/1/x/slack', 'slack'],
  ['https://example.org/api/webhook/certificates', 'json'],
  ['https://example.org/message', 'json'],
] as const)('%s is known as %s', (url, format) => {
  expect(receiverFor(url, undefined)).toBe(receiverFor(url, format));
});

test.each([
  ['heartbeat_url', 'OK (not found)'],
  ['heartbeat_url', 'OK (rate limited)'],
  ['heartbeat_url', '{"ok":false,"msg":"Monitor not found or not active."}'],
  ['notify_url', 'OK (not found)'],
])('%s has not arrived when status 200 comes with %s', async (setting, body) => {
  const service = await startService(() => ({ body }));
  const world = await World.start({ [setting]: `${service.url}/ping/${UUID}` });
  expect((await world.renew()).errors).toMatchObject([{ message: expect.stringContaining(`${setting} answered`) }]);
});

test('check --notify sends a test alert, and fails without anywhere to send one', async () => {
  const service = await startService(() => ({}));
  const user = (await site()).write({ 'domains.txt': '' });
  expect(await user.acme(['check', '--notify'])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('notify_url'),
  });
  user.set({ notify_url: service.url });
  expect((await user.acme(['check'])).code).toBe(0);
  expect(await user.acme(['check', '--notify'])).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('test alert'),
  });
  expect(service.requests.map(({ body }) => JSON.parse(body).event)).toEqual(['test']);
});
