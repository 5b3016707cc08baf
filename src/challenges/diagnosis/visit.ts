// Fetches a published proof the way a CA does: from each address, with no proxy, and accepting any certificate.
import { once } from 'node:events';
import { connect } from 'node:tls';
import type { Proof } from '../../acme/solver.ts';
import { codeOf, messageOf, throwIfAborted } from '../../base/errors.ts';
import { within } from '../../base/signal.ts';
import { HttpClient } from '../../net/http.ts';
import { isLoopback, isPrivateAddress, ownAddresses } from '../../net/ip-ranges.ts';
import type { Resolver } from '../../net/resolver.ts';
import { isIp, reverseName, urlHost } from '../../pki/names.ts';
import { CHALLENGE_PATH } from '../http.ts';
import type { Evidence, Outcome, Visit } from './evidence.ts';

/** Let's Encrypt's rules for redirects. */
const MAX_REDIRECTS = 10;
const REDIRECT_STATUSES = [301, 302, 307, 308];

const ALPN_PROTOCOL = 'acme-tls/1';

export interface Visitor {
  /** Where the CA connects: 80 or 443, unless it is a test CA. */
  port: number;
  isPublicCa: boolean;
  /** For the hosts that redirects name. */
  resolver: Resolver;
  /** For each request. */
  timeout: number;
  signal?: AbortSignal;
}

type Published = Pick<Proof, 'type' | 'domain' | 'token' | 'value'>;

/** If an address fails, this machine is asked directly too, which tells a wrong record from a wrong web server. */
export async function visitAll(
  proof: Published,
  addresses: readonly string[],
  visitor: Visitor,
): Promise<Pick<Evidence, 'visits' | 'localVisit'>> {
  const visit = (address: string): Promise<Visit> =>
    proof.type === 'http-01' ? fetchFile(proof, address, visitor) : shakeHands(proof, address, visitor);
  const visits = await Promise.all(addresses.map(visit));
  const isSettled = visits.every(({ outcome }) => outcome === 'passed') || addresses.includes('127.0.0.1');
  if (isSettled) return { visits };
  const localVisit = await visit('127.0.0.1');
  if (localVisit.outcome !== 'refused' || addresses.every(isLoopback)) return { visits, localVisit };
  // A server that is bound to one of the machine's addresses refuses on loopback, and would be taken for stopped.
  const others = ownAddresses().filter((address) => !isLoopback(address) && !address.includes(':'));
  const answers = (await Promise.all(others.map(visit))).filter(({ status }) => status !== undefined);
  return { visits, localVisit: answers.find(({ outcome }) => outcome === 'passed') ?? answers[0] ?? localVisit };
}

async function fetchFile({ domain, token, value }: Published, address: string, visitor: Visitor): Promise<Visit> {
  const { port, timeout, signal } = visitor;
  let url = new URL(`http://${urlHost(domain)}:${port}${CHALLENGE_PATH}${token}`);
  const visit = { address, port, urls: [url.href] };
  for (let target: string | undefined = address; target; ) {
    const http = new HttpClient({ insecure: true, timeout, env: {}, hosts: { [url.hostname]: target } });
    const reply = await http.request({ url: url.href, signal }).catch((error: unknown) => ({ error }));
    await http.close();
    throwIfAborted(signal);
    if ('error' in reply) return { ...visit, ...connectionFailure(reply.error) };
    const { status, headers, body } = reply;
    const answer = { ...visit, status, server: headers.server, body: body.slice(0, 8192) };
    if (status < 300 || status >= 400 || !headers.location) {
      const outcome = status !== 200 ? 'wrong-status' : body.trimEnd() === value ? 'passed' : 'wrong-content';
      return { ...answer, outcome };
    }
    const next = URL.canParse(headers.location, url.href) ? new URL(headers.location, url) : undefined;
    visit.urls.push(next?.href ?? headers.location);
    const fault = redirectFault(next, status, visit.urls, port);
    if (fault || !next) return { ...answer, outcome: fault ?? 'redirect-unusable' };
    url = next;
    const host = url.hostname.replace(/^\[|\]$/g, '');
    target = host === domain ? address : isIp(host) ? host : await addressOf(host, visitor);
    // A server on the internet must not steer our request into the local network, where no public CA could follow.
    const isFromOutside = !isPrivateAddress(address) || (visitor.isPublicCa && isIp(host));
    if (target && isPrivateAddress(target) && isFromOutside) return { ...answer, outcome: 'redirect-to-private' };
  }
  return { ...visit, outcome: 'unresolved' };
}

function redirectFault(next: URL | undefined, status: number, urls: string[], port: number): Outcome | undefined {
  if (/^\w+:\/\/[^/]+\.well-known\//.test(urls.at(-1) ?? '')) return 'redirect-without-slash';
  if (!next || !/^https?:$/.test(next.protocol) || !REDIRECT_STATUSES.includes(status)) return 'redirect-unusable';
  if (next.port && ![80, 443, port].includes(Number(next.port))) return 'redirect-to-port';
  return urls.length > MAX_REDIRECTS + 1 || urls.indexOf(next.href) < urls.length - 1 ? 'redirect-loop' : undefined;
}

async function addressOf(host: string, { resolver, signal }: Visitor): Promise<string | undefined> {
  return (await resolver.addresses(host, ['A', 'AAAA'], signal).catch(() => void throwIfAborted(signal)))?.[0];
}

/** Only a responder for challenges agrees on this protocol, so the certificate needs no further look. */
async function shakeHands({ domain }: Published, address: string, { port, timeout, signal }: Visitor): Promise<Visit> {
  const visit = { address, port, urls: [] };
  const servername = isIp(domain) ? reverseName(domain) : domain;
  const socket = connect({
    host: address,
    port,
    servername,
    ALPNProtocols: [ALPN_PROTOCOL],
    rejectUnauthorized: false,
  });
  try {
    const late = (): Error => new Error(`port ${port} did not answer`);
    await within(timeout, late, signal, () => once(socket, 'secureConnect'));
    return { ...visit, outcome: socket.alpnProtocol === ALPN_PROTOCOL ? 'passed' : 'no-alpn' };
  } catch (error) {
    throwIfAborted(signal);
    return { ...visit, ...connectionFailure(error) };
  } finally {
    socket.on('error', () => {}).destroy();
  }
}

const FAILURES: [RegExp, Outcome][] = [
  [/ECONNREFUSED/, 'refused'],
  [/NO_APPLICATION_PROTOCOL/, 'no-alpn'],
  [/WRONG_VERSION_NUMBER|PACKET_LENGTH_TOO_LONG/, 'not-tls'],
  [/ERR_SSL|before secure TLS/, 'tls-failed'],
  [/HPE_|HTTP\/1\.1 protocol|UND_ERR_SOCKET|ECONNRESET/, 'not-http'],
];

function connectionFailure(error: unknown): Pick<Visit, 'outcome' | 'reason'> {
  const cause = (error instanceof Error && error.cause) || error;
  const text = `${codeOf(cause)} ${messageOf(cause)}`;
  return { outcome: FAILURES.find(([pattern]) => pattern.test(text))?.[1] ?? 'no-answer', reason: messageOf(cause) };
}
