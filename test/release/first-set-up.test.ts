// The manual's first command, on an installed package, with a real systemd running the web server and the timer.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { installed, makeTls, PROJECT, until } from '../support/index.ts';
import { bootMachine } from './machine.ts';
import { debName, isRoot } from './release-files.ts';

const PEBBLE = {
  listenAddress: '127.0.0.1:14000',
  managementListenAddress: '127.0.0.1:15000',
  certificate: '/mnt/tls.pem',
  privateKey: '/mnt/tls.key',
  httpPort: 80,
  tlsPort: 443,
};

test.skipIf(!isRoot || !installed('systemctl', 'pebble', 'pebble-challtestsrv', 'nginx', 'apache2', 'curl')).each([
  ['nginx', 'nginx', "sed -i 's/server_name _/server_name d.test/' /etc/nginx/sites-available/default"],
  ['apache', 'apache2', "sed -i 's/#ServerName.*/ServerName d.test/' /etc/apache2/sites-available/000-default.conf"],
])(
  '%s gets HTTPS in one command, and the timer renews it',
  async (server, unit, nameTheSite) => {
    const [machine, tls] = [await bootMachine(), await makeTls()];
    const files = {
      'pebble.json': JSON.stringify({ pebble: PEBBLE }),
      'tls.pem': tls.cert,
      'tls.key': tls.key,
      'tls-root.pem': tls.ca,
    };
    machine.shared.write(files);
    await machine.outputOf(`echo '127.0.0.1 d.test' >>/etc/hosts
      rm -f /etc/resolv.conf; echo 'nameserver 127.0.0.1' >/etc/resolv.conf
      systemd-run pebble-challtestsrv -dns01 127.0.0.1:53 -defaultIPv6 '' -http01 '' -https01 '' -tlsalpn01 ''
      systemd-run --setenv=PEBBLE_VA_NOSLEEP=1 pebble -config /mnt/pebble.json
      ln -s /opt/node /usr/bin/node
      dpkg --ignore-depends=nodejs --install /release/${debName('all')}
      systemctl disable --now acme.timer
      ${nameTheSite}
      systemctl start ${unit}`);
    await until(
      async () => (await machine.run('curl -fk -o /mnt/root.pem https://127.0.0.1:15000/roots/0')).code === 0,
    );

    const [command] =
      /(?<=^sudo )acme init --nginx[^#\n]*/m.exec(readFileSync(join(PROJECT, 'docs/operating.md'), 'utf8')) ?? [];
    const init = `ACME_CA_BUNDLE=/mnt/tls-root.pem ${command?.replace('nginx', server)} --ca https://127.0.0.1:14000/dir`;
    expect(await machine.run(init)).toMatchObject({ code: 0 });
    expect(await machine.outputOf('cat /etc/acme/config.yaml')).toContain(`reload: systemctl reload ${unit}\n`);
    expect(await machine.outputOf('systemctl is-active acme.timer')).toBe('active\n');

    const serial = () => machine.outputOf('openssl s_client -connect d.test:443 | openssl x509 -noout -serial');
    const first = await serial();
    await machine.outputOf(`echo 'ca_bundle: /mnt/tls-root.pem' >>/etc/acme/config.yaml
      echo 'key_algo: rsa' >>/etc/acme/config.yaml
      systemctl start acme.service`);
    expect(await serial()).not.toBe(first);
    expect(await machine.run('curl --cacert /mnt/root.pem https://d.test/')).toMatchObject({ code: 0 });
  },
  300_000,
);
