// Why the CA cannot fetch an http-01 file, or gets no tls-alpn-01 handshake.
import { formatAddress } from '../../../net/address.ts';
import { isLoopback, isPrivateAddress, ownAddresses } from '../../../net/ip-ranges.ts';
import { isIp } from '../../../pki/names.ts';
import { CHALLENGE_PATH } from '../../http.ts';
import { wellKnownFor } from '../../settings.ts';
import type { Cause, Evidence, Finding, Outcome, Visit } from '../evidence.ts';
import { type Failed, recordOf } from './failed-visit.ts';
import { WEB_SERVER } from './web-server.ts';

const NO_REDIRECT = `Serve ${CHALLENGE_PATH} on port 80 without a redirect`;
const ROUTERS = /micro_httpd|mini_httpd|cisco-IOS|LANCOM|ZTE|RomPager|TP-LINK|MikroTik|GoAhead|^Boa\b|DrayTek/i;
const ROUTER_PAGES = /FRITZ!Box|RouterOS|cgi-bin\/luci|Speedport|<title>[^<]*\b(router|modem|pfSense|OPNsense)\b/i;

const isSilent = ({ outcome }: Visit): boolean => outcome === 'refused' || outcome === 'no-answer';
const isHomeAddress = (address: string): boolean => isIp(address) && isPrivateAddress(address) && !isLoopback(address);

function redirect(outcome: Outcome, fault: string, fix: string): Cause<Failed> {
  return (failed) =>
    failed.outcome === outcome &&
    (failed.isRedirected || outcome === 'redirect-loop') && {
      cause: `the web server redirects the challenge to ${failed.url}, ${fault}`,
      fix,
    };
}

const REDIRECTS: Cause<Failed>[] = [
  redirect('redirect-without-slash', 'with no slash after the host', "Add the slash to the redirect's target."),
  redirect('redirect-to-port', 'and CAs follow redirects only to ports 80 and 443', `${NO_REDIRECT}.`),
  redirect('redirect-to-private', 'which the CA cannot reach from the internet', `${NO_REDIRECT}.`),
  redirect('redirect-loop', 'in a loop', `${NO_REDIRECT}. Behind Cloudflare, set its SSL mode to "Full".`),
  redirect('redirect-unusable', 'but CAs follow only a 301, 302, 307 or 308 to an HTTP(S) URL', `${NO_REDIRECT}.`),
  redirect('unresolved', 'whose host does not resolve', `${NO_REDIRECT}, or correct its target.`),
  redirect('refused', 'whose port is closed', `${NO_REDIRECT}, or open that port.`),
  redirect('no-answer', 'which does not answer', `${NO_REDIRECT}, or open and forward that port too.`),
  redirect('not-tls', 'where plain HTTP answers', `${NO_REDIRECT}, or turn TLS on there (nginx: "listen 443 ssl").`),
  redirect('tls-failed', 'where the TLS handshake fails, as it does without a certificate', `${NO_REDIRECT}.`),
  ({ isRedirected, urls, url }) =>
    isRedirected &&
    !urls.at(-1)?.endsWith(urls[0]?.split('/').at(-1) ?? '') && {
      cause: `the web server redirects the challenge to ${url}, which drops the file's path`,
      fix: `${NO_REDIRECT} and without a login.`,
    },
];

