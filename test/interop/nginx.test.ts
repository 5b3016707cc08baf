import { chmodSync } from 'node:fs';
import { expect, test } from 'vitest';
import { freePort, installed, start, startPebble, until, workspace } from '../support/index.ts';
import { recipe, servedBy } from '../support/recipes.ts';
import { CLEAN } from '../support/site.ts';

test.skipIf(!installed('nginx', 'pebble'))(
  'nginx starts on a placeholder, and serves each new certificate',
  async () => {
    const pebble = await startPebble();
    const [home, port] = [workspace(), await freePort()];
    // Under root, the workers are another user.
    for (const folder of [home.folder, home.mkdir('html')]) chmodSync(folder, 0o755);
    const moved = { 'example.org': 'a.test', '/var/www/html': home.path('html') };
    const site = recipe('nginx.conf', {
      ...moved,
      '/etc/acme': home.folder,
      'listen 80': `listen 127.0.0.1:${pebble.httpPort}`,
      'listen 443': `listen 127.0.0.1:${port}`,
    });
    const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((name) => `${name}_temp_path tmp;`);
    home.write({
      'nginx.conf': `daemon off; pid nginx.pid; events {} http { access_log off; ${temporary.join(' ')}\n${site} }`,
    });
    const args = ['-p', home.folder, '-c', 'nginx.conf', '-e', 'stderr'];
    const reload = `nginx ${args.join(' ')} -s reload 2>&1`;
    const wellknown = home.path('html/.well-known/acme-challenge');
    home.config({ domains: ['a.test', 'www.a.test'], wellknown, reload }, pebble.settings);
    const served = () => servedBy(port, 'www.a.test', pebble.rootFile);

    expect((await home.run('nginx', [...args, '-t'])).stderr).toContain('cannot load certificate');
    expect(await home.acme(['bootstrap'])).toMatchObject(CLEAN);
    const nginx = start('nginx', args);
    expect(await until(served)).toEqual({ serial: await home.serial('a.test'), trusted: false });
    expect(await home.acme(['register', '--accept-terms'])).toMatchObject(CLEAN);
    expect(await home.acme(['check', '--http-port', String(pebble.httpPort)])).toMatchObject({ code: 0 });

    for (const flags of [[], ['--force']]) {
      expect(await home.acme(['renew', ...flags])).toMatchObject(CLEAN);
      await expect.poll(served, { timeout: 60_000 }).toEqual({ serial: await home.serial('a.test'), trusted: true });
    }
    expect([nginx.running(), Number(home.read('nginx.pid'))]).toEqual([true, nginx.pid]);
  },
);
