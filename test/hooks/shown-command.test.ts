import { readdirSync, statSync } from 'node:fs';
import { expect, test } from 'vitest';
import { shownCommand } from '../../src/hooks/shell.ts';
import { site } from '../support/fault-site.ts';
import { startService } from '../support/index.ts';

test.each([
  'sudo -n systemctl reload postfix haproxy',
  'nginx -t && /usr/sbin/nginx -s reload',
  './reload.sh; docker restart web',
])('%s is shown whole', (command) => expect(shownCommand(command)).toBe(command));

test.each([
  ['curl -H "Authorization: Bearer t0ken" https://host.test', 'curl …'],
  ['systemctl reload nginx && sshpass -p hunter2 ssh nas', 'systemctl reload nginx && sshpass …'],
  ['docker exec db mysql -phunter2', 'docker …'],
  ['echo hunter2 | sudo -S systemctl reload nginx', 'echo …'],
  ['true; TOKEN=t0ken ./reload.sh', 'true; …'],
  ['ls | login hunter2', 'ls …'],
  ['login "a;hunter2"', 'login …'],
  ['TOKEN=t0ken ./reload.sh', undefined],
  ['true\ntrue', undefined],
])('%s is shown as %s', (command, shown) => expect(shownCommand(command)).toBe(shown));

test.each(['reload', 'before_order', 'after_order'])('a token in %s reaches no output, alert or file', async (key) => {
  const service = await startService(() => ({}));
  const user = await site({ notify_url: service.url, metrics_file: 'certs/metrics' });
  user.set({ [key]: 'sh -c "exit 22" -H "Authorization: Bearer t0ken-of-mine"' });
  const runs = [await user.renew('--verbose'), await user.acme(['status', '--json']), await user.acme(['check'])];
  const files = readdirSync(user.path('certs'), { recursive: true, encoding: 'utf8' })
    .filter((name) => statSync(user.path('certs', name)).isFile())
    .map((name) => user.read(`certs/${name}`));
  expect(service.requests[0].body).toContain(`the ${key} command \\"sh …\\" failed with exit status 22`);
  expect(JSON.stringify([runs, files, service.requests])).not.toContain('t0ken-of-mine');
});
