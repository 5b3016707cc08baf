// A machine for one test file: namespaces of its own, with a throw-away /etc, /var and /run, and only loopback. So the
// servers have their real ports and Debian's own layout, and the command runs with its defaults.

import { spawnSync } from 'node:child_process';
import { generateKeyPairSync } from 'node:crypto';
import { chmodSync, copyFileSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import {
  cleanUpLater,
  installed,
  makeTls,
  outputOf,
  PATH,
  PROJECT,
  run,
  start,
  until,
  workspace,
} from '../support/index.ts';
import { DAY, startTestCa } from '../support/site.ts';

export const canHaveMachine = (...programs: string[]): boolean =>
  process.getuid?.() === 0 &&
  installed('unshare', 'nsenter', 'ip', 'curl', 'busybox', ...programs) &&
  (process.env.CI === 'true' || spawnSync('unshare', ['-mnpf', 'true']).status === 0);

export const SERVERS = {
  nginx: {
    folder: '/etc/nginx',
    site: '/etc/nginx/sites-available/default',
    program: 'nginx',
    pidFile: '/run/nginx.pid',
    start: 'nginx',
  },
  apache: {
    folder: '/etc/apache2',
    site: '/etc/apache2/sites-available/000-default.conf',
    program: 'apache2ctl',
    pidFile: '/run/apache2/apache2.pid',
    start: 'apache2ctl -k start',
  },
};

export type Server = keyof typeof SERVERS;

const BOOT = `set -e
cp -a /etc etc
mkdir -p pristine var/www/html var/log/nginx var/log/apache2 var/lib/nginx var/lib/apache2 var/cache var/spool var/tmp
rm -rf etc/acme etc/letsencrypt etc/dehydrated
for folder in etc/nginx etc/apache2; do [ ! -d $folder ] || cp -a $folder pristine; done
ln -s /run var/run; ln -s /run/lock var/lock
echo 'the site' > var/www/html/index.html
echo 'nameserver 127.0.0.1' > resolv.conf; rm -f etc/resolv.conf; mv resolv.conf etc
echo "127.0.0.1 localhost $(hostname) a.test www.a.test b.test other.test home.duckdns.org" > etc/hosts
mount --bind etc /etc; mount --bind var /var; mount -t tmpfs -o mode=755 tmpfs /run; mkdir /run/lock
ip link set lo up
busybox httpd -p 127.0.0.1:8000 -h /var/www/html
echo booted
while :; do sleep 1000 & wait; done`;

/** Keeps the table in a file, and answers as Debian's does when there is none. */
const CRONTAB = `#!/bin/sh
table=/var/tmp/crontab.$(id -u)
if [ "$1" = - ]; then cat > $table; elif [ -e $table ]; then cat $table; else echo "no crontab for $(id -un)" >&2; exit 1; fi
`;

export async function startMachine() {
  const home = workspace({
    'bin/crontab': CRONTAB,
    'bin/acme': `#!/bin/sh\nexec '${process.execPath}' "$(dirname "$0")/launcher.cjs" "$@"\n`,
  });
  // Another user may not be able to reach the project.
  for (const name of ['launcher.cjs', 'parts.bin']) copyFileSync(join(PROJECT, 'dist', name), home.path('bin', name));
  chmodSync(home.folder, 0o755);
  // Ending the first process of the namespace ends all the others.
  const holder = start('unshare', ['-mnpf', '--mount-proc', '--kill-child', 'bash', '-c', BOOT], { cwd: home.folder });
  cleanUpLater(() => holder.stop('SIGKILL'));
  await holder.waitFor('booted');
  const namespaces = ['mount=mnt', 'net=net', 'pid=pid_for_children'].map(
    (pair) => `--${pair.replace('=', `=/proc/${holder.pid}/ns/`)}`,
  );
  const env = { PATH: `${home.path('bin')}:${PATH}`, HOME: '/var/tmp' };
  const enter = (script: string) => [...namespaces, 'sh', '-c', `cd /var/tmp; ${script}`];
  const sh = (script: string) => run('nsenter', enter(script), { env });
  const must = (script: string) => outputOf('nsenter', enter(script), { env });
  const write = (files: Record<string, string | Buffer>) => void home.write(files);

  const stopServers = `for file in ${Object.values(SERVERS)
    .map(({ pidFile }) => pidFile)
    .join(' ')}; do
    pid=$(cat $file 2>/dev/null) && kill $pid 2>/dev/null && while kill -0 $pid 2>/dev/null; do sleep 0.02; done; done`;
  /** The status, and then the redirect's target or else the body. Over HTTPS, `root` has to have signed the certificate. */
  const visit = async (url: string, root?: string) => {
    const trust = root ? `--cacert ${root}` : '-k';
    const { stdout } = await sh(`curl -s ${trust} -w '\\n%{http_code} %{redirect_url}' '${url}'`);
    const [status = '', target] = stdout.slice(stdout.lastIndexOf('\n') + 1).split(' ');
    return `${status} ${target || (status === '200' ? stdout.slice(0, stdout.lastIndexOf('\n')).trim() : '')}`.trim();
  };

  return {
    home,
    env,
    sh,
    must,
    write,
    visit,
    stopServers: () => must(`${stopServers}; true`),
    /** For `openTerminal`. */
    command: (script: string) => ['nsenter', ...enter(`PATH='${env.PATH}'; ${script}`)],
    read: (path: string) => readFileSync(home.path(path), 'latin1'),
    /** Every file's bytes, owner, mode and links. */
    snapshot: (server: Server) =>
      must(
        `cd ${SERVERS[server].folder}; find . -printf '%p %u %m %n %l\\n' | sort; find . -type f | sort | xargs sha256sum`,
      ),
    /** Back to a new machine, on which this server runs with this site in place of Debian's own. */
    async reset(server: Server | undefined, site?: string | Buffer, prepare = ':') {
      await must(`${stopServers}
        rm -rf /etc/nginx /etc/apache2 /etc/acme /etc/letsencrypt /var/www/acme-challenge /var/tmp/* /run/systemd
        cp -a ${home.path('pristine')}/* /etc; chmod 1777 /var/tmp`);
      for (const name of ['nginx', 'apache2ctl', 'systemctl']) rmSync(home.path('bin', name), { force: true });
      if (!server) return;
      if (site !== undefined) write({ [SERVERS[server].site]: site });
      await must(`${prepare}\n${SERVERS[server].start}`);
      await until(() =>
        home.run('nsenter', enter(`test -s ${SERVERS[server].pidFile}`)).then(({ code }) => code === 0),
      );
    },
    /** Pebble, and a name server that leads every name to this machine. The result is config for the command. */
    async startPebble() {
      const tls = await makeTls();
      const pebble = {
        listenAddress: '127.0.0.1:14000',
        managementListenAddress: '127.0.0.1:15000',
        certificate: tls.certFile,
        privateKey: tls.keyFile,
        httpPort: 80,
        tlsPort: 443,
      };
      write({ 'pebble.json': JSON.stringify({ pebble }), 'etc/pebble-tls.pem': tls.ca });
      const dns =
        "pebble-challtestsrv -dns01 127.0.0.1:53 -defaultIPv6 '' -http01 '' -https01 '' -tlsalpn01 '' -management 127.0.0.1:8055";
      const ca = `PEBBLE_VA_NOSLEEP=1 PEBBLE_WFE_NONCEREJECT=0 PEBBLE_AUTHZREUSE=0 pebble -strict -config ${home.path('pebble.json')} -dnsserver 127.0.0.1:53`;
      await must(`${dns} >/var/log/dns 2>&1 & ${ca} >/var/log/pebble 2>&1 &`);
      await until(() =>
        must('curl -sfk https://127.0.0.1:15000/roots/0 > /etc/pebble-root.pem && curl -s 127.0.0.1:8055 && echo up'),
      );
      Object.assign(env, { ACME_CA: 'https://127.0.0.1:14000/dir', ACME_CA_BUNDLE: '/etc/pebble-tls.pem' });
      return {
        root: '/etc/pebble-root.pem',
        orders: async () => Number((await sh("grep -c 'Added order' /var/log/pebble")).stdout),
      };
    },
    /** For tests that need certificates and no orders. Their root is /etc/root.pem. */
    async startSigner() {
      const ca = await startTestCa({});
      write({ 'etc/root.pem': ca.rootCertificate });
      return (folder: string, names: string[], kind: 'ec' | 'rsa' = 'ec') => {
        const { privateKey: key } =
          kind === 'ec'
            ? generateKeyPairSync('ec', { namedCurve: 'prime256v1' })
            : generateKeyPairSync('rsa', { modulusLength: 2048 });
        const { fullchain } = ca.createCertificate({
          names,
          key,
          notBefore: Date.now() - DAY,
          notAfter: Date.now() + 80 * DAY,
        });
        write({
          [`${folder}/fullchain.pem`]: fullchain,
          [`${folder}/privkey.pem`]: key.export({ type: 'pkcs8', format: 'pem' }),
        });
      };
    },
    /** Whether openssl is given the certificate in this file. */
    async presents(file: string, host = 'a.test', options = '') {
      const served = await sh(`openssl s_client -connect 127.0.0.1:443 -servername ${host} ${options} | openssl x509`);
      return (
        served.stdout !== '' &&
        readFileSync(await must(`realpath -z ${file}`).then((path) => home.path(path.slice(0, -1))), 'utf8').startsWith(
          served.stdout,
        )
      );
    },
  };
}

export type Machine = Awaited<ReturnType<typeof startMachine>>;
