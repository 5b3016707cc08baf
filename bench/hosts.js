// npm run build && node bench/hosts.js [--small]. How much faster three hosts on one PostgreSQL renew than one does.
// Twelve certificates are missing, and the challenge hook is a program, so each host orders one at a time. The hook
// takes three seconds, as one that waits for DNS does at the least.
import { execFile } from 'node:child_process';
import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { chmodSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { cpus, loadavg, tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs, promisify } from 'node:util';
import { startCa } from './ca.js';
import { median } from './measure.js';
import { startDatabase } from './scale-database.js';

const { small } = parseArgs({ options: { small: { type: 'boolean' } } }).values;
const [CERTIFICATES, HOOK_SECONDS, TARGET] = [12, 3, 2.4];
const ROUNDS = small ? 1 : 3;
const COMMAND = join(import.meta.dirname, '../dist/launcher.cjs');
const NAMES = Array.from({ length: CERTIFICATES }, (_, index) => `n${index}.bench.test`);

const scratch = mkdtempSync(join(tmpdir(), 'acme-hosts-'));
const newFolder = () => mkdtempSync(join(scratch, 'part-'));

async function freePort() {
  const server = createServer();
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

function setUpHost(ca, store) {
  const folder = newFolder();
  const wellknown = join(ca.webRoot, '.well-known/acme-challenge');
  const settings = { ...store, ca: ca.directory, ca_bundle: ca.tlsFile, accept_terms: true, served_at: 'none' };
  const hook = `#!/bin/sh\n[ "$1" = deploy_challenge ] && echo "$2" >> challenges && sleep ${HOOK_SECONDS}\nexit 0\n`;
  writeFileSync(join(folder, 'config.yaml'), JSON.stringify({ ...settings, wellknown, hook: './hook.sh' }));
  writeFileSync(join(folder, 'hook.sh'), hook, { mode: 0o755 });
  writeFileSync(join(folder, 'domains.txt'), `${NAMES.join('\n')}\n`);
  writeFileSync(join(folder, 'challenges'), '');
  return folder;
}

/** Seconds until every host has every certificate. Throws unless they have the same ones, each ordered once. */
async function timeHosts(count) {
  const ca = await startCa(newFolder());
  const database = await startDatabase(mkdtempSync(join(scratch, 'database-')), await freePort());
  try {
    const store = await database.create(0);
    const hosts = Array.from({ length: count }, () => setUpHost(ca, store));
    const acme = (cwd, command) =>
      promisify(execFile)(process.execPath, [COMMAND, command], { cwd, env: { PATH: process.env.PATH } });
    await acme(hosts[0], 'register');
    const began = performance.now();
    await Promise.all(hosts.map((host) => acme(host, 'renew')));
    const seconds = (performance.now() - began) / 1000;

    const read = (host, file) => readFileSync(join(host, file), 'utf8');
    const serialOf = (host, name) => new X509Certificate(read(host, `certs/${name}/cert.pem`)).serialNumber;
    const serials = new Set(hosts.flatMap((host) => NAMES.map((name) => serialOf(host, name))));
    const challenges = hosts.flatMap((host) => read(host, 'challenges').split('\n').filter(Boolean));
    if (serials.size !== CERTIFICATES || challenges.length !== CERTIFICATES)
      throw new Error(`${count} hosts have ${serials.size} certificates, from ${challenges.length} challenges`);
    return seconds;
  } finally {
    ca.stop();
    await database.stop();
  }
}

try {
  // PostgreSQL runs as another user under root.
  chmodSync(scratch, 0o711);
  const [one, three] = [[], []];
  for (let round = 0; round < ROUNDS; round++) {
    one.push(await timeHosts(1));
    three.push(await timeHosts(3));
  }
  const ratio = median(one) / median(three);
  console.log(`${cpus().length} cores, load ${loadavg()[0].toFixed(1)}, median of ${ROUNDS}`);
  console.log(`one host ${median(one).toFixed(1)} s, three hosts ${median(three).toFixed(1)} s`);
  console.log(`${ratio.toFixed(2)} times as fast; the target of ${TARGET} is ${ratio >= TARGET ? 'met' : 'MISSED'}`);
} finally {
  rmSync(scratch, { recursive: true, force: true });
}
