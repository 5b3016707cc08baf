// What can be wrong with a name in the DNS: its addresses and its CAA records.
import { BlockList } from 'node:net';
import { PRESETS } from '../acme/presets.ts';
import { codeOf, invalidInput, messageOf } from '../base/errors.ts';
import { NameServers } from '../challenges/dns/name-servers.ts';
import { isDnsChallenge } from '../challenges/settings.ts';
import { RcodeError } from '../net/dns.ts';
import { selfAndParents } from '../net/dns-name.ts';
import { Resolver } from '../net/resolver.ts';
import { isIp, isWildcard, withoutWildcard } from '../pki/names.ts';
import type { Target } from '../renewal/settings.ts';
import type { Checklist } from './checklist.ts';

const LOOK_UP_FIX = "Try again; if it stays, look at the zone's name servers, or set dns.resolvers.";

const PRIVATE_RANGES = [
  '10.0.0.0/8',
  '100.64.0.0/10',
  '127.0.0.0/8',
  '169.254.0.0/16',
  '172.16.0.0/12',
  '192.168.0.0/16',
  '::1/128',
  'fc00::/7',
  'fe80::/10',
];

/**
 * Returns the name's addresses, or undefined if the CA would never issue for it.
 * `identities` are what the CA is called in CAA records.
 */
export async function checkName(
  name: string,
  target: Target,
  identities: string[],
  list: Checklist,
  signal?: AbortSignal,
): Promise<string[] | undefined> {
  const domain = withoutWildcard(name);
  const isDns = isDnsChallenge(target.settings.challenge);
  if (isPublicCa(target) && isReserved(domain)) {
    list.fail(name, invalidInput('no public CA issues for this name', 'Use a name that you own in the public DNS.'));
    return undefined;
  }
  let addresses = isIp(name) ? [name] : [];
  if (!isIp(name)) {
    const resolver = new Resolver(target.settings.dnsResolvers);
    const resolve = async (): Promise<string | undefined> => {
      try {
        addresses = await resolver.addresses(domain, ['A', 'AAAA'], signal);
      } catch (error) {
        if (!isDns || codeOf(error) === 'aborted') throw error;
        list.warn(domain, `its address, which a DNS challenge does not need, cannot be looked up: ${messageOf(error)}`);
        return undefined;
      }
      if (addresses.length > 0) return `resolves to ${addresses.join(', ')}`;
      if (!isDns) throw invalidInput('it does not resolve', 'Give it an A or AAAA record with your public address.');
      list.warn(domain, `it does not resolve, which ${target.settings.challenge} does not need; check its spelling`);
      return undefined;
    };
    await list.check(domain, resolve, LOOK_UP_FIX);
    await list.check(
      name,
      () => checkCaa(name, identities, new NameServers(resolver, target.settings.dnsNameservers), list, signal),
      LOOK_UP_FIX,
    );
  }
  if (!isDns && isPublicCa(target) && addresses.some(isPrivate)) {
    list.warn(domain, 'its address is private; unless the public DNS has another, the CA cannot reach it: use dns-01');
  }
  return addresses;
}

function isPublicCa({ ca }: Target): boolean {
  return PRESETS.some(({ directoryUrl, uri }) => uri && directoryUrl === ca.directoryUrl);
}

function isReserved(name: string): boolean {
  return (
    !isIp(name) &&
    /(^|\.)(example\.(com|net|org)|example|test|invalid|localhost|local|lan|internal|home\.arpa)$|^[^.]+$/.test(name)
  );
}

function isPrivate(address: string): boolean {
  const family = (text: string): 'ipv4' | 'ipv6' => (text.includes(':') ? 'ipv6' : 'ipv4');
  const ranges = new BlockList();
  for (const [start = '', bits] of PRIVATE_RANGES.map((range) => range.split('/'))) {
    ranges.addSubnet(start, Number(bits), family(start));
  }
  return ranges.check(address, family(address));
}

/** The nearest CAA records up the tree decide which CAs may issue (RFC 8659 §3, §4). */
async function checkCaa(
  name: string,
  identities: string[],
  servers: NameServers,
  list: Checklist,
  signal?: AbortSignal,
): Promise<string | undefined> {
  for (const owner of selfAndParents(withoutWildcard(name))) {
    const answers = await servers.lookUp(owner, 'CAA', signal).catch((error: unknown) => {
      if (codeOf(error) !== 'unreachable') throw error;
      // The fault may be on our side of the network, where it does not trouble the CA.
      const cause =
        error instanceof RcodeError ? 'The CA refuses the name if it gets the same' : 'Port 53 may be blocked';
      list.warn(name, `CAA at ${owner} cannot be looked up: ${messageOf(error)}. ${cause}.`);
    });
    if (!answers) return undefined;
    const records = answers.flatMap((answer) => (answer.type === 'CAA' ? answer.data : []));
    if (records.length === 0) continue;
    const issuers = (wanted: string): string[] =>
      records
        .filter(({ tag }) => tag.toLowerCase() === wanted)
        .map(({ value }) => value.replace(/;.*/s, '').trim().toLowerCase());
    const tag = isWildcard(name) && issuers('issuewild').length > 0 ? 'issuewild' : 'issue';
    const allowed = issuers(tag);
    if (allowed.length === 0 || allowed.some((issuer) => identities.includes(issuer))) {
      return `CAA at ${owner} allows this CA`;
    }
    const listed = allowed.filter(Boolean).join(', ');
    if (listed && identities.length === 0) {
      list.warn(name, `CAA at ${owner} allows only ${listed}. Make sure that is this CA, which has not told us.`);
      return undefined;
    }
    throw invalidInput(
      `CAA at ${owner} allows ${listed ? `only ${listed}` : 'no CA'}`,
      `Add the record: ${owner} CAA 0 ${tag} "${identities[0] ?? "the CA's name"}"`,
    );
  }
  return 'no CAA record restricts it';
}
