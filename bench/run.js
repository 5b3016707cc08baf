// npm run bench [-- SCENARIO...] [--alone]. docs/performance.md has the method.
import { execFileSync, spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { cpus, tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { acme, COMMANDS, caddy } from './clients.js';
import { issue, measure, median } from './measure.js';

const { values, positionals } = parseArgs({ allowPositionals: true, options: { alone: { type: 'boolean' } } });
const commands = values.alone ? [] : COMMANDS;
const peers = values.alone ? [] : [...commands, caddy];
const missing = ['pebble', 'openssl', '/usr/bin/time', ...peers.map(({ name }) => name)].filter(
  (name) => spawnSync('which', [name]).status !== 0,
);
if (missing.length > 0) {
  throw new Error(
    `${missing.join(', ')} not found: apt-get install pebble openssl time dehydrated certbot lego uacme caddy`,
  );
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

/** The headline: a CA about as slow as a public one. */
const REAL = { request: 100, validation: 2000 };
const REAL_TITLE = '100 ms a request, 2 s to validate';
const DISTANT = { roundTrip: 100 };

const medianOf = (results, field) => median(results.map((result) => result[field]));
const times = (ratio) => `${ratio.toFixed(ratio < 10 ? 2 : 1)}×`;
const row = (...cells) => console.log(`| ${cells.join(' | ')} |`);

function heading(...cells) {
  console.log(`\n| ${cells.join(' | ')} |\n${'|---'.repeat(cells.length)}|`);
}

const targets = [];

function target(what, value, isMet) {
  if (!values.alone || what.includes('Node')) targets.push([what, value, isMet ? 'met' : '**missed**']);
}

async function repeat(count, task) {
  const results = [];
  while (results.length < count) results.push(await task());
  return results;
}

/** Prints a table, and returns each client's medians. A peer's round of minutes is run once; its noise is small. */
async function compare(title, scenario, others, peerRounds, ownRounds = 7) {
  heading(title, 'seconds', 'requests', '÷ acme', 'rounds');
  const rows = [];
  for (const client of [ours, ...others]) {
    const rounds = client === ours ? ownRounds : peerRounds;
    const results = await repeat(rounds, () => issue(client, scenario));
    const [seconds, requests] = ['seconds', 'requests'].map((field) => medianOf(results, field));
    rows.push({ client, seconds, requests, ratio: seconds / (rows[0]?.seconds ?? seconds) });
    row(client.name, seconds.toFixed(2), requests, times(rows.at(-1).ratio), rounds);
  }
  const byTime = rows.filter(({ client }) => commands.includes(client)).sort((a, b) => a.seconds - b.seconds);
  const of = (name) => rows.find(({ client }) => client.name === name);
  return { own: rows[0], byTime, of };
}

function ratioTarget(what, { client, ratio } = {}, least) {
  if (client) target(`${what}: at least ${least}×`, `${times(ratio)} ${client.name}`, ratio >= least);
}

/** Returns the command-line peers, fastest first. */
async function one(peerRounds, ownRounds) {
  const { own, byTime } = await compare(
    `1 certificate; ${REAL_TITLE}`,
    { slowness: REAL },
    peers,
    peerRounds,
    ownRounds,
  );
  const leanest = Math.min(...byTime.map(({ requests }) => requests));
  ratioTarget('1 certificate, against the fastest command', byTime[0], 2);
  target('1 certificate: no more requests than the leanest', `${own.requests} to ${leanest}`, own.requests <= leanest);
  return byTime.map(({ client }) => client);
}

async function twenty(others, ownRounds) {
  const { byTime, of } = await compare(
    `20 certificates; ${REAL_TITLE}`,
    { count: 20, slowness: REAL },
    others,
    1,
    ownRounds,
  );
  ratioTarget('20 certificates, against the fastest command', byTime[0], 28);
  ratioTarget('20 certificates, against Caddy', of('caddy'), 1);
}

/** Alternates with an empty Node, so that both meet the same machine. */
async function idleAgainstNode(runIdle) {
  const pairs = await repeat(31, async () => ({ idle: await runIdle(), empty: await measure(emptyNode) }));
  const [idle, empty] = ['idle', 'empty'].map((kind) => median(pairs.map((pair) => pair[kind].seconds)));
  return { idle, empty, requests: pairs.reduce((sum, pair) => sum + pair.idle.requests, 0) };
}

const SCENARIOS = {
  one: () => one(3),
  twenty: () => twenty(peers),
  async latency() {
    const title = '100 ms round trip, instant validation';
    const { of } = await compare(`1 certificate; ${title}`, { slowness: DISTANT }, peers, 3);
    ratioTarget('1 certificate at a distant CA, against lego', of('lego'), 1);
  },
  names: () => compare('1 certificate of 100 names; a CA that answers at once', { names: 100 }, commands, 1),
  async idle() {
    heading('nothing due, 1 certificate', 'seconds', 'requests');
    await issue(ours, {}, async (runIdle) => {
      const { idle, empty, requests } = await idleAgainstNode(runIdle);
      row('acme', idle.toFixed(3), requests);
      row('an empty Node', empty.toFixed(3), 0);
      target('nothing due: at most 2× an empty Node', times(idle / empty), idle <= 2 * empty);
    });
    for (const peer of commands) {
      await issue(peer, {}, async (runIdle) => {
        const results = await repeat(7, runIdle);
        row(peer.name, medianOf(results, 'seconds').toFixed(3), medianOf(results, 'requests'));
      });
    }
  },
  async scale() {
    const empty = medianOf(await repeat(5, () => measure(emptyNode, { resources: true })), 'megabytes');
    const memory = `÷ an empty Node's ${empty.toFixed(0)} MB`;
    heading('certificates', 'seconds', 'peak MB', memory, 'descriptors', 'requests', 'most in a second');
    let most = 0;
    for (const count of [1, 20, 100, 1000]) {
      const after = async (runIdle) => {
        const { idle, empty } = await idleAgainstNode(runIdle);
        target('nothing due among 1,000: at most 5× an empty Node', times(idle / empty), idle <= 5 * empty);
      };
      const round = () => issue(ours, { count, resources: true }, count === 1000 ? after : undefined);
      const results = await repeat(count === 1000 ? 1 : 3, round);
      const [seconds, megabytes] = ['seconds', 'megabytes'].map((field) => medianOf(results, field));
      const counts = ['descriptors', 'requests', 'rate'].map((field) => medianOf(results, field));
      row(count, seconds.toFixed(2), megabytes.toFixed(0), times(megabytes / empty), ...counts);
      most = Math.max(most, megabytes / empty);
    }
    target('memory: at most 2× an empty Node', times(most), most <= 2);
  },
};

/** `one` and `twenty` with fewer rounds, and at twenty only the command that was fastest at one. */
async function headline() {
  const [fastest] = await one(1, 3);
  await twenty(fastest ? [fastest, caddy] : [], 3);
}

const choices = { headline, ...SCENARIOS };
const unknown = positionals.find((name) => !Object.hasOwn(choices, name));
if (unknown) throw new Error(`there is no scenario "${unknown}"; choose from ${Object.keys(choices).join(', ')}`);

console.log(`Node ${process.version}, ${cpus().length} × ${cpus()[0].model}`);
for (const name of positionals.length > 0 ? positionals : Object.keys(SCENARIOS)) await choices[name]();
if (targets.length > 0) heading('target', 'measured', '');
for (const cells of targets) row(...cells);
