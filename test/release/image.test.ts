// The container image, built and run by buildah in a chroot, since no engine runs in CI.
import { readFileSync, utimesSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { parse } from 'yaml';
import { startEngine } from '../support/container-engine.ts';
import {
  freePort,
  installed,
  outputOf,
  type Pebble,
  PROJECT,
  start,
  startPebble,
  until,
  validFor,
  workspace,
} from '../support/index.ts';
import { recipe, servedBy } from '../support/recipes.ts';
import { CLEAN } from '../support/site.ts';
import { isRoot } from './release-files.ts';

interface Service {
  command?: string[];
  user: string;
  env_file: string;
  environment?: Record<string, string>;
  volumes: string[];
}

describe.skipIf(!isRoot || !installed('buildah', 'nginx'))('the image', () => {
  let pebble: Pebble;
  let storage: string[];
  let image: { Entrypoint: string[]; Cmd: string[]; Healthcheck: { Test: string[] } };
  let root: string;
  const buildah = (...args: string[]) => outputOf('buildah', [...storage, ...args]);
  const inside = (words: string[], flags: string[] = []) =>
    start('buildah', [...storage, 'run', '--isolation', 'chroot', ...flags, 'acme', '--', ...words]);

  beforeAll(async () => {
    pebble = await startPebble({ authzReuse: 0 });
    const home = workspace();
    storage = ['--root', home.path('root'), '--runroot', home.path('run'), '--storage-driver', 'vfs'];
    await buildah(
      'build',
      '--isolation',
      'chroot',
      '--format',
      'docker',
      '--pull-never',
      '--tag',
      'rehydrated',
      PROJECT,
    );
    image = JSON.parse(await buildah('inspect', '--type', 'image', 'rehydrated')).Docker.config;
    await buildah('from', '--pull-never', '--name', 'acme', 'rehydrated');
    root = (await buildah('mount', 'acme')).trim();
  }, 600_000);

  test("has the public CAs' roots, and reads a shell config", async () => {
    const listing = ['storeutl', '-noout', '-text', '-certs', join(root, 'etc/ssl/certs/ca-certificates.crt')];
    expect(await outputOf('openssl', listing)).toContain('ISRG Root X1');
    const script = `echo 'CONTACT_EMAIL=$(id -un)@a.test' >config && acme env && rm config`;
    expect(await inside(['sh', '-c', script]).exited).toMatchObject({
      ...CLEAN,
      stdout: expect.stringContaining('acme@a.test'),
    });
  });

  test('has a curl, an openssl and an ssh that work for a plain user', async () => {
    const trust = workspace({ 'pebble.pem': readFileSync(pebble.caFile) });
    await outputOf('chmod', ['755', trust.folder]);
    const sh = (script: string) => inside(['sh', '-ec', script], ['--volume', `${trust.folder}:/mnt`]).exited;
    const printing = (text: string) => ({ code: 0, stdout: expect.stringContaining(text) });
    expect(await sh(`curl -sS --cacert /mnt/pebble.pem ${pebble.directory}`)).toMatchObject(printing('newOrder'));
    // 60 is an untrusted certificate, where 77 would be a missing list of roots.
    expect(await sh(`curl -sS ${pebble.directory}`)).toMatchObject({ code: 60 });
    const request = 'openssl req -new -newkey ed25519 -nodes -keyout /dev/null -subj /CN=a.test';
    expect(await sh(request)).toMatchObject(printing('BEGIN CERTIFICATE REQUEST'));
    expect(await sh('openssl verify /usr/share/ca-certificates/mozilla/ISRG_Root_X1.crt')).toMatchObject(
      printing('OK'),
    );
    expect(await sh('ssh -G nas')).toMatchObject(printing('userknownhostsfile /data/.ssh/known_hosts'));
    const refused = await sh(`ssh -p ${await freePort()} 127.0.0.1 true`);
    expect(refused).toMatchObject({ code: 255, stderr: expect.stringContaining('Connection refused') });
    expect(await outputOf('find', [root, '-type', 'f', '-perm', '/6000'])).toBe('');
  });

  test("runs the Compose recipe, from empty volumes to nginx serving the CA's certificate", async () => {
    const tlsPort = await freePort();
    const [http, https] = [`127.0.0.1:${pebble.httpPort}`, `127.0.0.1:${tlsPort}`];
    const { services } = parse(recipe('compose.yaml', { 'web:443': https }));
    const home = workspace({
      'container.env': recipe('container.env', { 'example.org': 'h.test', 'web:80': http }),
      'pebble.pem': readFileSync(pebble.caFile),
    });
    // Docker gives a new volume the owner of its folder in the image, and makes a missing folder of the host as root.
    await outputOf('chown', ['1000:1000', home.mkdir('data')]);
    await outputOf('chmod', ['755', home.folder, home.mkdir('www')]);
    const engine = await startEngine([{ name: services.web.container_name, onSignal: (signal) => nginx.kill(signal) }]);
    const sources: Record<string, string> = {
      data: home.path('data'),
      './www': home.path('www'),
      '/var/run/docker.sock': engine.socket,
    };
    const mountsOf = ({ volumes }: Service) =>
      volumes.map((volume) => volume.split(':')).map(([source, target]) => ({ source: sources[source], target }));
    const up = (service: Service) => {
      const own = { ACME_CA: pebble.directory, ACME_CA_BUNDLE: '/pebble.pem', ...service.environment };
      const variables = [
        ...home.read(service.env_file).trim().split('\n'),
        ...Object.entries(own).map((pair) => pair.join('=')),
      ];
      const mounts = [...mountsOf(service), { source: home.path('pebble.pem'), target: '/pebble.pem' }];
      return inside(
        [...image.Entrypoint, ...(service.command ?? image.Cmd)],
        [
          `--user=${service.user}`,
          ...variables.map((variable) => `--env=${variable}`),
          ...mounts.map(({ source, target }) => `--volume=${source}:${target}`),
        ],
      );
    };

    expect(await up(services.placeholder).exited).toMatchObject(CLEAN);
    const site = recipe('nginx.conf', {
      'example.org': 'h.test',
      'listen 80': `listen ${http}`,
      'listen 443': `listen ${https}`,
      ...Object.fromEntries(mountsOf(services.web).flatMap(({ source, target }) => (source ? [[target, source]] : []))),
    });
    home.write({ 'nginx.conf': `daemon off; pid nginx.pid; events {} http { access_log off; ${site} }` });
    const nginx = start('nginx', ['-p', home.folder, '-e', 'stderr', '-c', 'nginx.conf']);
    const daemon = up(services.acme);
    await daemon.waitFor('sleeping until');
    expect(daemon.output()).not.toMatch(/error|warning/);
    expect(engine.actions).toEqual(['web SIGHUP']);
    const serial = await home.serial('../data/certs/h.test');
    expect(await servedBy(tlsPort, 'h.test', pebble.rootFile)).toEqual({ serial, trusted: true });

    // Every later "docker compose up" runs it again, beside the daemon.
    expect(await up(services.placeholder).exited).toMatchObject(CLEAN);
    expect(await home.serial('../data/certs/h.test')).toBe(serial);
    process.kill(Number(readFileSync(join(root, 'tmp/acme.pid'), 'utf8')), 'SIGTERM');
    expect(await daemon.exited).toMatchObject({ code: 0 });
  });

  test('issues and reloads as a plain user, and is healthy only while the daemon lives', async () => {
    const health = () => inside(image.Healthcheck.Test.slice(1)).exited;
    const sick = (text: string) => ({ code: 1, stdout: expect.stringContaining(text) });
    expect(await health()).toMatchObject(sick('not running'));

    const data = workspace({ 'pebble.pem': readFileSync(pebble.caFile) });
    await outputOf('chown', ['1000:1000', data.folder]);
    const variables = {
      ACME_CA: pebble.directory,
      ACME_CA_BUNDLE: '/data/pebble.pem',
      ACME_ACCEPT_TERMS: 'true',
      ACME_DOMAINS: 'e.test',
      ACME_LISTEN: `127.0.0.1:${pebble.httpPort}`,
      // The chroot shares this machine's network, whose ports are not the test's to look at.
      ACME_SERVED_AT: 'none',
      ACME_RELOAD: 'id -u >/data/reloaded',
    };
    const flags = Object.entries(variables).flatMap(([name, value]) => ['--env', `${name}=${value}`]);
    const daemon = inside([...image.Entrypoint, ...image.Cmd], [...flags, '--volume', `${data.folder}:/data`]);
    await daemon.waitFor('sleeping until');
    expect(daemon.output()).not.toMatch(/error|warning/);
    expect(await data.judge('e.test', pebble.rootFile)).toEqual(validFor('e.test'));
    expect(data.read('reloaded')).toBe('1000\n');
    expect(await health()).toMatchObject(CLEAN);

    // A chroot has no process ids of its own.
    const pidFile = join(root, 'tmp/acme.pid');
    const pid = Number(readFileSync(pidFile, 'utf8'));
    expect(readFileSync(`/proc/${pid}/cmdline`, 'utf8')).toBe('acme\0daemon\0');
    process.kill(pid, 'SIGSTOP');
    try {
      utimesSync(pidFile, new Date(), new Date(Date.now() - 61_000));
      expect(await health()).toMatchObject(sick('no sign of life'));
      process.kill(pid, 'SIGCONT');
      await until(async () => (await health()).code === 0);
    } finally {
      process.kill(pid, 'SIGKILL');
    }
    await daemon.exited;
    expect(await health()).toMatchObject(sick('has died'));
  });
});
