// Settings that cannot be read still give a run the means to tell its owner.
import { expect, test } from 'vitest';
import { readConfiguration } from '../../src/config/load.ts';
import { PATH, workspace } from '../support/index.ts';
import { load } from './load.ts';

const URL = 'https://push.test/topic';
const YAML = `notify_url: ${URL}\nhook: mine\n`;
const SHELL = `ACME_NOTIFY_URL=${URL}\nHOOK=mine\n`;

test.each([
  ['config.yaml', `${YAML}ca: letsencrpyt`, 'not a known CA'],
  ['config.yaml', `reload: "unfinished\n${YAML}`, 'Missing closing'],
  ['config.yaml', `${YAML}  indented: too far`, 'config.yaml:3: this line is indented too far'],
  ['config.yaml', `${YAML}plugins: [./broken.mjs]`, 'broken.mjs'],
  ['config', `${SHELL}false\nHOOK=later`, 'config:3: this failed'],
  ['config', `${SHELL}f() {\n false\n HOOK=later\n}\nf\nHOOK=later`, 'config:4: this failed'],
  ['config', `${SHELL}if true; then`, 'syntax error'],
])('%s: %j', async (file, text, error) => {
  expect(await load({ [file]: text, 'broken.mjs': 'throw new Error("no")' }, { file })).toMatchObject({
    errors: [expect.stringContaining(error)],
    config: { certificates: [], settings: { notifyUrl: URL, hook: [{ path: 'mine' }] } },
  });
});

test.each(['absent', 'absent.yaml'])('the environment counts when the file %s does not exist', async (file) => {
  expect(await load({}, { file, env: { ACME_NOTIFY_URL: URL } })).toMatchObject({
    errors: [`${file} does not exist`],
    config: { settings: { notifyUrl: URL } },
  });
});

test.runIf(process.getuid() === 0).each([
  ['config.yaml', `${YAML}user: nobody`],
  ['config.yaml', `${YAML}user: "nobody`],
  ['config', `${SHELL}false\nDEHYDRATED_USER=nobody`],
])('no hook is left where we may be the wrong user: %s: %j', async (file, text) => {
  const dropPrivileges = async ({ user }) => (user ? Promise.reject(new Error('cannot')) : {});
  const search = { file, cwd: workspace({ [file]: text }).folder, env: { PATH }, program: 'acme' };
  expect(await readConfiguration({ need: 'renewal', ...search, dropPrivileges })).toMatchObject({
    isPartial: true,
    config: { settings: { notifyUrl: URL, hook: [] } },
  });
});
