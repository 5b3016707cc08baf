import { cpSync, rmSync, statSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { DAY } from '../../src/base/time.ts';
import { inParallel, NAME, Site, startCa } from '../support/fault-site.ts';
import { keyMatches } from '../support/index.ts';
import { memoryFolder } from '../support/memory-folder.ts';

const FOLDER = `certs/${NAME}`;
const PEMS = ['privkey.pem', 'cert.pem', 'chain.pem', 'fullchain.pem'];

/** Each makes a certificate due. */
const SCENARIOS: Record<string, (site: Site) => Promise<unknown>> = {
  'a first issuance': async (site) => site.set({ wellknown: site.path('www/.well-known/acme-challenge') }),
  'a renewal': async (site) => {
    await site.set({ formats: ['combined'] }).renewed();
    site.pass(70 * DAY);
  },
  'the adoption of plain copies': async (site) => site.inherit(70 * DAY, 'copies'),
};

/** What the live names hold must be nothing at all, or all of one certificate with its key. */
async function expectOneSet(site: Site, mayBeEmpty: boolean, judged: Set<string>, step: string) {
  const [key, cert, chain, fullchain] = PEMS.map(
    (name) => site.exists(`${FOLDER}/${name}`) && site.read(`${FOLDER}/${name}`),
  );
  if (mayBeEmpty && !(key || cert || chain || fullchain)) return;
  expect(`${cert}${chain}`, step).toBe(fullchain);
  expect(site.liveIndex(), step).not.toBe(-1);
  if (site.exists(`${FOLDER}/combined.pem`))
    expect(site.read(`${FOLDER}/combined.pem`), step).toBe(`${fullchain}${key}`);
  if (!judged.has(`${key}${cert}`)) expect(await keyMatches(site.path(FOLDER)), step).toBe(true);
  judged.add(`${key}${cert}`);
}

// Each step costs two runs of the command. switch.test.ts goes through more kinds of folder, with none.
describe.each([
  ['kill', ['a first issuance', 'a renewal']],
  ['full', ['a first issuance', 'the adoption of plain copies']],
])('%s', (how, scenarios) => {
  test.each(scenarios)('at every write step of %s', { timeout: 900_000 }, async (scenario) => {
    let last = Infinity;
    let next = 1;
    // Each lane has a CA to itself, so that it can count certificates, and starts every step from the same files.
    await inParallel([1, 2], 2, async () => {
      const ca = await startCa({ reuseAuthorizations: false });
      const site = new Site(ca, { reload: 'cat certs/*/cert.pem >served' }, memoryFolder());
      await SCENARIOS[scenario](site);
      const isFirst = !site.exists(FOLDER);
      const parts = ['certs', 'accounts', 'www'].filter((part) => site.exists(part));
      const copy = (from: string, to: string) =>
        cpSync(site.path(from), site.path(to), { recursive: true, verbatimSymlinks: true });
      for (const part of parts) copy(part, `start/${part}`);
      const judged = new Set<string>();

      for (let at = next++; at < last; at = next++) {
        for (const part of ['certs', 'accounts', 'www', 'served'])
          rmSync(site.path(part), { recursive: true, force: true });
        for (const part of parts) copy(`start/${part}`, part);
        const before = site.ca.certificates.length;

        const broken = await site.begin([], { BREAK_AT: `${at}`, BREAK_HOW: how }).exited;
        const step = `step ${at}: ${broken.stderr}`;
        if (!broken.stderr.includes('BROKE')) {
          expect(broken.code, step).toBe(0);
          last = Math.min(last, at);
          return;
        }
        if (how === 'kill') expect(broken.signal, step).toBe('SIGKILL');
        else if (broken.code !== 0) expect(broken.stderr, step).toContain('Free some disk space');
        await expectOneSet(site, isFirst, judged, step);

        const after = await site.renew();
        expect([after.code, after.stderr], step).toEqual([0, '']);
        await expectOneSet(site, false, judged, step);
        expect([site.ca.certificates.length, site.liveIndex()], step).toEqual([before + 1, before]);
        expect(site.read('served'), step).toBe(site.read(`${FOLDER}/cert.pem`));
        expect(site.exists(`${FOLDER}/cert.csr`), step).toBe(true);
        expect(site.exists('lock'), step).toBe(false);
        expect(
          site.list(FOLDER).filter((name) => name.startsWith('.')),
          step,
        ).toEqual([]);
        expect(statSync(site.path(`${FOLDER}/privkey.pem`)).mode & 0o777, step).toBe(0o600);
        for (const folder of isFirst ? ['www/.well-known', 'www/.well-known/acme-challenge'] : []) {
          expect(statSync(site.path(folder)).mode & 0o777, step).toBe(0o755);
        }
      }
    });
    // Far fewer would mean that the preload no longer sees the writes.
    expect(last).toBeGreaterThan(30);
    if (process.env.FIGURES) process.stdout.write(`${how}, ${scenario}: ${last - 1} steps\n`);
  });
});
