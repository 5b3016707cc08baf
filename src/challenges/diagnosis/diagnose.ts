// Finds out why the CA has rejected a proof, while that is still published. It costs seconds, and no order.
import { PRESETS } from '../../acme/presets.ts';
import type { Proof } from '../../acme/solver.ts';
import type { Advice } from '../../base/advice.ts';
import type { Context } from '../../base/context.ts';
import { messageOf, type Problem } from '../../base/errors.ts';
import { within } from '../../base/signal.ts';
import { printable } from '../../base/text.ts';
import { SECOND } from '../../base/time.ts';
import type { Address } from '../../net/address.ts';
import { isLoopback } from '../../net/ip-ranges.ts';
import { Resolver, systemResolvers } from '../../net/resolver.ts';
import type { ChallengeSettings } from '../settings.ts';
import { findCause, type Topic } from './causes.ts';
import type { CaFacts, Evidence } from './evidence.ts';
import { LookUps } from './look-up.ts';
import { readVerdict, usualPort } from './verdict.ts';
import { visitAll } from './visit.ts';

const TIME_LIMIT = 8 * SECOND;
const REQUEST_TIMEOUT = 3 * SECOND;

export interface Rejection {
  /** As it was ordered, with its `*.` if it has one. */
  name: string;
  proof: Proof;
  problem: Problem;
}

export function isPublicCa(directoryUrl: string): boolean {
  return PRESETS.some((preset) => preset.uri && preset.directoryUrl === directoryUrl);
}

/** A CA on this machine's loopback, such as Pebble. */
export function isTestCa(directoryUrl: string): boolean {
  return URL.canParse(directoryUrl) && isLoopback(new URL(directoryUrl).hostname.replace(/^\[|\]$/g, ''));
}

/** The cause and the fix, if the table has them. It never throws: the rejection is what must be reported. */
export async function diagnose(
  { name, proof, problem }: Rejection,
  settings: ChallengeSettings,
  ca: Omit<CaFacts, 'isPublic'>,
  context: Context,
): Promise<Advice> {
  const verdict = readVerdict(problem, proof);
  const evidence: Evidence = { name, settings, verdict, ca: { ...ca, isPublic: isPublicCa(ca.directoryUrl) } };
  const resolvers = settings.dnsResolvers.length > 0 ? settings.dnsResolvers : resolversLikeThoseOf(ca.directoryUrl);
  const stop = new AbortController();
  try {
    const late = (): Error => new Error('it took too long');
    const task = (): Promise<void> =>
      gather(evidence, proof, new Resolver(resolvers), { ...context, signal: stop.signal });
    if (resolvers.length > 0) await within(TIME_LIMIT, late, context.signal, task);
  } catch (error) {
    context.log.debug(`the diagnosis of ${name} is incomplete: ${messageOf(error)}`);
  } finally {
    stop.abort();
  }
  const finding = findCause(evidence, ...topicsFor(evidence, proof));
  if (!finding) return undefined;
  return [`${finding.isWarning ? 'Possible cause' : 'Cause'}: ${printable(finding.cause)}.`, finding.fix];
}

/** A test CA has a DNS of its own, of which the network's resolver knows nothing. */
function resolversLikeThoseOf(directoryUrl: string): Address[] {
  return systemResolvers().filter(({ host }) => !isTestCa(directoryUrl) || isLoopback(host));
}

/** Fills in the evidence as it comes, so that what is there at the time limit can be used. */
async function gather(evidence: Evidence, proof: Proof, resolver: Resolver, { clock, signal }: Context): Promise<void> {
  const { settings, ca, verdict } = evidence;
  const { type, domain, recordName } = proof;
  const lookUps = new LookUps(resolver, settings.dnsNameservers, signal);
  if (verdict?.topic === 'caa') {
    evidence.caa = await lookUps.caa(domain);
    return;
  }
  evidence.dns = await lookUps.name(domain, ca, clock.now(), recordName);
  if (recordName) evidence.txt = await lookUps.txt(recordName, proof);
  else if (verdict?.topic === 'proof' && (type === 'http-01' || type === 'tls-alpn-01')) {
    // A test CA may use any port, which only its words can tell us.
    if (!verdict.port && isTestCa(ca.directoryUrl)) return;
    const port = verdict.port ?? usualPort(type);
    const visitor = { port, isPublicCa: ca.isPublic, resolver, timeout: REQUEST_TIMEOUT, signal };
    Object.assign(evidence, await visitAll(proof, evidence.dns.addresses, visitor));
  }
}

/** A CA that got as far as connecting has had no trouble with the name, whatever our own resolver says. */
function topicsFor({ verdict }: Evidence, { recordName }: Proof): Topic[] {
  if (verdict?.topic === 'caa') return ['caa'];
  if (recordName) return ['remote', 'name', 'txt'];
  return ['remote', verdict?.topic === 'look-up' ? 'name' : 'connection'];
}
