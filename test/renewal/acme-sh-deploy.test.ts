// acme_sh.deploy, with our imitation of acme.sh.
import { rmSync, statSync } from 'node:fs';
import { expect, test } from 'vitest';
import { installAcmeSh } from '../support/acme-sh.ts';
import { Site, startCa } from '../support/fault-site.ts';
import { startDns } from '../support/index.ts';
import { CLEAN } from '../support/site.ts';

/** Uploads to a folder, and is given a device id on its first sign-in, as at a Synology. */
const NAS = `nas_deploy() {
  _getdeployconf NAS_Folder; _getdeployconf NAS_Device
  [ -d "$NAS_Folder" ] || { _err "cannot sign in with $NAS_Password"; return 1; }
  echo "$1 $Le_Keylength $Le_Alt device=$NAS_Device" >>"$NAS_Folder/log"
  cat "$2" "$3" "$4" "$5" >"$NAS_Folder/upload"
  _savedeployconf NAS_Device "$(basename "$NAS_Folder")"
}`;

async function withTargets(...names: string[]) {
  const installation = installAcmeSh({}).write({ 'deploy/nas.sh': NAS });
  const deploy = names.map((name) => ({ script: 'nas', env_file: `${name}.env` }));
  const site = new Site(await startCa(), { acme_sh: { home: installation.folder, deploy } });
  for (const name of names) site.write({ [`${name}.env`]: `NAS_Folder='${site.mkdir(name)}'\nNAS_Password=hunter2\n` });
  return site;
}

test('a target that is down holds up no other, costs no order, and is served when it is back', async () => {
  const site = await withTargets('down', 'up');
  rmSync(site.path('down'), { recursive: true });
  const first = await site.renew();
  expect(first).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/nas_deploy failed: cannot sign in.*down\.env/),
  });
  expect(first.stderr + site.read('certs/a.test/state.json')).not.toContain('hunter2');
  const files = ['privkey', 'cert', 'chain', 'fullchain'].map((name) => site.read(`certs/a.test/${name}.pem`));
  expect(site.read('up/upload')).toBe(files.join(''));

  site.mkdir('down');
  expect(await site.renew()).toMatchObject(CLEAN);
  expect(site.read('down/upload')).toBe(files.join(''));
  expect(site.ca.certificates).toHaveLength(1);
  expect(site.read('up/log')).toMatch(/^a\.test ec-\d{3} no device=\n$/);

  await site.renewed('--force');
  expect(site.read('up/log')).toMatch(/device=up\n$/);
  expect(site.read('down/log')).toMatch(/device=down\n$/);
  const modes = site.list('.acme-sh').map((folder) => statSync(site.path('.acme-sh', folder)).mode & 0o777);
  expect(modes).toEqual([0o700, 0o700]);
});

test('a new target gets the certificate that is there, and a trial is sent to none', async () => {
  const site = await withTargets();
  await site.renewed();
  const home = installAcmeSh({}).write({ 'deploy/nas.sh': NAS }).folder;
  site
    .write({ env: `NAS_Folder='${site.mkdir('nas')}'` })
    .set({ acme_sh: { home, deploy: [{ script: 'nas', env_file: 'env' }] } });
  const trial = await site.renew('--ca', (await startCa()).directoryUrl, '--out', 'trial');
  expect(trial).toMatchObject({ code: 0, stderr: expect.stringContaining('only a trial') });
  expect(site.list('nas')).toEqual([]);

  await site.renewed();
  expect(site.read('nas/upload')).toContain(site.read('certs/a.test/fullchain.pem'));
  expect(site.ca.certificates).toHaveLength(1);
});

test('check finds a missing script and a bad env_file, asks for served_at, and runs nothing', async () => {
  const site = await withTargets('one', 'two');
  site.write({ 'two.env': 'NAS_Password=a b\n' }).set({ served_at: ['127.0.0.1:1'], dns: (await startDns()).settings });
  const check = async () => Object.values(await site.acme(['check'])).join('\n');
  const output = await check();
  expect(output).toContain('two.env:1: a quote is not closed');
  expect(output).toMatch(/nas, nas.*served_at/);
  expect(site.list('one')).toEqual([]);

  site.set({ acme_sh: { home: installAcmeSh({}).folder, deploy: [{ script: 'nas' }] } });
  const second = await check();
  expect(second).toContain('acme.sh has no script nas');
  expect(second).not.toContain('can report success');
});

test.each([
  [{ script: '../x' }, '"script" must be the name of a deploy script'],
  [{ script: 'nas', password: 'x' }, 'unknown key "password"'],
])('%j is refused', async (target, message) => {
  const site = new Site(await startCa(), { acme_sh: { deploy: [target] } });
  expect(await site.renew()).toMatchObject({ code: 2, stderr: expect.stringContaining(message) });
});

test('a placeholder is sent to no target while the order fails', async () => {
  const site = await withTargets('nas');
  await site.acme(['bootstrap']);
  site.ca.inject('newOrder', { times: Infinity, problem: { type: 'rejectedIdentifier' } });
  expect((await site.renew()).code).toBe(1);
  expect(site.list('nas'), 'after the run').toEqual([]);
  expect((await site.acme(['deploy'])).stderr).toContain('only a placeholder');
  expect(site.list('nas'), 'after "acme deploy"').toEqual([]);
});
