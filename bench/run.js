// npm run bench [-- SCENARIO...] [--alone]. docs/performance.md has the method.
import { execFileSync, spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { cpus, tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { acme, PEERS } from './clients.js';
import { issue, measure, median } from './measure.js';

const { values, positionals } = parseArgs({ allowPositionals: true, options: { alone: { type: 'boolean' } } });
const peers = values.alone ? [] : PEERS;
const missing = ['pebble', 'openssl', '/usr/bin/time', ...peers.map(({ name }) => name)].filter(
  (name) => spawnSync('which', [name]).status !== 0,
);
if (missing.length > 0) {
  throw new Error(`${missing.join(', ')} not found: apt-get install pebble openssl time dehydrated certbot lego`);
}

const scratch = mkdtempSync(join(tmpdir(), 'acme-bench-'));
process.on('exit', () => rmSync(scratch, { recursive: true, force: true }));
const npm = (cwd, ...args) => execFileSync('npm', ['--silent', ...args], { cwd, encoding: 'utf8' }).trim();
npm(
  scratch,
  'install',
  '--prefix',
  scratch,
  join(scratch, npm(join(import.meta.dirname, '..'), 'pack', '--pack-destination', scratch)),
);
const ours = acme(join(scratch, 'node_modules/.bin/acme'));
// Started the same way as ours, through its #! line.
const emptyNode = [join(scratch, 'empty.cjs')];
writeFileSync(emptyNode[0], '#!/usr/bin/env node\n', { mode: 0o755 });

const medianOf = (results, field) => median(results.map((result) => result[field]));
const show = (label, text) => console.log(`  ${label.padEnd(22)}${text}`);
const times = (ratio) => `${ratio.toFixed(ratio < 10 ? 2 : 0)}×`;
const verdict = (isMet, target) => ` (target ${target}: ${isMet ? 'met' : 'MISSED'})`;

async function repeat(count, task) {
  const results = [];
  while (results.length < count) results.push(await task());
  return results;
}

/** A peer's round of minutes is run once; the noise is small beside it. */
async function compare(title, scenario, peerRounds, target) {
  console.log(title);
  const seconds = [];
  for (const client of [ours, ...peers]) {
    const results = await repeat(client === ours ? 7 : peerRounds, () => issue(client, scenario));
    seconds.push(medianOf(results, 'seconds'));
    show(
      client.name,
      `${seconds.at(-1).toFixed(2)} s, ${medianOf(results, 'requests')} requests (median of ${results.length})`,
    );
  }
  const ratio = Math.min(...seconds.slice(1)) / seconds[0];
  if (peers.length > 0) {
    show('against the fastest', times(ratio) + (target ? verdict(ratio >= target, `${target}×`) : ''));
  }
}

/** Alternates with an empty Node, so that both meet the same machine. */
async function idleAgainstNode(runIdle, target) {
  const pairs = await repeat(31, async () => ({ idle: await runIdle(), empty: await measure(emptyNode) }));
  const [idle, empty] = ['idle', 'empty'].map((kind) => median(pairs.map((pair) => pair[kind].seconds)));
  const requests = pairs.reduce((sum, pair) => sum + pair.idle.requests, 0);
  show('acme, nothing due', `${idle.toFixed(3)} s, ${requests} requests; an empty Node ${empty.toFixed(3)} s`);
  show('against empty Node', times(idle / empty) + verdict(idle / empty <= target, `${target}×`));
}

const SCENARIOS = {
  one: () => compare('1 certificate', {}, 3, 5),
  twenty: () => compare('20 certificates', { count: 20 }, 1, 50),
  async latency() {
    await compare('1 certificate, 100 ms round trip', { latency: 100 }, 3);
    await compare('20 certificates, 100 ms round trip', { count: 20, latency: 100 }, 1);
  },
  names: () => compare('1 certificate of 100 names', { names: 100 }, 1),
  async idle() {
    console.log('Nothing due, 1 certificate');
    await issue(ours, {}, (runIdle) => idleAgainstNode(runIdle, 1.75));
    for (const peer of peers) {
      await issue(peer, {}, async (runIdle) =>
        show(peer.name, `${medianOf(await repeat(7, runIdle), 'seconds').toFixed(3)} s`),
      );
    }
  },
  async scale() {
    const empty = medianOf(await repeat(5, () => measure(emptyNode, { resources: true })), 'megabytes');
    console.log(`Time, memory and descriptors while issuing; an empty Node takes ${empty.toFixed(0)} MB`);
    for (const count of [1, 20, 100, 1000]) {
      const after = count === 1000 ? (runIdle) => idleAgainstNode(runIdle, 10) : undefined;
      const results = await repeat(count === 1000 ? 1 : 3, () => issue(ours, { count, resources: true }, after));
      const [seconds, megabytes, descriptors, requests, rate] = [
        'seconds',
        'megabytes',
        'descriptors',
        'requests',
        'rate',
      ].map((field) => medianOf(results, field));
      const memory = `${megabytes.toFixed(0)} MB = ${times(megabytes / empty)}${verdict(megabytes <= 2 * empty, '2×')}`;
      show(
        `${count} certificates`,
        `${seconds.toFixed(2)} s, ${memory}, ${descriptors} descriptors, ${requests} requests, at most ${rate} in a second`,
      );
    }
  },
};

console.log(`Node ${process.version}, ${cpus().length} × ${cpus()[0].model}`);
for (const name of positionals.length > 0 ? positionals : Object.keys(SCENARIOS)) {
  if (!SCENARIOS[name]) {
    throw new Error(`there is no scenario "${name}"; choose from ${Object.keys(SCENARIOS).join(', ')}`);
  }
  await SCENARIOS[name]();
}