/** Something other than the user's server has answered. */
const INTERCEPTIONS: Cause<Failed>[] = [
  ({ address, port, server = '', body = '' }) =>
    (ROUTERS.test(server) || ROUTER_PAGES.test(body)) && {
      cause: `a router's own page answers on port ${port} of ${address}`,
      fix: `Forward port ${port} to this machine, and move the router's admin page to another port.`,
    },
  ({ server, status = 0 }) =>
    server === 'cloudflare' &&
    status !== 404 && {
      cause: `Cloudflare's proxy answers with HTTP ${status}: it ${status >= 520 ? 'cannot reach your server, or wants a certificate there' : 'blocks the request'}`,
      fix: `Exempt ${CHALLENGE_PATH} from its rules and from "Always Use HTTPS", or use dns-01 with the provider cloudflare.`,
    },
  ({ body = '' }) =>
    /src="\/aes(\.min)?\.js"|var a=toNumbers|anubis_challenge/.test(body) && {
      cause: "a filter against robots, such as nginx's testcookie, answers in place of the file",
      fix: `Turn it off for ${CHALLENGE_PATH}, or use dns-01.`,
    },
  ({ body = '' }) =>
    body.includes('acme-protocol') && {
      cause: 'a Palo Alto firewall blocks the request',
      fix: 'Permit its application "acme-protocol".',
    },
  ({ body = '', url }) =>
    /plain HTTP request was sent to HTTPS|speaking plain HTTP to an SSL|HTTP request to an HTTPS/.test(body) && {
      cause: `${url} leads to a port that expects HTTPS`,
      fix: 'Have port 80 speak plain HTTP: take "ssl" off it, and forward 80 to 80, not to 443.',
    },
];

/** The request does not arrive at the server that has the proof. */
const WRONG_DESTINATIONS: Cause<Failed>[] = [
  (failed) => {
    const { address, port, working, verdict } = failed;
    if (!working || !isIp(address)) return undefined;
    const record = recordOf(address);
    const ifOurs = `If it is this machine's, have the site listen there too${record === 'AAAA' ? ` (nginx: "listen [::]:${port}")` : ''}.`;
    return {
      cause: `its ${record} record leads to ${address}, which ${whatItDid(failed)}, though ${working.address} serves the proof`,
      fix: `The CA may pick that address, so correct or remove the ${record} record. ${ifOurs}`,
      // Let's Encrypt falls back on IPv4 if it cannot connect, and we may have no IPv6 ourselves.
      isWarning: isSilent(failed) && !verdict,
    };
  },
  ({ address, verdict, dns }) =>
    verdict !== undefined &&
    isIp(address) &&
    dns?.addresses.length !== 0 &&
    dns?.addresses.includes(address) === false && {
      cause: `the CA went to ${address}, but here the name resolves to ${dns.addresses.join(', ')}`,
      fix: `Correct the ${recordOf(address)} record in the public DNS. If that is right, forward the port from there to this machine.`,
    },
  (failed) => {
    const { address, port, localVisit } = failed;
    if (localVisit?.outcome !== 'passed' || isSilent(failed) || !isIp(address)) return undefined;
    return {
      cause: `this machine serves the proof, but the name points at ${address}, which ${whatItDid(failed)}`,
      fix: `Correct its ${recordOf(address)} record. If the address is yours, have port ${port} there lead to this machine's server.`,
    };
  },
  (failed) => {
    const { address, port, visits = [] } = failed;
    if (visits.length === 0 || !visits.every(({ outcome }) => outcome === 'passed')) return undefined;
    return isSilent(failed)
      ? {
          cause: `the proof is served inside your network, but the CA cannot reach port ${port} from the internet`,
          fix: `Open port ${port} in the firewall, and forward it in the router. If your provider blocks it, or shares your address with others, use dns-01.`,
        }
      : {
          cause: `the proof is served inside your network, but for the CA ${address} ${whatItDid(failed)}`,
          fix: `See that the router forwards port ${port} to this machine, and that no rule or other host treats outside visitors differently.`,
        };
  },
  (failed) => {
    const { port, settings, address } = failed;
    const { listen } = settings;
    if (typeof listen !== 'object' || (listen.port === port && (!isLoopback(listen.host) || isLoopback(address)))) {
      return undefined;
    }
    return {
      cause: `we listen on ${formatAddress(listen)}, but the CA comes to port ${port} of ${address}, which ${whatItDid(failed)}`,
      fix: `Set listen to ":${port}", or have the router or web server pass port ${port} on to it.`,
    };
  },
  ({ outcome, address, port, localVisit, settings }) =>
    outcome === 'refused' &&
    !settings.listen &&
    (ownAddresses().includes(address) || localVisit?.outcome === 'refused') && {
      cause: `the proof could not be fetched from ${address}, and nothing listens on port ${port} of this machine`,
      fix: `Start the web server, or have it listen on port ${port}: the CA comes to no other. If there is none, set listen to ":${port}".`,
    },
  (failed) =>
    isSilent(failed) &&
    isHomeAddress(failed.name) && {
      cause: `${failed.name} is a private address, which a CA outside your network cannot reach`,
      fix: 'Use a name that you own in the public DNS, such as a DuckDNS name.',
    },
  (failed) =>
    isSilent(failed) && {
      cause: `the proof could not be fetched: ${failed.address} ${whatItDid(failed)}`,
      fix: [
        isHomeAddress(failed.address)
          ? 'That is a private address. Unless the CA is in that network, put your public one in the record.'
          : undefined,
        `Open port ${failed.port} in the firewall, and have the router forward it here. If ${failed.address} is not your address, correct the name's ${recordOf(failed.address)} record.`,
        failed.verdict ? undefined : { command: 'Some routers hide it from inside; then try "acme renew --dry-run".' },
      ],
    },
  (failed) =>
    failed.settings.challenge === 'tls-alpn-01' && {
      cause: `another server answers on port ${failed.port} of ${failed.address}`,
      fix: 'tls-alpn-01 cannot pass a web server or a CDN that ends TLS. Have the port lead straight here, or use http-01 or dns-01.',
    },
];

