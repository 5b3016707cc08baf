// Places where a system call would wait, or try again, for ever.
import { rmSync } from 'node:fs';
import { expect, test } from 'vitest';
import { NAME, site } from '../support/fault-site.ts';
import { installed, LAUNCHER, run, startService } from '../support/index.ts';

const canMount = process.getuid?.() === 0 && installed('unshare') && (await run('unshare', ['-m', 'true'])).code === 0;

test.skipIf(!canMount)('a copy under a mount whose folder was deleted fails, alerts and runs after_order', async () => {
  const service = await startService(() => ({}));
  const install = [{ file: 'privkey.pem', to: 'mounted/tls/key.pem' }];
  const user = await site({ install, notify_url: service.url, before_order: 'true', after_order: 'touch started' });
  const script = 'mkdir gone mounted && mount --bind gone mounted && rmdir gone && exec "$@" renew';
  const { code, stderr } = await user.run('unshare', ['-m', 'sh', '-c', script, 'sh', process.execPath, LAUNCHER]);
  expect(code).toBe(1);
  expect(stderr).toContain('mount it again');
  expect(user.exists('started')).toBe(true);
  expect(service.requests[0].body).toContain('mounted/tls');
});

test.skipIf(process.platform !== 'linux').each(['certs_dir', 'accounts_dir'])('%s under /proc fails', async (key) => {
  const user = await site({ [key]: '/proc/none/such' });
  expect(await user.renew()).toMatchObject({ code: 1, stderr: expect.stringContaining('/proc/none') });
});

test.each(['domains.txt', 'root.pem'])('a pipe in the place of %s fails', async (name) => {
  const user = await site({ ca_bundle: 'root.pem' });
  rmSync(user.path(name));
  await user.run('mkfifo', [name]);
  expect((await user.renew()).stderr).toContain(`${name} is a pipe that nothing writes to`);
});

test.each(['cert.pem', 'privkey.pem', 'state.json'])(
  'a pipe in the place of a stored %s ends the run',
  async (name) => {
    const user = await site();
    await user.renewed();
    rmSync(user.path('certs', NAME, name));
    await user.run('mkfifo', [`certs/${NAME}/${name}`]);
    expect((await user.renew('--force')).signal).toBeNull();
  },
);

test('a pipe that a slow program writes to is read', async () => {
  const user = await site();
  const script = '"$@" renew --domains-txt <(sleep 1; echo piped.test)';
  await user.run('bash', ['-c', script, 'bash', process.execPath, LAUNCHER]);
  expect(user.exists('certs/piped.test/cert.pem')).toBe(true);
});
