// What can be wrong with a name in the DNS: its addresses and its CAA records.
import { BlockList } from 'node:net';
import { PRESETS } from '../../acme/presets.ts';
import { invalidInput } from '../../base/errors.ts';
import { type Resolver, selfAndParents } from '../../net/resolver.ts';
import { isIp, isWildcard, withoutWildcard } from '../../pki/names.ts';
import type { Target } from '../../renewal/settings.ts';

const PRIVATE_RANGES = [
  '10.0.0.0/8',
  '100.64.0.0/10',
  '127.0.0.0/8',
  '169.254.0.0/16',
  '172.16.0.0/12',
  '192.168.0.0/16',
  'fc00::/7',
  'fe80::/10',
];

export function isPublicCa({ ca }: Target): boolean {
  return PRESETS.some(({ directoryUrl, uri }) => uri && directoryUrl === ca.directoryUrl);
}

export function isReserved(name: string): boolean {
  return (
    !isIp(name) &&
    /(^|\.)(example\.(com|net|org)|example|test|invalid|localhost|local|lan|internal|home\.arpa)$|^[^.]+$/.test(name)
  );
}

export function isPrivate(address: string): boolean {
  const family = (text: string): 'ipv4' | 'ipv6' => (text.includes(':') ? 'ipv6' : 'ipv4');
  const ranges = new BlockList();
  for (const [start = '', bits] of PRIVATE_RANGES.map((range) => range.split('/')))
    ranges.addSubnet(start, Number(bits), family(start));
  return ranges.check(address, family(address));
}

/** The nearest CAA records up the tree decide which CAs may issue (RFC 8659 §3, §4). */
export async function checkCaa(
  name: string,
  identities: string[],
  resolver: Resolver,
  signal?: AbortSignal,
): Promise<string> {
  for (const owner of selfAndParents(withoutWildcard(name))) {
    const { answers = [] } = await resolver.ask(owner, 'CAA', signal);
    const records = answers.flatMap((answer) => (answer.type === 'CAA' ? answer.data : []));
    if (records.length === 0) continue;
    const issuers = (wanted: string): string[] =>
      records
        .filter(({ tag }) => tag.toLowerCase() === wanted)
        .map(({ value }) => value.replace(/;.*/s, '').trim().toLowerCase());
    const tag = isWildcard(name) && issuers('issuewild').length > 0 ? 'issuewild' : 'issue';
    const allowed = issuers(tag);
    if (allowed.length === 0 || allowed.some((issuer) => identities.includes(issuer)))
      return `CAA at ${owner} allows this CA`;
    const listed = allowed.filter(Boolean).join(', ');
    if (listed && identities.length === 0)
      return `CAA at ${owner} allows ${listed}; this CA does not say what it is called there`;
    throw invalidInput(
      `CAA at ${owner} allows ${listed ? `only ${listed}` : 'no CA'}`,
      `Add the record: ${owner} CAA 0 ${tag} "${identities[0] ?? "the CA's name"}"`,
    );
  }
  return 'no CAA record restricts it';
}