const ONLY_FROM_OUTSIDE: Finding = {
  cause: 'the proof is served inside your network, so the fault is on the way in from the internet',
  fix: "Look at the name's record in the public DNS, the router's port forwarding and the firewall, or use dns-01.",
};

export function connectionCause(evidence: Evidence): Finding | undefined {
  const { name, settings, visits = [] } = evidence;
  const visit = visitToExplain(evidence);
  if (!visit) return evidence.verdict && visits.length > 0 ? ONLY_FROM_OUTSIDE : undefined;
  const failed: Failed = {
    ...evidence,
    ...visit,
    url: (visit.urls.at(-1) ?? '').replace(/(?<=acme-challenge\/)[\w-]{20,}/, '…').slice(0, 200),
    isRedirected: visit.urls.length > 1,
    working: visits.find(({ outcome, address }) => outcome === 'passed' && address !== visit.address),
    folder: settings.listen ? undefined : wellKnownFor(name, settings),
  };
  // If the proof can be had at another address, a redirect at this one is only a sign of the wrong host.
  const isWrongHost = failed.working !== undefined || evidence.localVisit?.outcome === 'passed';
  for (const cause of [...INTERCEPTIONS, ...(isWrongHost ? [] : REDIRECTS), ...WRONG_DESTINATIONS, ...WEB_SERVER]) {
    const finding = cause(failed);
    if (finding) return finding;
  }
  return undefined;
}

/**
 * Our own visit has more detail than the CA's words. But many routers treat a visit from inside differently, so the
 * CA's counts if we met nothing like it. Pebble follows redirects that real CAs do not, so ours also counts there.
 */
function visitToExplain({ visits = [], verdict }: Evidence): Visit | undefined {
  const failed = visits.filter(({ outcome }) => outcome !== 'passed');
  const ours = failed.find((visit) => !isSilent(visit) || visit.urls.length > 1) ?? failed[0];
  const theirs = verdict?.visit;
  if (!theirs || ours?.outcome.startsWith('redirect')) return ours ?? theirs;
  const isAlike = (visit: Visit): boolean =>
    (!isIp(theirs.address) || theirs.address === visit.address) &&
    isSilent(visit) === isSilent(theirs) &&
    (visit.status ?? 200) === (theirs.status ?? 200);
  return failed.find(isAlike) ?? theirs;
}

function whatItDid({ outcome, port, status, isRedirected, url }: Failed): string {
  if (isRedirected) return `redirects to ${url}`;
  if (outcome === 'refused') return `refuses connections on port ${port}`;
  if (outcome === 'no-answer') return `does not answer on port ${port}`;
  return outcome === 'wrong-status' ? `answers HTTP ${status}` : 'answers with something else';
}
