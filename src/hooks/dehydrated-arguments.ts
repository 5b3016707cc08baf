import { withIpPrefix } from '../pki/names.ts';
import type { CertificateEvent, ChallengeEvent, EventName, HookEvents } from './events.ts';

const challenge = ({ domain, token, value, type }: ChallengeEvent): string[] => [
  domain,
  token,
  // dehydrated has openssl print the digest with colons, and hooks paste it into a DER: extension.
  type === 'tls-alpn-01' ? value.replace(/..(?!$)/g, '$&:') : value,
];

/** The first labels of a TXT record's name, which a hook cannot work out from its arguments for dns-account-01. */
export function eventVariables(event: HookEvents[EventName] | undefined): Record<string, string> {
  if (!event || !('recordName' in event) || !event.recordName) return {};
  return { RECORD_PREFIX: event.recordName.slice(0, -`.${event.domain}`.length) };
}

const files = (event: CertificateEvent): string[] => [
  event.keyFile,
  event.certFile,
  event.fullchainFile,
  event.chainFile,
];

/** A line for each value, children first, as `["error","type"]<tab>"…"`. */
function jsonLines(value: unknown, path: (string | number)[]): string[] {
  const children = typeof value === 'object' && value !== null ? Object.entries(value) : [];
  return [
    ...children.flatMap(([key, child]) => jsonLines(child, [...path, Array.isArray(value) ? Number(key) : key])),
    `${JSON.stringify(path)}\t${JSON.stringify(value)}`,
  ];
}

/** dehydrated hands over a failed challenge in this form, which hooks pick apart with grep. */
function flatten(reply: string): string {
  try {
    return jsonLines(JSON.parse(reply), []).join('\n');
  } catch {
    return reply;
  }
}

/** dehydrated's hook protocol: each event's name, and the arguments that follow it. */
export const PROTOCOL: { [Name in EventName]: [string, (event: HookEvents[Name]) => string[]] } = {
  startup: ['startup_hook', () => []],
  generateCsr: [
    'generate_csr',
    // A lone name is followed by a space, as under dehydrated.
    ({ domain, folder, names }) => [
      withIpPrefix(domain),
      folder,
      `${withIpPrefix(domain)} ${names.slice(1).map(withIpPrefix).join(' ')}`,
    ],
  ],
  deployChallenge: ['deploy_challenge', challenge],
  cleanChallenge: ['clean_challenge', challenge],
  invalidChallenge: ['invalid_challenge', ({ domain, reply }) => [domain, flatten(reply)]],
  syncCert: ['sync_cert', (event) => [...files(event), event.csrFile]],
  deployCert: ['deploy_cert', (event) => [withIpPrefix(event.domain), ...files(event), String(event.timestamp)]],
  unchangedCert: ['unchanged_cert', (event) => [withIpPrefix(event.domain), ...files(event)]],
  deployOcsp: ['deploy_ocsp', ({ domain, ocspFile, timestamp }) => [withIpPrefix(domain), ocspFile, String(timestamp)]],
  requestFailure: [
    'request_failure',
    ({ status, body, method, headers }) => [String(status), body, method.toLowerCase(), headers],
  ],
  exit: ['exit_hook', ({ error }) => (error === undefined ? [] : [error])],
};
