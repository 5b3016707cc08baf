import { BlockList, isIPv6 } from 'node:net';
import { networkInterfaces } from 'node:os';

/** What the internet does not route. 100.64/10 is carrier-grade NAT, and Tailscale. */
const PRIVATE = `0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 172.16.0.0/12 192.0.0.0/24
  192.168.0.0/16 198.18.0.0/15 224.0.0.0/3 ::/127 fc00::/7 fe80::/9`;

export const isPrivateAddress = (address: string): boolean => isInRanges(address, PRIVATE);

export const isLoopback = (host: string): boolean => host === 'localhost' || isInRanges(host, '127.0.0.0/8 ::1/128');

/** The addresses of this machine's interfaces. Some containers may not list them. */
export function ownAddresses(): string[] {
  try {
    return Object.values(networkInterfaces()).flatMap((entries = []) => entries.map(({ address }) => address));
  } catch {
    return [];
  }
}

function isInRanges(address: string, ranges: string): boolean {
  const family = (text: string): 'ipv4' | 'ipv6' => (isIPv6(text) ? 'ipv6' : 'ipv4');
  const list = new BlockList();
  for (const [start = '', bits] of ranges.split(/\s+/).map((range) => range.split('/'))) {
    list.addSubnet(start, Number(bits), family(start));
  }
  return list.check(address, family(address));
}
