import { spawnSync } from 'node:child_process';
import { chmodSync, rmSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { preload } from '../support/fault-site.ts';
import { LAUNCHER, type Workspace } from '../support/index.ts';
import { canBeNobody, handToNobody } from '../support/nobody.ts';
import { CLEAN, DAY, startSite } from '../support/site.ts';

type Site = Awaited<ReturnType<typeof startSite>>;

const checkArgs = ({ httpPort }: Site) => ['check', '--http-port', String(httpPort)];

/** Runs the command after some mounts that only it sees, and apart from this machine's processes. */
const withMounts = (home: Workspace, mounts: string, args: string[]) =>
  home.run('unshare', [
    '-mpf',
    '--mount-proc',
    'sh',
    '-c',
    `${mounts} && cd "$PWD" && exec "$@"`,
    'sh',
    process.execPath,
    LAUNCHER,
    ...args,
  ]);

const START_CRON = 'cp /bin/sleep cron && { ./cron 1000 & } && until grep -q cron /proc/$!/comm; do :; done';

const checkWithOwnEtc = (site: Site, before = START_CRON) =>
  withMounts(site.home, `${before} && mount --bind ${site.home.mkdir('etc')} /etc`, checkArgs(site));

test('after chmod -R 777, its advice closes the settings and the keys again', async () => {
  const site = await startSite({ reload: 'true' });
  const { home } = site;
  await home.acme(['renew']);
  await home.run('chmod', ['-R', '777', '.']);
  const { stderr } = await home.acme(checkArgs(site));
  for (const file of ['config.yaml', 'domains.txt'])
    expect(stderr).toContain(`every user can change ${home.path(file)}`);
  expect(stderr).toContain('set key_group');
  await home.run('sh', ['-ec', stderr.match(/(?<=Run: )chmod .*/g).join('\n')]);
  expect((await home.acme(checkArgs(site))).stderr).toBe('');
  const open = await home.run('find', ['.', '-type', 'f', '-name', '*key*', '-perm', '/o=rwx']);
  expect(open.stdout).toBe('');
});

test('an expired certificate is a problem, and a missing deploy is something to do', async () => {
  const site = await startSite();
  site.plant('a.test', -91, -1);
  const { code, stdout, stderr } = await site.home.acme(checkArgs(site));
  expect(stderr).toMatch(/^error: a\.test: the certificate expired on .*Run "acme renew"/m);
  expect(stdout).toContain('to do: deploy: nothing would deploy a renewal of a.test');
  expect(code).toBe(1);
});

test('a job that runs regularly passes, and one that has stopped does not', async () => {
  const site = await startSite({ reload: 'true' }, { renewalInfo: false });
  const onDay = (day: number, args: string[]) =>
    site.home.acme(args, { env: { NODE_OPTIONS: preload('shift-clock.cjs'), CLOCK_SHIFT: String(day * DAY) } });
  for (const day of [0, 1, 2]) await onDay(day, ['renew']);
  site.ca.advanceTime(2 * DAY);
  expect((await onDay(2, checkArgs(site))).stdout).toMatch(/everything checks out\n$/);
  site.ca.advanceTime(10 * DAY);
  expect((await onDay(12, checkArgs(site))).stderr).toMatch(
    /^error: schedule: the job has stopped: it last ran 10 days ago/,
  );
});

test('a folder where a file should be is named, by check and by renew', async () => {
  const site = await startSite();
  site.home.mkdir('certs/a.test/privkey.pem');
  for (const args of [checkArgs(site), ['renew']]) {
    expect((await site.home.acme(args)).stderr).toMatch(/certs\/a\.test\/privkey\.pem is a folder.*Docker/);
  }
});

test.each([
  ['echo', /not executable\. Run: chmod \+x/],
  ['#!/bin/sh\r\n', /Windows line endings/],
])('a reload script that cannot be started is found: %j', async (text, message) => {
  const site = await startSite({ reload: './reload.sh now' });
  expect((await site.home.write({ 'reload.sh': text }).acme(checkArgs(site))).stderr).toMatch(message);
});

test('a file system without symbolic links is found', async () => {
  const site = await startSite();
  const refuse =
    "require('node:fs').promises.symlink = () => Promise.reject(Object.assign(new Error(), { code: 'EPERM' }));";
  site.home.write({ 'fat.cjs': refuse });
  const { stderr } = await site.home.acme(checkArgs(site), { env: { NODE_OPTIONS: '--require ./fat.cjs' } });
  expect(stderr).toMatch(/^error: certs_dir: .*has no symbolic links/);
});

describe.runIf(spawnSync('unshare', ['-m', 'true']).status === 0)('with mounts of its own', () => {
  test('a read-only folder points to base_dir, and a full disk is found', async () => {
    const site = await startSite();
    for (const args of [checkArgs(site), ['renew']]) {
      const { stderr } = await withMounts(site.home, 'mount -o bind,ro . .', args);
      expect(stderr).toMatch(/^error: .*read-only.*set base_dir/);
    }
    const fill = 'mkdir certs && mount -t tmpfs -o size=4k none certs';
    expect((await withMounts(site.home, fill, checkArgs(site))).stderr).toContain('Free some disk space');
  });

  test("a schedule counts only if it is for this config, as the package's timer may not be", async () => {
    const site = await startSite({ reload: 'true' });
    const { home } = site;
    await home.acme(['renew']);
    const check = async () => (await checkWithOwnEtc(site)).stdout;
    home.write({ 'etc/cron.d/old': `# 1 1 * * * root acme renew -f ${home.path('config.yaml')}\n` });
    expect(await check()).toMatch(/to do: schedule: no cron line, timer or daemon.*1 thing to do\n$/s);

    home.write({
      'etc/systemd/system/timers.target.wants/acme.timer': '[Timer]\n',
      'etc/systemd/system/acme.service': 'ExecStart=/usr/bin/acme renew --config /etc/acme/config.yaml\n',
    });
    expect(await check()).toContain('acme.timer renews /etc/acme/config.yaml, and nothing renews this config');

    home.write({ 'etc/cron.d/acme': `1 1 * * * root cd ${home.folder} && ${LAUNCHER} renew -q\n` });
    expect(await check()).toMatch(/ok: schedule: \/etc\/cron\.d\/acme runs it\neverything checks out\n$/);
  });

  test('a reload names a service that is not here', async () => {
    const site = await startSite();
    site.home.write({ 'etc/init.d/web': '', 'etc/systemd/system/mail.service': '' });
    const unknownIn = async (reload: string) => {
      site.configure({ reload });
      return /no service "(.*)" was found/.exec((await checkWithOwnEtc(site)).stderr)?.[1];
    };
    expect(await unknownIn('service wbe reload')).toBe('wbe');
    expect(await unknownIn('service web reload && sudo -n systemctl restart mial.service')).toBe('mial');
    expect(await unknownIn('systemctl reload mail && ssh nas systemctl reload theirs')).toBeUndefined();
  });

  test('a cron line that cron would never run, or too rarely, is no schedule', async () => {
    const site = await startSite({ reload: 'true' });
    const { home } = site;
    await home.acme(['renew']);
    const renew = `renew --config ${home.path('config.yaml')}`;
    const warningOf = async (table: string, before?: string, file = 'acme') => {
      rmSync(home.path('etc/cron.d'), { recursive: true, force: true });
      home.write({ [`etc/cron.d/${file}`]: `${table}\n` });
      const { stdout, stderr } = await checkWithOwnEtc(site, before);
      return /^(warning|to do): schedule: (.*)/m.exec(stderr + stdout)?.[2];
    };
    const sound = `1 1 * * * root ${LAUNCHER} ${renew}`;
    expect(await warningOf(sound)).toBeUndefined();
    expect(await warningOf(sound, 'true')).toContain('cron does not seem to be running');
    expect(await warningOf(sound, START_CRON, 'acme.cron')).toContain('a dot in its name');
    expect(await warningOf(`1 1 * * * ${LAUNCHER} ${renew}`)).toContain('has no user');
    expect(await warningOf(`1 1 1 */3 * root ${LAUNCHER} ${renew}`)).toContain('too rarely');
    home.write({ 'etc/passwd': 'pi:x:1000:1000::/:/bin/sh\n' });
    expect(await warningOf(`@daily pi ${LAUNCHER} ${renew}`)).toContain('runs as pi, who cannot write to');
    expect(await warningOf(`@daily pi sudo ${LAUNCHER} ${renew}`)).toBeUndefined();
    expect(await warningOf(`@daily root ${LAUNCHER} renew -c`)).toContain(`Add --config ${home.path('config.yaml')}`);
    expect(await warningOf(`@daily root /nowhere/acme ${renew}`)).toContain('there is no /nowhere/acme');
    expect(await warningOf(`${sound} >> /tmp/$(date +%F).log`)).toContain('% sign');
    expect(await warningOf(`${sound} >> /nowhere/acme.log`)).toContain('/nowhere, which does not exist');
    expect(await warningOf(`${sound} >/dev/null 2>&1 # 100% of them`)).toBeUndefined();
    expect(await warningOf(`${sound} --force`)).toContain('Take that flag out');
    expect(await warningOf(`@reboot root ${LAUNCHER} ${renew.replace('renew', 'daemon')}`)).toBeUndefined();
    expect(await warningOf(`acme ${renew}`, START_CRON, '../cron.daily/acme')).toContain('chmod +x');
    rmSync(home.path('etc/cron.daily'), { recursive: true });
    const bare = `PATH=${home.path('bin')}\n@daily root acme ${renew}`;
    expect(await warningOf(bare)).toContain(`cron's PATH has no "acme"`);
    home.write({ 'bin/acme': '#!/bin/sh\n' });
    expect(await warningOf(bare)).toBeUndefined();
  });
});

test.runIf(canBeNobody())(
  'status says that this user cannot read the files, and not that they are damaged',
  async () => {
    const { home } = await startSite();
    const asNobody = await handToNobody(home);
    await home.acme(['renew']);
    await home.run('chown', ['-R', '0:0', 'certs']);
    chmodSync(home.path('certs'), 0o700);
    const { code, stdout } = await asNobody('status');
    expect(stdout).toMatch(/unreadable\n {2}this user cannot read \S+cert\.pem\. Use sudo/);
    expect(stdout).not.toMatch(/damaged|has not run/);
    expect(code).toBe(1);
  },
);

test.runIf(canBeNobody())('init --cron warns a user who could not renew the certificates', async () => {
  const { home } = await startSite();
  const asNobody = await handToNobody(home);
  await home.acme(['renew']);
  expect((await asNobody('init', '--cron')).stderr).toBe('');
  await home.run('chown', ['-R', '0:0', 'certs']);
  expect((await asNobody('init', '--cron')).stderr).toMatch(/^warning: nobody cannot write to \S+certs.*sudo crontab/);
});

test('status fits the terminal, and loses no name', async () => {
  const { home } = await startSite();
  await home.write({ 'domains.txt': 'my-long-home.duckdns.test www.my-long-home.duckdns.test' }).acme(['renew']);
  for (const columns of [80, 60, 40]) {
    const result = await home.acme(['status'], { env: { COLUMNS: String(columns) } });
    expect(result).toMatchObject(CLEAN);
    expect(result.stdout.split('\n').filter(({ length }) => length > columns)).toEqual([]);
    expect(result.stdout).toContain('www.my-long-home.duckdns.test');
    expect(result.stdout).toMatch(/90 days.*valid/);
  }
});
