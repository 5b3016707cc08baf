import { invalidInput } from '../../base/errors.ts';
import { parseLine } from '../../config/domains.ts';
import { isPlaceholder } from '../../config/text.ts';

/** What a first set-up needs, from flags or from questions. */
export interface Answers {
  /** A line of domains.txt. */
  domains: string;
  /** Present for a DuckDNS set-up; empty if the user has yet to supply it. */
  token?: string;
  /** Keys of config.yaml. */
  settings: Record<string, string | string[]>;
}

export function checkDomains(line: string, where: string): string[] {
  const { names, error } = parseLine(line, where);
  if (error) throw error;
  return names;
}

/** `home` or `home.duckdns.org`, as that name and its wildcard. */
export function duckDnsLine(subdomain: string): string {
  const label = subdomain
    .trim()
    .toLowerCase()
    .replace(/\.duckdns\.org\.?$/, '');
  if (/^[a-z0-9][a-z0-9-]*$/.test(label) && !isPlaceholder(label)) return `${label}.duckdns.org *.${label}.duckdns.org`;
  throw invalidInput(`"${subdomain}" is not your DuckDNS subdomain`, 'Give just your word in front of .duckdns.org.');
}
