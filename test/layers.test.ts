import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { PROJECT } from './support/index.ts';

/** Imports point down this list, as docs/architecture.md describes. Biome refuses cycles. */
const LAYERS = [
  'index.ts',
  'cli',
  'library',
  'import',
  'diagnosis',
  'web-servers',
  'config',
  'renewal',
  'monitoring',
  'challenges',
  'store',
  'hooks',
  'acme',
  'net',
  'testing',
  'pki',
  'base',
];

/** The same, inside renewal/. */
const RENEWAL = [
  'scheduler',
  'run',
  'report',
  'renew.ts',
  'explain.ts',
  'services.ts',
  'publish.ts',
  'deploy',
  'issue',
  'planner.ts',
  'result.ts',
  'job.ts',
  'plan',
  'settings.ts',
];

const imports = readdirSync(join(PROJECT, 'src'), { recursive: true, encoding: 'utf8' })
  .filter((file) => file.endsWith('.ts'))
  .flatMap((file) =>
    [...readFileSync(join(PROJECT, 'src', file), 'utf8').matchAll(/(?:from |import\()'([^']+)'/g)].map(
      ([, target]) => ({
        file,
        from: file.split('/')[0],
        to: target.startsWith('.') ? join(dirname(file), target).split('/')[0] : target,
        path: join(dirname(file), target),
        isLocal: target.startsWith('.'),
      }),
    ),
  );

test('every folder of src is a layer, and imports only point down', () => {
  expect(readdirSync(join(PROJECT, 'src')).sort()).toEqual(LAYERS.toSorted());
  expect(imports.length).toBeGreaterThan(500);
  expect(imports.filter(({ from, to, isLocal }) => isLocal && LAYERS.indexOf(to) < LAYERS.indexOf(from))).toEqual([]);
});

test('inside renewal, imports only point down too', () => {
  const rank = (path: string) => RENEWAL.indexOf(path.split('/')[1]);
  const inner = imports.filter(({ from, to }) => from === 'renewal' && to === 'renewal');
  expect(readdirSync(join(PROJECT, 'src/renewal')).filter((name) => !RENEWAL.includes(name))).toEqual([]);
  expect(inner.length).toBeGreaterThan(50);
  expect(
    inner.filter(({ file, path }) => rank(path) < rank(file)).map(({ file, path }) => `${file} → ${path}`),
  ).toEqual([]);
});

test('the library never loads the command, and only the demo loads the test CA', () => {
  expect(imports.filter(({ from, to }) => (to === 'cli' || to === 'commander') && from !== 'cli')).toEqual([]);
  const users = imports.filter(({ from, to }) => to === 'testing' && from !== 'testing');
  expect(users.map(({ file }) => file)).toEqual(['cli/commands/demo.ts']);
});

test('the protocol and the PKI know nothing of files or the terminal', () => {
  const lower = imports.filter(({ from }) => from === 'acme' || from === 'pki');
  expect(lower.filter(({ to }) => /^node:(fs|tty|readline|child_process)/.test(to))).toEqual([]);
});

test("the store's contract is its only door", () => {
  const inside = imports.filter(({ path, isLocal }) => isLocal && /^store\/(files|postgres)\//.test(path));
  expect(inside.length).toBeGreaterThan(20);
  expect(inside.filter(({ from }) => from !== 'store')).toEqual([]);
});
