// A look: which certificate an endpoint serves, compared with the live one.
import type { X509Certificate } from 'node:crypto';
import { lookup } from 'node:dns/promises';
import { join } from 'node:path';
import { cached, Semaphore } from '../../../base/concurrency.ts';
import { AcmeError, attempt, codeOf, messageOf } from '../../../base/errors.ts';
import { listFolder, readText } from '../../../base/fs/disk.ts';
import { within } from '../../../base/signal.ts';
import { printable } from '../../../base/text.ts';
import { formatDate, SECOND } from '../../../base/time.ts';
import { describeEndpoint, type Endpoint, usualStartTls } from '../../../net/endpoint.ts';
import { type Hello, isRefusal, servedChain } from '../../../net/handshake.ts';
import { listeningPorts } from '../../../net/listening.ts';
import { machineRoots } from '../../../net/trust.ts';
import { type CertificateFacts, factsOf, PLACEHOLDER_NAME, readCertificate } from '../../../pki/certificate.ts';
import { isIp, isWildcard, sameNames } from '../../../pki/names.ts';
import { splitChain } from '../../../pki/pem.ts';
import { type Layout, parseStamped } from '../../../store/layout.ts';
import { openReader } from '../../../store/open.ts';
import type { Finding, Sighting } from '../../../store/state.ts';
import { type CaChoice, isTrialRun } from '../copies/existing.ts';

/** No other port is tried unasked, since a stray handshake can upset a service. */
const USUAL_PORTS = [443, 8443, 8123, 465, 587, 25, 993, 995, 636, 853, 8883];
const MAX_SERVER_NAMES = 5;
const LOOKUP_TIMEOUT = 10 * SECOND;
/** When the addresses of one host differ, the first of these counts. */
const WORST_FIRST: readonly Finding[] = ['earlier', 'no-chain', 'other', 'no-answer', 'live'];

const handshakes = new Semaphore(16);
/** Addresses that have just hung. Without this, each of a thousand certificates would wait for the same port. */
const hanging = new Map<string, AcmeError>();
let rootSubjects: Set<string | undefined> | undefined;

/** What a look compares with. */
export interface Expected {
  facts: CertificateFacts;
  chain: X509Certificate[];
  paths: Layout;
  /** What earlier looks saw. They know a certificate of ours again after its files have been cleaned up. */
  sightings: readonly Sighting[];
}

export interface Look {
  endpoint: Endpoint;
  finding: Finding;
  /** The address that the finding is about, if the host has several. */
  address?: string;
  /** The name that the finding is about, if the names differ. */
  servername?: string;
  served?: CertificateFacts;
  /** What is served is not known to have come from this certificate's folder. */
  isForeign?: boolean;
  /** Why there was no answer. */
  error?: unknown;
}

/** Undefined for a placeholder and for a broken file, neither of which anybody needs to serve. */
export function expectedIn(paths: Layout, sightings: readonly Sighting[] = []): Expected | undefined {
  // A hook may have moved fullchain.pem away, and left the leaf.
  const text = attempt(() => readText(paths.live('fullchain.pem')) ?? readText(paths.live('cert.pem')));
  const chain = attempt(() => splitChain(text ?? '').map((pem) => readCertificate(pem))) ?? [];
  const facts = chain[0] && factsOf(chain[0]);
  return facts && !facts.selfSigned ? { facts, chain, paths, sightings } : undefined;
}

/** Those of the usual ports that are listening on this machine, unless they are among `named`. */
export async function usualEndpoints(named: readonly Endpoint[]): Promise<Endpoint[]> {
  const listening = await listeningPorts();
  const isNamed = (port: number): boolean =>
    named.some((other) => other.port === port && ['', 'localhost', '127.0.0.1', '::1'].includes(other.host));
  const ports = USUAL_PORTS.filter((port) => (listening?.has(port) ?? true) && !isNamed(port));
  return ports.map((port) => ({ host: '', port, startTls: usualStartTls(port) }));
}

/** Throws only if it is interrupted. */
export async function look(endpoint: Endpoint, expected: Expected, signal: AbortSignal | undefined): Promise<Look> {
  const noAnswer = (error: unknown): Look => {
    if (codeOf(error) === 'aborted') throw error;
    return { endpoint, finding: 'no-answer', error };
  };
  try {
    const addresses = await addressesOf(endpoint, signal);
    const looks = await Promise.all(
      addresses.map(async (address) => ({
        ...(await lookAtAddress(endpoint, address, expected, signal).catch(noAnswer)),
        address,
      })),
    );
    const counted = looks.filter((each) => isRelevant(each, looks));
    const [worst] = counted.sort((a, b) => WORST_FIRST.indexOf(a.finding) - WORST_FIRST.indexOf(b.finding));
    if (!worst) throw new AcmeError('unreachable', 'it has no address');
    const differ = endpoint.host && counted.some(({ finding }) => finding !== worst.finding);
    return { ...worst, address: differ ? worst.address : undefined };
  } catch (error) {
    return noAnswer(error);
  }
}

