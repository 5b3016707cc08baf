import { invalidInput } from '../../base/errors.ts';
import { isDnsChallenge } from '../../challenges/settings.ts';
import { isPlaceholder, parseLine } from '../../config/domains/domains-txt.ts';
import { isIp, isWildcard } from '../../pki/names.ts';

/** Keys of config.yaml, with a dot where they are nested. */
export type Written = Record<string, string | string[]>;

/** What a first set-up needs, from flags or from questions. */
export interface Answers {
  /** The lines of domains.txt. */
  domains: string;
  /** Present for a DuckDNS set-up; empty if it is in its file already, or the user has yet to supply it. */
  token?: string;
  settings: Written;
  /** The sections of config.yaml, by alias. */
  certificates?: Record<string, { served_at: readonly (number | string)[] }>;
}

const TOKEN = /[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}/i;

export function duckDnsAnswers(line: string, settings: Written, where: string): Answers {
  const { challenge = 'dns-01' } = settings;
  if (isDnsChallenge(String(challenge)))
    return { domains: checkedLines(line, String(challenge), where), settings, token: '' };
  throw invalidInput(`DuckDNS is set up with dns-01, not ${challenge}`, 'Leave --challenge out, or use only --domain.');
}

/** Where nothing else answers the challenge, our own listener does. */
export function plainAnswers(line: string, settings: Written, where: string): Answers {
  const { challenge = 'http-01', wellknown, listen, hook, alpn_dir: alpnDir } = settings;
  const domains = checkedLines(line, String(challenge), where);
  if (listen || hook || isDnsChallenge(String(challenge))) return { domains, settings };
  if (challenge === 'tls-alpn-01') return { domains, settings: alpnDir ? settings : { ...settings, listen: ':443' } };
  return { domains, settings: wellknown ? settings : { ...settings, listen: ':80' } };
}

export function needsDnsProvider({ token, settings }: Answers): boolean {
  return isDnsChallenge(String(settings.challenge)) && token === undefined && !settings.hook;
}

/** ";" begins another certificate. */
function checkedLines(text: string, challenge: string, where: string): string {
  refuseToken(text);
  const lines = text.split(/[;\n]/).flatMap((line) => line.trim().replace(/\s+/g, ' ') || []);
  // This comes first, since no alias would help.
  if (!isDnsChallenge(challenge) && text.split(/[\s,;]+/).some(isWildcard)) {
    throw invalidInput('a wildcard needs dns-01', 'Leave it out, or run this with --duckdns or --challenge dns-01.');
  }
  // The advice for domains.txt is "> alias", which a shell would take for a redirection.
  if (lines.some((line) => isWildcard(line) && !line.includes('>'))) {
    throw invalidInput(`${where}: a wildcard cannot name a folder`, 'Put a plain name first, or give --alias.');
  }
  const listed = (lines.length > 0 ? lines : ['']).map((line) => parseLine(line, where));
  for (const { alias, names, error } of listed) {
    if (error) throw error;
    if (alias.includes('#')) throw invalidInput(`${where}: in domains.txt, an alias cannot have a #`);
    if (listed.filter((other) => other.alias === alias).length > 1) {
      throw invalidInput(
        `${where}: two certificates have the alias "${alias}"`,
        'Give one of them another: "> alias".',
      );
    }
    if (isDnsChallenge(challenge) && names.some(isIp)) {
      throw invalidInput('an IP address cannot be validated by dns-01', 'Leave it out, or use http-01.');
    }
  }
  return lines.join('\n');
}

/** `home` or `home.duckdns.org`, as that name and its wildcard. */
export function duckDnsLine(subdomain: string): string {
  refuseToken(subdomain);
  const label = subdomain
    .trim()
    .toLowerCase()
    .replace(/\.duckdns\.org\.?$/, '');
  if (/^[a-z0-9][a-z0-9-]*$/.test(label) && !isPlaceholder(label)) return `${label}.duckdns.org *.${label}.duckdns.org`;
  throw invalidInput(`"${subdomain}" is not your DuckDNS subdomain`, 'Give just your word in front of .duckdns.org.');
}

/** In a certificate, the token would be published for good. The error leaves it out. */
function refuseToken(names: string): void {
  const isToken = (word: string): boolean => word.replace(TOKEN, '').replace(/^\.duckdns\.org\.?$/i, '') === '';
  if (!names.split(/[\s,;]+/).some((word) => word !== '' && isToken(word)) && !/[?&]token=/.test(names)) return;
  throw invalidInput(
    'that looks like your DuckDNS token, not your subdomain',
    'Give your word in front of .duckdns.org; the token is asked for next, or read from DUCKDNS_TOKEN.',
  );
}

/** Empty if the user has yet to supply it. People paste the whole update URL from DuckDNS's instructions, too. */
export function duckDnsToken(text: string, where: string): string {
  const token = /[?&]token=([^&\s]+)/.exec(text)?.[1] ?? text.trim();
  if (token.replace(TOKEN, '') === '') return token;
  throw invalidInput(
    `${where} is not a DuckDNS token`,
    'Copy it from the top of duckdns.org: 36 characters, like 00000000-1111-2222-3333-444444444444.',
  );
}
