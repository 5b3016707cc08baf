// Where a certificate is served. Apart from handshake.ts, so that reading the settings loads no TLS code.
import { type Address, formatAddress, parseAddress } from './address.ts';

/** Protocols that begin in plain text. */
export type StartTls = 'smtp' | 'imap' | 'pop3' | 'postgres';

/** An empty host is this machine. */
export interface Endpoint extends Address {
  startTls?: StartTls;
}

const SCHEMES = new Map<string, { port?: number; startTls?: StartTls }>([
  ['smtp', { port: 25, startTls: 'smtp' }],
  ['imap', { port: 143, startTls: 'imap' }],
  ['pop3', { port: 110, startTls: 'pop3' }],
  ['postgres', { port: 5432, startTls: 'postgres' }],
  ['postgresql', { port: 5432, startTls: 'postgres' }],
  ['https', { port: 443 }],
  ['smtps', { port: 465 }],
  ['imaps', { port: 993 }],
  ['pop3s', { port: 995 }],
  ['tls', {}],
]);

/** What a port speaks if no scheme says otherwise. */
export function usualStartTls(port: number): StartTls | undefined {
  return port === 587 ? 'smtp' : [...SCHEMES.values()].find((scheme) => scheme.port === port)?.startTls;
}

/** `443`, `nas.lan`, `nas.lan:5001` or `smtp://localhost:587`. */
export function parseEndpoint(text: string): Endpoint | undefined {
  const [, name, rest = ''] = /^(?:(\w+):\/\/)?([^/]+)\/?$/.exec(text.toLowerCase()) ?? [];
  const scheme = SCHEMES.get(name ?? 'https');
  const address = rest && scheme && parseAddress(rest, scheme.port);
  return address ? { ...address, startTls: name ? scheme.startTls : usualStartTls(address.port) } : undefined;
}

/** The shortest text that `parseEndpoint` reads back. */
export function formatEndpoint({ host, port, startTls }: Endpoint): string {
  if (startTls === usualStartTls(port) && !host) return String(port);
  const scheme = startTls ?? (usualStartTls(port) && 'tls');
  return `${scheme ? `${scheme}://` : ''}${formatAddress({ host, port })}`;
}

/** For a sentence. */
export function describeEndpoint(endpoint: Endpoint): string {
  return endpoint.host ? formatEndpoint(endpoint) : `port ${endpoint.port} of this machine`;
}