async function addressesOf({ host, port }: Endpoint, signal: AbortSignal | undefined): Promise<string[]> {
  // A port that a container engine forwards may have no listener.
  if (!host) return (await listeningPorts())?.get(port) ?? ['127.0.0.1'];
  const late = (): AcmeError => new AcmeError('timeout', `looking up ${host} takes too long`);
  const found = await within(LOOKUP_TIMEOUT, late, signal, () =>
    lookup(host, { all: true }).catch((cause: unknown) => {
      throw new AcmeError('unreachable', `${host} cannot be looked up (${codeOf(cause)})`, { cause });
    }),
  );
  return [...new Set(found.map(({ address }) => address))];
}

/** Every address of a host counts, with two exceptions. */
function isRelevant({ endpoint, finding, address = '' }: Look, all: readonly Look[]): boolean {
  // This machine may have another site on each of its addresses.
  if (!endpoint.host && finding === 'other') return !all.some((other) => other.finding === 'live');
  if (finding !== 'no-answer') return true;
  // Many a service listens on IPv4 alone, and many a machine has no route for IPv6.
  const answered = all.filter((other) => other.finding !== 'no-answer');
  const isSameFamily = (other: Look): boolean => other.address?.includes(':') === address.includes(':');
  return answered.length === 0 || (endpoint.host !== '' && answered.some(isSameFamily));
}

/**
 * Each name may have a site of its own, and one of those may read an old copy, so any stale answer counts. A name that
 * has no site gets a stranger's certificate or a refusal, which counts only if no name gets ours.
 */
async function lookAtAddress(
  endpoint: Endpoint,
  address: string,
  expected: Expected,
  signal: AbortSignal | undefined,
): Promise<Look> {
  const looks: Look[] = [];
  for (const servername of serverNames(endpoint.host, expected.facts.names)) {
    const hello = { servername, keyType: expected.facts.keyType, issuers: expected.chain.length - 1 };
    const seen = await handshake({ ...endpoint, host: address }, hello, signal).then(
      (chain): Look => ({ endpoint, ...judge(chain, expected) }),
      (error: unknown): Look => {
        if (codeOf(error) === 'aborted') throw error;
        return { endpoint, finding: 'no-answer', error };
      },
    );
    if (isStale(seen)) return { ...seen, servername: looks.length > 0 ? servername : undefined };
    looks.push(seen);
    // Another name would not help a port that is closed or hangs. A mail server may greet slowly, and logs each visit.
    if (seen.error ? !isRefusal(seen.error) : seen.finding === 'live' && endpoint.startTls) break;
  }
  const firstWith = (wanted: Finding): Look | undefined => looks.find(({ finding }) => finding === wanted);
  return firstWith('live') ?? firstWith('other') ?? looks[0] ?? { endpoint, finding: 'no-answer' };
}

function serverNames(host: string, names: readonly string[]): (string | undefined)[] {
  const hostNames = names.filter((name) => !isIp(name));
  if (hostNames.includes(host) || hostNames.includes(host.replace(/^[^.]+/, '*'))) return [host];
  const plain = hostNames.filter((name) => !isWildcard(name));
  const matching = hostNames.filter(isWildcard).map((name) => name.replace('*', 'www'));
  // SNI cannot carry an address (RFC 6066 §3).
  return hostNames.length > 0 ? [...new Set([...plain, ...matching])].slice(0, MAX_SERVER_NAMES) : [undefined];
}

function handshake(endpoint: Endpoint, hello: Hello, signal: AbortSignal | undefined): Promise<X509Certificate[]> {
  const key = JSON.stringify(endpoint);
  return handshakes.run(async () => {
    if (hanging.has(key)) throw hanging.get(key);
    return servedChain(endpoint, hello, signal).catch((error: unknown) => {
      if (!(error instanceof AcmeError) || error.code !== 'timeout') throw error;
      setTimeout(() => hanging.delete(key), 5 * SECOND).unref();
      throw cached(hanging, key, () => error);
    });
  });
}

