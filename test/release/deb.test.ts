// The Debian packages, installed on a throw-away machine with a real systemd.
import { statSync } from 'node:fs';
import { beforeAll, describe, expect, test } from 'vitest';
import { installed, makeTls, outputOf, run, until, validFor, workspace } from '../support/index.ts';
import { judge } from '../support/openssl.ts';
import { CLEAN } from '../support/site.ts';
import { openTerminal } from '../support/terminal.ts';
import { bootMachine, type Machine } from './machine.ts';
import { debName, isRoot, manifest, release } from './release-files.ts';

const MEGABYTE = 1_000_000;

test.each([
  ['all', 3],
  ['arm64', 30],
])('the .deb for %s is at most %d MB', (arch, limit) => {
  expect(statSync(release(debName(arch))).size).toBeLessThanOrEqual(limit * MEGABYTE);
});

test("the .deb for all processors depends on the system's Node, and on nothing else", async () => {
  const fields = await outputOf('dpkg-deb', ['--field', release(debName('all')), 'Architecture', 'Depends']);
  expect(fields).toBe('Architecture: all\nDepends: nodejs (>= 20.19)\n');
});

// The amd64 package differs from the arm64 one only in its Node.
test.skipIf(!installed('lintian')).each([
  ['all', ['--no-override']],
  ['arm64', []],
])(
  'lintian finds no error in the .deb for %s',
  async (arch, flags) => {
    const result = await run('lintian', ['--allow-root', '--fail-on=error', ...flags, release(debName(arch))]);
    expect(result.stdout).not.toMatch(/^E: /m);
    expect(result).toMatchObject({ code: 0 });
  },
  600_000,
);

const PEBBLE = {
  listenAddress: '127.0.0.1:14000',
  managementListenAddress: '127.0.0.1:15000',
  certificate: '/mnt/tls.pem',
  privateKey: '/mnt/tls.key',
  httpPort: 80,
  tlsPort: 443,
};

/** nginx has port 80, and is stopped and started by hand around an order, where systemd does not know of it. */
const FILES = {
  'pebble.json': JSON.stringify({ pebble: PEBBLE }),
  'acme/domains.txt': 'd.test\n',
  'acme/config.yaml': `ca: https://127.0.0.1:14000/dir
ca_bundle: /mnt/tls-root.pem
accept_terms: true
listen: 127.0.0.1:80
before_order: nginx -s stop; while [ -e /run/nginx.pid ]; do sleep 0.05; done
after_order: nginx
reload: nginx -s reload
`,
  'nginx.conf': `pid /run/nginx.pid;
    events {}
    http {
      server {
        listen 127.0.0.1:80;
        listen 127.0.0.1:443 ssl;
        ssl_certificate /etc/acme/certs/d.test/fullchain.pem;
        ssl_certificate_key /etc/acme/certs/d.test/privkey.pem;
        return 200 served;
      }
    }`,
};

const TOOLS = ['systemctl', 'man', 'tmux', 'zsh', 'fish', 'pebble', 'nginx', 'curl'];

