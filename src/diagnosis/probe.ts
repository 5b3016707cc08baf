// Publishes a made-up proof the way a renewal would, and looks for it the way the CA would.
import { randomBytes } from 'node:crypto';
import { recordNameFor } from '../acme/proof.ts';
import { type ChallengeObserver, published } from '../acme/solve.ts';
import type { Proof } from '../acme/solver.ts';
import { type Context, Logger } from '../base/context.ts';
import { codeOf } from '../base/errors.ts';
import { MINUTE, SECOND } from '../base/time.ts';
import { findCause } from '../challenges/diagnosis/causes.ts';
import { isTestCa } from '../challenges/diagnosis/diagnose.ts';
import type { Evidence } from '../challenges/diagnosis/evidence.ts';
import { LookUps } from '../challenges/diagnosis/look-up.ts';
import { visitAll } from '../challenges/diagnosis/visit.ts';
import { isDnsChallenge } from '../challenges/settings.ts';
import type { SolverChoice, Solvers } from '../challenges/solvers.ts';
import { type SolverSupport, unmetRequirements } from '../config/requirements.ts';
import { Resolver } from '../net/resolver.ts';
import { challengeHooks } from '../renewal/issue/issuers.ts';
import type { Services } from '../renewal/services.ts';
import type { CertificateSpec } from '../renewal/settings.ts';
import type { Checklist } from './checklist.ts';

/** How long Let's Encrypt waits for a server. */
const CA_TIMEOUT = 10 * SECOND;

/** A name whose challenge can be tried, with what the DNS says about it. */
export interface Candidate {
  spec: CertificateSpec;
  domain: string;
  evidence: Evidence;
}

/** What it takes to publish a proof for one certificate. */
interface Publisher {
  solvers: Solvers;
  choice: SolverChoice;
  observer: ChallengeObserver;
}

/** `port` is the one that the CA fetches http-01 files from. */
export async function probe(
  services: Pick<Services, 'context' | 'network' | 'hooks'>,
  support: SolverSupport,
  candidate: Candidate,
  port: number,
  list: Checklist,
): Promise<void> {
  const { spec, domain, evidence } = candidate;
  const { challenge, listen, store, beforeOrder } = spec.settings;
  // A missing setting has already been reported, and the probe would only fail for the same reason.
  const unmet = unmetRequirements(spec, support).map(({ setting }) => setting);
  if (unmet.some((setting) => setting !== 'formats' && setting !== 'hook')) return;
  if (!isDnsChallenge(challenge) && listen === 'systemd' && !process.env.LISTEN_FDS) {
    return list.warn(challenge, 'not tried, since only the service is given the socket');
  }
  const { solvers, connections } = await services.network();
  const context = reportingWarnings(services.context, domain, list);
  const choice = { ...spec, names: [domain], http: connections.http(spec.settings), skipNotes: !store };
  const publisher = { solvers, choice, observer: challengeHooks(services.hooks(spec), context) };

  // The folder or the port is tried even for a name that leads nowhere.
  try {
    await solvers.use(choice, context, async () => {});
  } catch (error) {
    const isPortTaken = error instanceof Error && codeOf(error.cause) === 'EADDRINUSE';
    if (isPortTaken && beforeOrder) list.warn(challenge, 'not tried: its port is taken until before_order has run');
    else if (isPortTaken && store) list.warn(challenge, 'not tried: its port is taken, as it is while the daemon runs');
    else await list.check(challenge, () => Promise.reject(error));
    return;
  }
  if (unmet.includes('hook')) return;
  const isOnPort443 = typeof listen === 'object' && listen.port === 443;
  await list.check(domain, async () => {
    if (isDnsChallenge(challenge)) {
      const { accountUrl } = evidence.ca;
      if (challenge !== 'dns-01' && !accountUrl) {
        list.warn(challenge, `not tried, since the record's name comes from the account. Run "acme register" first.`);
        return undefined;
      }
      const proof = madeUpProof(challenge, domain, accountUrl);
      const found = await probeDns(publisher, candidate, proof, context);
      if (!found) return "the CA provider's solver can set a TXT record";
      const ok = `a TXT record can be set, and the name servers show it at ${proof.recordName}`;
      await list.report(domain, findCause(found, 'txt'), ok);
    } else if (challenge === 'tls-alpn-01' && isTestCa(spec.ca.directoryUrl) && !isOnPort443) {
      // A test CA may connect to any port, and we cannot know which.
      await list.check(challenge, () => listen && 'its port can be opened (not tried from outside)');
    } else if (['http-01', 'tls-alpn-01'].includes(challenge) && evidence.dns?.addresses.length) {
      const isHttp = challenge === 'http-01';
      const found = await probeConnection(publisher, candidate, isHttp ? port : 443, context);
      const ok = isHttp ? 'a probe file is served over HTTP' : 'port 443 answers the challenge';
      await list.report(domain, findCause(found, 'connection'), ok);
    }
    return undefined;
  });
}

/** Sends the solvers' warnings to the checklist, which counts them and drops repeats. */
function reportingWarnings(context: Context, subject: string, list: Checklist): Context {
  const { log } = context;
  return {
    ...context,
    log: new Logger({
      write: ({ level, message }) => (level === 'warn' ? list.warn(subject, message) : log.debug(message)),
      show: (text, until) => log.show(text, until),
      yieldTerminal: () => log.yieldTerminal(),
    }),
  };
}

function madeUpProof(type: string, domain: string, accountUrl = ''): Proof {
  const [token, secret] = [`check-${randomBytes(16).toString('hex')}`, randomBytes(32).toString('base64url')];
  const keyAuthorization = `${token}.${secret}`;
  const recordName = recordNameFor(type, domain, accountUrl);
  const value = recordName ? secret : type === 'tls-alpn-01' ? randomBytes(32).toString('hex') : keyAuthorization;
  return { type, domain, token, keyAuthorization, value, recordName, challenge: { type, url: '', status: 'pending' } };
}

function probeConnection(
  { solvers, choice, observer }: Publisher,
  { domain, evidence }: Candidate,
  port: number,
  context: Context,
): Promise<Evidence> {
  const { settings, ca, dns } = evidence;
  const proof = madeUpProof(settings.challenge, domain);
  const resolver = new Resolver(settings.dnsResolvers);
  const visitor = { port, isPublicCa: ca.isPublic, resolver, timeout: CA_TIMEOUT, signal: context.signal };
  const visit = async (): Promise<Evidence> => ({
    ...evidence,
    ...(await visitAll(proof, dns?.addresses ?? [], visitor)),
  });
  return solvers.use(choice, context, (solver) => published([proof], { solver, observer }, context, visit));
}

/** Undefined if the solver is a plug-in's, which does its own looking. */
async function probeDns(
  { solvers, choice, observer }: Publisher,
  { evidence }: Candidate,
  proof: Proof,
  context: Context,
): Promise<Evidence | undefined> {
  const { settings } = choice;
  const { signal } = context;
  const custom = choice.ca.solvers?.find(({ type }) => type === proof.type);
  if (custom) {
    await published([proof], { solver: custom, observer }, context, async () => custom.wait?.(proof, { signal }));
    return undefined;
  }
  const lookUps = new LookUps(new Resolver(settings.dnsResolvers), settings.dnsNameservers, signal);
  return solvers.useDns(choice, context, (solver) =>
    published([proof], { solver, observer }, context, async () => {
      const sighting = await solver.find(proof, Math.min(settings.dnsTimeout || MINUTE, MINUTE));
      return { ...evidence, txt: await lookUps.txt(proof.recordName ?? '', proof, sighting) };
    }),
  );
}
