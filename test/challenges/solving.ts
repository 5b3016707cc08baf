import { randomBytes } from 'node:crypto';
import { published } from '../../src/acme/solve.ts';
import type { Solver } from '../../src/acme/solver.ts';
import { Solvers } from '../../src/challenges/solvers.ts';
import { memoryNotes } from '../../src/store/memory-notes.ts';
import type { DnsServer } from '../support/dns-server.ts';
import { httpClient, testContext } from '../support/index.ts';

export function proofFor(domain: string, type = 'dns-01') {
  const [token, value] = [0, 1].map(() => randomBytes(32).toString('base64url'));
  return { type, domain, token, value, keyAuthorization: value, challenge: { type, url: '', status: 'pending' } };
}

export const dnsSettings = (dns: DnsServer, others = {}) => ({
  challenge: 'dns-01',
  dnsResolvers: [dns.address],
  dnsNameservers: [dns.address],
  dnsTimeout: 180_000,
  dnsSettle: 0,
  ...others,
});

/** The solvers of one run, on a clock whose sleeps take no time. Runs that share `notes` share a store. */
export function runWith(settings: object, notes = memoryNotes(), context = testContext(), baseDir = '') {
  const solvers = new Solvers({ plugged: [], notes, baseDir, env: { PATH: process.env.PATH } });
  const choice = { settings, ca: {}, http: httpClient() };
  return {
    context,
    messages: (level: string) =>
      context.records.filter((record) => record.level === level).map(({ message }) => message),
    cleanUpLeftovers: () => solvers.cleanUpLeftovers([choice], context),
    use: (task: (solver: Solver) => Promise<void>) => solvers.use(choice, context, task),
    /** One round of challenges, with `validate` in the CA's place. */
    solve: (proofs: ReturnType<typeof proofFor>[], validate = (_solver) => undefined) =>
      solvers.use(choice, context, (solver) =>
        published(proofs, { solver }, context, async () => {
          await Promise.all(proofs.map((proof) => solver.wait?.(proof, {})));
          return validate(solver);
        }),
      ),
  };
}
