import { copyFileSync, mkdirSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { freePort, installed, makeTls, start, startPebble, until, workspace } from '../support/index.ts';
import { canRunPostfix, startPostfix } from '../support/postfix.ts';
import { servedBy } from '../support/recipes.ts';
import { CLEAN } from '../support/site.ts';
import { canRunSshd, sshHosts } from '../support/sshd.ts';

test.skipIf(!canRunSshd() || !canRunPostfix() || !installed('nginx', 'pebble'))(
  'of two hosts one is down: the other serves the certificate, a mail names it, and a later run finishes the job',
  async () => {
    const [pebble, tls, hosts] = await Promise.all([startPebble(), makeTls(), sshHosts()]);
    const postfix = await startPostfix(tls);

    /** With sshd, and an nginx that has the certificate it came with. */
    async function machine(name: string) {
      const [{ folder, start: startSshd }, port] = [await hosts.add(name), await freePort()];
      mkdirSync(`${folder}/tls`);
      copyFileSync(tls.keyFile, `${folder}/tls/key.pem`);
      copyFileSync(tls.certFile, `${folder}/tls/cert.pem`);
      const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((kind) => `${kind}_temp_path tmp;`);
      const server = `listen 127.0.0.1:${port} ssl; ssl_certificate tls/cert.pem; ssl_certificate_key tls/key.pem;`;
      writeFileSync(
        `${folder}/nginx.conf`,
        `daemon off; pid nginx.pid; events {} http { access_log off; ${temporary.join(' ')} server { ${server} } }`,
      );
      const served = () => servedBy(port, 'a.test', pebble.rootFile);
      return {
        install: [
          { file: 'privkey.pem', to: 'tls/key.pem', host: name },
          { file: 'fullchain.pem', to: 'tls/cert.pem', host: name },
        ],
        reload: `ssh ${name} 'kill -HUP $(cat nginx.pid)' >/dev/null`,
        endpoint: `127.0.0.1:${port}`,
        served,
        async boot() {
          start('nginx', ['-p', folder, '-c', 'nginx.conf', '-e', 'stderr']);
          await Promise.all([startSshd(), until(served)]);
        },
      };
    }
    const [pve, nas] = [await machine('pve'), await machine('nas')];
    await nas.boot();
    const home = workspace({ 'domains.txt': 'a.test\n' }).config(pebble.settings, {
      accept_terms: true,
      listen: `127.0.0.1:${pebble.httpPort}`,
      install: [...pve.install, ...nas.install],
      reload: `${pve.reload}; ${nas.reload}`,
      served_at: [pve.endpoint, nas.endpoint],
      notify_url: `smtp://127.0.0.1:${postfix.ports.starttls}?to=owner@home.test`,
    });
    const renew = () => home.acme(['renew'], { env: hosts.env });

    expect((await renew()).code).toBe(1);
    const issued = { serial: await home.serial('a.test'), trusted: true };
    expect(await nas.served()).toEqual(issued);
    const alert = (await until(() => postfix.mails()[0])).replace(/=\n/g, '');
    expect(alert).toContain('cannot install on pve');
    expect(alert).not.toContain('on nas');

    await pve.boot();
    expect(await renew()).toMatchObject(CLEAN);
    expect(await pve.served()).toEqual(issued);
    await until(() => postfix.mails().some((mail) => mail.includes('works again')));

    const { length } = hosts.calls();
    expect(await renew()).toMatchObject(CLEAN);
    expect(hosts.calls()).toHaveLength(length);
  },
);