function judge(
  [leaf, ...issuers]: X509Certificate[],
  { facts, chain, paths, sightings }: Expected,
): Omit<Look, 'endpoint'> {
  const served = leaf && attempt(() => factsOf(leaf));
  if (!leaf || !served) return { finding: 'other' };
  if (chain[0]?.raw.equals(leaf.raw)) return { finding: isChainWhole(issuers, chain) ? 'live' : 'no-chain', served };
  const [pem] = splitChain(leaf.toString());
  const holdsIt = (name: string): boolean =>
    splitChain(attempt(() => readText(join(paths.folder, name))) ?? '')[0] === pem;
  const sawItAsOurs = (seen: Sighting): boolean =>
    seen.serial === served.serial && seen.notAfter === served.notAfter && (seen.finding === 'live' || isStale(seen));
  if (
    sightings.some(sawItAsOurs) ||
    listFolder(paths.folder).some((name) => parseStamped(name)?.name === 'cert.pem' && holdsIt(name))
  )
    return { finding: 'earlier', served };
  // The folder may have been cleaned up since, or the certificate be from the days of another client.
  const isSameKind = served.keyType.startsWith('rsa') === facts.keyType.startsWith('rsa');
  const isPredecessor =
    sameNames(served.names, facts.names) &&
    (served.selfSigned ? served.issuer === PLACEHOLDER_NAME : isSameKind && served.notBefore < facts.notBefore) &&
    openReader(paths.certsDir).aliases(pem).length === 0;
  return { finding: isPredecessor ? 'earlier' : 'other', served, isForeign: true };
}

/**
 * Whether the server sent every issuer that a client needs. Any certificate with the same subject will do, since an
 * issuer may be cross-signed. The chain may end at a root, and many operators cut off the cross-signed copy of one.
 */
function isChainWhole(sent: readonly X509Certificate[], [, ...issuers]: readonly X509Certificate[]): boolean {
  const missing = issuers.find(({ subject }) => !sent.some((other) => other.subject === subject));
  if (!missing || missing.subject === missing.issuer) return true;
  // Without the leaf's own issuer, it is cert.pem that is served, whatever this machine happens to trust.
  if (missing === issuers[0]) return false;
  rootSubjects ??= new Set(machineRoots(process.env).map((pem) => attempt(() => readCertificate(pem).subject)));
  return rootSubjects.has(missing.subject);
}

/**
 * A trial must leave the real certificate in service, so finding that one served is no fault, and no reason to reload.
 * A cron line may have a trial's flags for good, though, so this ends in the last sixth of the real one's life.
 */
export function isSparedByTrial({ served, isForeign }: Look, choice: CaChoice, now: number): boolean {
  if (!isTrialRun(choice) || !isForeign || !served || served.selfSigned) return false;
  return served.notAfter - now > (served.notAfter - served.notBefore) / 6;
}

/** Whether a look shows a certificate of ours that is not as it should be. */
export function isStale({ finding }: Pick<Look, 'finding'>): boolean {
  return finding === 'earlier' || finding === 'no-chain';
}

/** What is served there, and until when. */
export function describeLook({ endpoint, finding, address, servername, served, error }: Look, now: number): string {
  const details = [address && `at ${address}`, servername && `for ${servername}`].filter(Boolean).join(', ');
  const where = `${describeEndpoint(endpoint)}${details && ` (${details})`}`;
  if (finding === 'no-answer') return `${where} shows no certificate: ${messageOf(error)}`;
  if (finding === 'no-chain') return `${where} serves the certificate without its chain, which many clients refuse`;
  if (!served) return `${where} serves a certificate that cannot be read`;
  const end = `which ${served.notAfter > now ? 'expires' : 'expired'} on ${formatDate(served.notAfter)}`;
  if (finding === 'live') return `${where} serves the live certificate, ${end}`;
  if (finding === 'earlier')
    return `${where} still serves ${served.selfSigned ? 'the placeholder' : 'an earlier certificate'}, ${end}`;
  // The names and the issuer are whatever the server chose.
  const [names, issuer] = [served.names.slice(0, 3).join(' ') || 'no name', served.issuer].map((text) =>
    printable(text.slice(0, 100)),
  );
  return `${where} serves another certificate, for ${names} from "${issuer}", ${end}`;
}

/** `fullchainFile` is the one that the service should read, and `canDeliver` whether anything tells it of a renewal. */
export function likelyCause({ finding, error }: Look, fullchainFile: string, canDeliver: boolean): string {
  const nameTheSite = 'If its site has a name that only a wildcard covers, put that name in served_at.';
  if (isRefusal(error) && codeOf(error) === 'malformed')
    return `The service probably has no site for these names. ${nameTheSite}`;
  if (codeOf(error) === 'malformed')
    return 'Name the TLS port in served_at, such as 443. For one that starts in plain text, write smtp://, imap://, pop3:// or postgres:// in front.';
  if (finding === 'no-answer') return 'Start the service, or correct served_at.';
  if (finding === 'no-chain') return `Point the service at ${fullchainFile}, not at cert.pem.`;
  if (finding === 'other')
    return `The service probably has no site for these names, or does not read ${fullchainFile}. ${nameTheSite}`;
  return canDeliver
    ? `The service probably reads a copy in place of ${fullchainFile}, or its reload did not take: see its log.`
    : 'Nothing tells the service of a renewal: set "reload" for this certificate.';
}
