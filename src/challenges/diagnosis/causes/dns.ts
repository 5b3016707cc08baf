// What can be wrong in the DNS: with the name itself, and with the TXT record of a DNS challenge.
import { isPrivateAddress } from '../../../net/ip-ranges.ts';
import { isIp, withoutWildcard } from '../../../pki/names.ts';
import { isDnsChallenge } from '../../settings.ts';
import type { Cause, Evidence } from '../evidence.ts';

const RESERVED = /(^|\.)(example\.(com|net|org)|example|test|invalid|localhost|local|lan|internal|home\.arpa)$|^[^.]+$/;

const NAME_SERVER_FIX =
  'Have the registrar list the name servers of your DNS host, and see that each of them has the zone and answers on port 53.';

function isReservedName(name: string): boolean {
  return isIp(name) ? isPrivateAddress(name) : RESERVED.test(withoutWildcard(name));
}

const needsAddress = ({ settings }: Evidence): boolean => !isDnsChallenge(settings.challenge);

export const NAME_CAUSES: Cause[] = [
  ({ name, ca, verdict }) =>
    ca.isPublic &&
    !verdict &&
    isReservedName(name) && {
      cause: 'no public CA issues for this name',
      fix: 'Use a name that you own in the public DNS.',
    },
  ({ dns, verdict }) =>
    (dns?.dnssecFault !== undefined || /DNSSEC/.test(verdict?.detail ?? '')) && {
      cause: `DNSSEC is broken${dns?.dnssecFault ? `: ${dns.dnssecFault}` : ''}`,
      fix: "Have your DNS host sign the zone afresh and give the registrar its DS record, or delete the registrar's DS record.",
    },
  ({ dns, ca }) =>
    dns?.missingDomain !== undefined && {
      cause: dns.missingDomain.includes('.')
        ? `it does not resolve, since the DNS has no domain ${dns.missingDomain}`
        : `it does not resolve, since the DNS has no top-level domain .${dns.missingDomain}`,
      fix: 'Check its spelling, and that the domain is registered, paid for and has name servers.',
      isWarning: !ca.isPublic,
    },
  ({ verdict }) =>
    verdict?.topic === 'look-up' &&
    /looking up CAA/.test(verdict.detail) && {
      cause: 'the name servers fail when the CA asks for CAA records, which it must',
      fix: 'Ask your DNS host to answer CAA queries. If it fails only now and then, a later try will pass.',
    },
  (evidence) => {
    const { dns, verdict } = evidence;
    if (!dns?.failure || (verdict && !dns.failure.isRemote)) return undefined;
    if (!needsAddress(evidence) && !verdict) {
      const cause = `its address, which a DNS challenge does not need, cannot be looked up: ${dns.failure.message}`;
      return { cause, isWarning: true };
    }
    return dns.failure.isRemote
      ? { cause: `the domain's name servers do not work: ${dns.failure.message}`, fix: NAME_SERVER_FIX }
      : { cause: dns.failure.message, fix: "Mend this machine's /etc/resolv.conf, or set dns.resolvers." };
  },
  (evidence) => {
    const { dns, settings, verdict } = evidence;
    if (!dns || dns.failure || dns.addresses.length > 0) return undefined;
    if (needsAddress(evidence)) {
      const fix = /\.(local|lan|home\.arpa)$/.test(evidence.name)
        ? 'Such a name exists only inside a home network. Use one that you own in the public DNS, such as a DuckDNS name.'
        : 'Give it an A or AAAA record with your public address, or correct its spelling.';
      return { cause: 'it does not resolve', fix };
    }
    const cause = `it does not resolve, which ${settings.challenge} does not need; check its spelling`;
    return !verdict && { cause, isWarning: true };
  },
  (evidence) => {
    const { name, ca, dns } = evidence;
    const { addresses = [], publicAddresses } = dns ?? {};
    const unreachable = (publicAddresses ?? addresses).filter(isPrivateAddress);
    if (!ca.isPublic || !needsAddress(evidence) || isIp(name) || unreachable.length === 0) return undefined;
    const unless = publicAddresses ? '' : 'unless the public DNS has another, ';
    return {
      cause: `its address ${unreachable.join(', ')} is private; ${unless}the CA cannot reach it`,
      fix: 'Put your public address in the record, or use dns-01, which needs none.',
      isWarning: !publicAddresses || unreachable.length < publicAddresses.length,
    };
  },
  (evidence) => {
    const { dns, verdict } = evidence;
    const isUnknownOutside = dns?.publicAddresses?.length === 0 || /NXDOMAIN|no valid A/.test(verdict?.detail ?? '');
    if (!needsAddress(evidence) || !isUnknownOutside || /SERVFAIL|timed out/.test(verdict?.detail ?? '')) return false;
    return {
      cause: `the public DNS has no usable address for it${dns?.addresses.length ? ', though the DNS here has one' : ''}`,
      fix: 'Give it an A or AAAA record with your public address at your DNS host, or use dns-01.',
    };
  },
  ({ verdict }) =>
    verdict?.topic === 'look-up' &&
    /SERVFAIL|REFUSED|timed out|networking error|No Reachable Authority/.test(verdict.detail) && {
      cause: "the domain's name servers failed or were silent when the CA asked",
      fix: `If your DNS host had an outage, a later try will pass. If not: ${NAME_SERVER_FIX}`,
    },
];

