// The built config.schema.json under Ajv, with YAML read as an editor reads it: with numbers, booleans and merges.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Ajv } from 'ajv';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { attempt } from '../../src/base/errors.ts';
import { TABLE } from '../../src/config/table.ts';
import { PROJECT } from '../support/workspace.ts';
import { load } from './load.ts';

const read = (name: string) => readFileSync(join(PROJECT, name), 'utf8');

const schema = JSON.parse(read('config.schema.json'));
const ajv = new Ajv({ strict: true, allowUnionTypes: true, keywords: ['doNotSuggest'], inlineRefs: false });
const validate = ajv.compile(schema);

/** Nothing, if the schema accepts the text. */
const complaintsAbout = (yaml: string) =>
  validate(parse(yaml, { merge: true })) ? '' : ajv.errorsText(validate.errors);

test('accepts the example config, and each of the settings that it has in comments', () => {
  const example = read('config.example.yaml');
  expect(complaintsAbout(example)).toBe('');
  const blocks = example.match(/^# [a-z_\d]+:( .*)?(\n# {3}.*)*$/gm) ?? [];
  expect(blocks.length).toBeGreaterThan(10);
  for (const block of blocks) expect(complaintsAbout(block.replace(/^# /gm, '')), block).toBe('');
});

test('accepts every config in the manual and its recipes', () => {
  const files = readdirSync(join(PROJECT, 'docs'), { recursive: true, encoding: 'utf8' }).map((name) => `docs/${name}`);
  const texts = ['README.md', ...files].flatMap((name) => {
    if (name.endsWith('.yaml')) return read(name);
    if (!name.endsWith('.md')) return [];
    return [...read(name).matchAll(/^ *```yaml\n(.*?)```/gms)].map(([, block]) => block);
  });
  // Those of Compose, Home Assistant and Prometheus.
  const ours = texts.filter((text) => !/^\s*(services|http|groups|- alert):/.test(text));
  expect(ours.length).toBeGreaterThan(20);
  for (const text of ours) expect(complaintsAbout(text), text).toBe('');
});

test('accepts, for every setting, each sample that the command accepts', () => {
  const samples = [
    ...['true', 'No', 'ON', '0', '1', '4', '"6"', '30', '2048', '"4096"', '1.5', '90s', '5 M', '36h', '0640', '"0600"'],
    ...[
      '0o640',
      '03:30',
      'rsa',
      'P-256',
      'DNS-01',
      'pkcs12, combined',
      'duckdns',
      '":80"',
      'a@a.test',
      'https://a.test',
    ],
  ];
  for (const { key, type } of Object.values(TABLE)) {
    const accepted = samples.filter((sample) => attempt(() => [type.parse([sample.replaceAll('"', '')], '/')]));
    for (const value of [...accepted, '', '~', '${NAME}']) {
      expect(complaintsAbout(`${key}: ${value}`), `${key}: ${value}`).toBe('');
    }
  }
});

test('describes every setting, and offers its choices', () => {
  for (const { key, about } of Object.values(TABLE)) expect(schema.definitions[key].description).toContain(about);
  expect(schema.definitions.key_algo.anyOf[0].enum).toContain('secp384r1');
  expect(schema.definitions['dns.provider'].examples).toContain('duckdns');
});

const BASE = { 'domains.txt': 'a.test > mail\n', token: 'secret' };

test.each([
  'x-rsa: &rsa { key_algo: rsa }\ncertificates: { mail: { <<: *rsa, key_size: 3072 } }',
  'certificates:\n  mail:\naccounts:',
  'duckdns: { token_file: token }',
  'duckdns.token_file: token',
  'install: { file: privkey.pem, to: /tmp/key, mode: 0640 }',
  'wellknown_by_name: { a.test: /var/www }',
])('accepts %j, as the command does', async (yaml) => {
  expect((await load({ ...BASE, 'config.yaml': `listen: ":80"\n${yaml}` })).errors).toEqual([]);
  expect(complaintsAbout(yaml)).toBe('');
});

test.each([
  'chalenge: dns-01',
  'key_algo: ecdsa',
  'accept_terms: maybe',
  'key_size: 512',
  'hook_timeout: soon',
  'key_mode: rw',
  'reload: [a, b]',
  'formats: [pkcs12, jks]',
  'dns: duckdns',
  'dns: { providr: duckdns }',
  'reload_file: command',
  'certificates: { mail: { concurrency: 2 } }',
  'certificates: { mail: { x-note: 1 } }',
  'acme_sh: { deploy: [{ script: nas, env: nas.env }] }',
  'install: [{ file: privkey.pem }]',
  'install: [{ file: key.pem, to: /tmp/key }]',
  'install: [{ file: privkey.pem, to: /tmp/key, onwer: root }]',
])('refuses %j, as the command does', async (yaml) => {
  expect((await load({ ...BASE, 'config.yaml': `listen: ":80"\n${yaml}` })).errors).not.toEqual([]);
  expect(complaintsAbout(yaml)).not.toBe('');
});