describe.skipIf(!isRoot || !installed(...TOOLS)).each([
  { arch: 'amd64', other: 'all' },
  { arch: 'all', other: 'amd64' },
])('the .deb for $arch, installed', ({ arch, other }) => {
  let machine: Machine;
  const property = async (unit: string, name: string) =>
    (await machine.outputOf(`systemctl show --value --property=${name} ${unit}`)).trim();

  /** dpkg may not know of the Node that runs the tests. */
  const install = (which: string) =>
    machine.outputOf(`${which === 'all' ? 'ln -sf /opt/node /usr/bin/node' : 'rm -f /usr/bin/node'}
      dpkg --ignore-depends=nodejs --install /release/${debName(which)}`);

  /** As after a day without power: the timer finds that it has missed a turn. Waits for the service's end. */
  async function letTimerCatchUp() {
    const before = await property('acme.service', 'ConditionTimestampMonotonic');
    await machine.outputOf(`systemctl stop acme.timer
      mkdir -p /run/systemd/system/acme.timer.d
      printf '[Timer]\\nRandomizedDelaySec=0\\n' >/run/systemd/system/acme.timer.d/at-once.conf
      touch --date=yesterday /var/lib/systemd/timers/stamp-acme.timer
      systemctl daemon-reload
      systemctl start acme.timer`);
    await until(async () => (await property('acme.service', 'ConditionTimestampMonotonic')) !== before);
    await until(async () => /inactive|failed/.test(await property('acme.service', 'ActiveState')));
  }

  async function journalWith(text: string) {
    const read = () => machine.outputOf('journalctl --unit=acme --output=cat');
    await until(async () => (await read()).includes(text), { timeout: 20_000 }).catch(() => {});
    return read();
  }

  beforeAll(async () => {
    machine = await bootMachine();
    const tls = await makeTls();
    machine.shared.write({ ...FILES, 'tls.pem': tls.cert, 'tls.key': tls.key, 'tls-root.pem': tls.ca });
    await machine.outputOf(`echo '127.0.0.1 d.test' >>/etc/hosts
      cp /mnt/nginx.conf /etc/nginx/nginx.conf
      systemd-run --setenv=PEBBLE_VA_NOSLEEP=1 pebble -config /mnt/pebble.json`);
    await install(arch);
    const fetchRoot = 'curl --fail --cacert /mnt/tls-root.pem --output /mnt/root.pem https://127.0.0.1:15000/roots/0';
    await until(async () => (await machine.run(fetchRoot)).code === 0);
  }, 300_000);

  test('is whole, with a man page, a schema, hooks and units that systemd accepts', async () => {
    expect(await machine.outputOf('dpkg --verify rehydrated')).toBe('');
    expect(await machine.outputOf('man acme')).toContain('renew');
    const schema = JSON.parse(await machine.outputOf('cat /usr/share/rehydrated/config.schema.json'));
    expect(schema.properties).toHaveProperty('reload');
    expect(await machine.run('/usr/share/doc/rehydrated/hooks/restart-services.sh exit_hook')).toMatchObject(CLEAN);
    expect(await machine.run('/usr/share/rehydrated/hooks/restart-containers.sh exit_hook')).toMatchObject(CLEAN);
    expect(await machine.run('systemd-analyze verify acme.timer acme.service')).toMatchObject(CLEAN);
  });

  test('has a changelog of one entry, which names the commit of its command', async () => {
    await machine.outputOf('cp /usr/share/doc/rehydrated/changelog.gz /mnt');
    const changelog = await outputOf('zcat', [machine.shared.path('changelog.gz')]);
    const [commit] = /commit \w+/.exec(await machine.outputOf('acme --version')) ?? [];
    expect(changelog.match(/^rehydrated .*/gm)).toEqual([`rehydrated (${manifest.version}) stable; urgency=medium`]);
    expect(changelog).toContain(commit);
  });

  test('completes in bash, fish and, from the first Tab, zsh', async () => {
    const inBash = "bash -c '. /usr/share/bash-completion/completions/acme; complete -p acme'";
    expect(await machine.outputOf(inBash)).toContain('-F _acme acme');
    expect(await machine.outputOf(`fish -c "complete -C 'acme boo'"`)).toMatch(/^bootstrap\t/);
    const terminal = await openTerminal(workspace(), [...machine.enter, 'zsh', '-f']);
    await terminal.type(`autoload compinit; compinit -u; acme() { echo "<acme $*>"; }; PS1='rea''dy> '\r`);
    await terminal.waitFor('ready>');
    for (const word of ['bootstrap', 'register']) {
      await terminal.type(`acme ${word.slice(0, 3)}\t\r`);
      await terminal.waitFor(`<acme ${word}>\nready>`);
    }
  });

  test('starts a timer, which is due within 13 hours and does nothing without a config', async () => {
    expect(await property('acme.timer', 'UnitFileState')).toBe('enabled');
    expect(await property('acme.timer', 'ActiveState')).toBe('active');
    const date = await property('acme.timer', 'NextElapseUSecRealtime');
    const next = Number(await outputOf('date', ['--date', date, '+%s'])) * 1000;
    expect(next).toBeGreaterThan(Date.now() - 60_000);
    expect(next).toBeLessThanOrEqual(Date.now() + 13 * 3_600_000);
    await letTimerCatchUp();
    expect(await property('acme.service', 'ConditionResult')).toBe('no');
  });

  test('renews by the timer, says so in the journal, and leaves the server that after_order started', async () => {
    await machine.outputOf('cp /mnt/acme/* /etc/acme; acme bootstrap; nginx');
    await letTimerCatchUp();
    expect(await journalWith('1 issued')).toMatch(/^d\.test: .*1 issued/ms);
    expect(await property('acme.service', 'Result')).toBe('success');
    expect(await machine.outputOf('cat /proc/$(cat /run/nginx.pid)/cgroup')).toContain('acme.service');
    expect(await until(() => machine.outputOf('curl --cacert /mnt/root.pem https://d.test/'))).toBe('served');
  });

  test('runs again while that server lives, and leaves it again', async () => {
    await letTimerCatchUp();
    expect(await journalWith('1 not due')).toContain('1 not due');
    expect(await property('acme.service', 'Result')).toBe('success');
    expect(await machine.outputOf('curl --cacert /mnt/root.pem https://d.test/')).toBe('served');
  });

  test('fails the unit, with the reason in the journal, when a run fails', async () => {
    await machine.outputOf('echo "no_such_key: 1" >>/etc/acme/config.yaml');
    await letTimerCatchUp();
    expect(await property('acme.service', 'ActiveState')).toBe('failed');
    expect(await journalWith('no_such_key')).toContain('no_such_key');
    await machine.outputOf('cp /mnt/acme/config.yaml /etc/acme');
  });

  test('is the schedule that init --now turns on', async () => {
    await machine.outputOf('systemctl disable --now acme.timer');
    expect(await machine.outputOf('acme init --now --yes')).toContain('acme.timer renews');
    expect(await property('acme.timer', 'UnitFileState')).toBe('enabled');
    expect(await property('acme.timer', 'ActiveState')).toBe('active');
  });

  test(`gives way to the .deb for ${other} and is purged, and no key is lost or timer turned on again`, async () => {
    await machine.outputOf('systemctl disable --now acme.timer');
    await install(other);
    expect(await property('acme.timer', 'UnitFileState')).toBe('disabled');
    expect(await property('acme.timer', 'ActiveState')).toBe('inactive');
    expect(await machine.outputOf('acme renew')).toContain('1 not due');

    const files = await machine.outputOf('find /etc/acme | sort');
    await machine.outputOf('dpkg --remove rehydrated; dpkg --purge rehydrated');
    expect(await machine.run('ls -d /usr/bin/acme /usr/share/rehydrated')).toMatchObject({ stdout: '' });
    expect(await machine.outputOf('find /etc/acme | sort')).toBe(files);
    await machine.outputOf('cp -rL /etc/acme/certs/d.test /mnt');
    expect(await judge(machine.shared.path('d.test'), machine.shared.path('root.pem'))).toEqual(validFor('d.test'));
  });
});