const DRY_RUN = { command: 'If your router intercepts DNS, "acme renew --dry-run" will tell.' };

export const TXT_CAUSES: Cause[] = [
  ({ txt, verdict }) =>
    txt?.sighting.status === 'visible' &&
    verdict !== undefined && {
      cause: `the name servers show the TXT record at ${txt.end} to us, but the CA did not get it`,
      fix: 'It was probably still spreading: set "dns: { settle: 2m }", or longer. If that does not help, see that the registrar lists these same name servers.',
    },
  ({ txt }) =>
    txt?.sighting.status === 'unanswered' && {
      cause: `cannot see the TXT record at ${txt.end} (${txt.sighting.reason})`,
      fix: ['A renewal lets the CA try anyway.', { command: '"acme renew --dry-run" tells whether that works.' }],
      isWarning: true,
    },
  ({ txt }) =>
    txt?.sighting.status === 'missing' &&
    txt.doubledAt !== undefined && {
      cause: `the TXT record was set at ${txt.doubledAt}, which has the zone twice`,
      fix: "Have the hook leave the zone off the record's name, or end the name with a dot.",
    },
  ({ txt }) => {
    if (txt?.sighting.status !== 'missing') return undefined;
    const { value, token } = txt.proof;
    const wrong = txt.values
      .flatMap(({ values }) => values)
      .find((found) => found !== value && (found.includes(value) || found.includes(token)));
    return (
      wrong !== undefined && {
        cause: `the TXT record at ${txt.end} holds ${wrong.includes(value) ? 'quotes or other text around the value' : 'the token, and not the value'}`,
        fix: "Have the hook publish just deploy_challenge's last argument, $4.",
      }
    );
  },
  ({ txt }) => {
    if (txt?.sighting.status !== 'missing') return undefined;
    const lacking = txt.values.filter(({ values }) => !values.includes(txt.proof.value)).map(({ server }) => server);
    if (lacking.length === 0 || lacking.length === txt.values.length) return undefined;
    return {
      cause: `the TXT record at ${txt.end} has reached some of the name servers, but not ${lacking.join(', ')}`,
      fix: 'Mend the zone transfer to that server, or take it out of the NS records. If it is only slow, raise dns.timeout.',
    };
  },
  ({ txt }) =>
    txt?.sighting.status === 'missing' &&
    txt.end !== txt.recordName && {
      cause: `cannot see the TXT record at ${txt.end}, where the CNAME of ${txt.recordName} leads`,
      fix: 'Set it there, in the right zone, or remove that CNAME.',
    },
  ({ txt, verdict }) =>
    txt?.sighting.status === 'missing' && {
      cause: `cannot see the TXT record at ${txt.end} (${txt.sighting.reason})`,
      fix: [
        'Check that it is set in the right zone, at the DNS host that the registrar lists. If that host is slow, raise dns.timeout.',
        verdict ? undefined : DRY_RUN,
      ],
    },
];
