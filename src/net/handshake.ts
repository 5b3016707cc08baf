// One TLS handshake, to see which certificate a server presents. No application data is sent.
import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { connect as connectTls, type DetailedPeerCertificate, type TLSSocket } from 'node:tls';
import { AcmeError, codeOf, messageOf } from '../base/errors.ts';
import { within } from '../base/signal.ts';
import { SECOND } from '../base/time.ts';
import type { Endpoint, StartTls } from './endpoint.ts';

const TIMEOUT = 5 * SECOND;
/** Postfix's postscreen holds its greeting back for six seconds. */
const SMTP_TIMEOUT = 10 * SECOND;
const LONGEST_REPLY = 16_384;
/** The codes of TLS alerts. Not all say so: nginx's ssl_reject_handshake gives ERR_SSL_TLSV1_UNRECOGNIZED_NAME. */
const ALERT = /ALERT|^ERR_SSL_TLSV1_/;

const SIGNATURE_SCHEMES = {
  rsa: 'RSA-PSS+SHA256:RSA-PSS+SHA384:RSA-PSS+SHA512:RSA+SHA256:RSA+SHA384:RSA+SHA512',
  ec: 'ECDSA+SHA256:ECDSA+SHA384:ECDSA+SHA512',
};

export interface Hello {
  /** For SNI. */
  servername?: string;
  /** As in `CertificateFacts`. A server with both an RSA and an ECDSA certificate then presents the one of this kind. */
  keyType?: string;
  /** How many issuers ought to come with the leaf. */
  issuers?: number;
}

/** What we send, what ends the server's reply, and what the reply must be. */
type Exchange = [send: string | Buffer, end: RegExp, expected: RegExp];

/** The last line of a reply has no hyphen after its code. */
const SMTP_END = /(^|\n)(?!\d{3}-)[^\n]*\n/;

/** RFC 3207 §4, RFC 9051 §6.2.1, RFC 2595 §4, and PostgreSQL's SSLRequest. */
const PREAMBLES: Record<StartTls, Exchange[]> = {
  smtp: [
    ['', SMTP_END, /^220/],
    ['EHLO localhost\r\n', SMTP_END, /^250/],
    ['STARTTLS\r\n', SMTP_END, /^220/],
  ],
  imap: [
    ['', /\n/, /^\* OK/i],
    ['a STARTTLS\r\n', /(^|\n)(?!\* )[^\n]*\n/, /^a OK/im],
  ],
  pop3: [
    ['', /\n/, /^\+OK/],
    ['STLS\r\n', /\n/, /^\+OK/],
  ],
  postgres: [[Buffer.from('0000000804d2162f', 'hex'), /./s, /^S$/]],
};

/**
 * The leaf that is served, and then those of its issuers that came with it. Nothing is verified. Throws `timeout` if the
 * server hangs, `malformed` if it speaks something else, and `unreachable` if there is no connection.
 */
export async function servedChain(endpoint: Endpoint, hello: Hello, signal?: AbortSignal): Promise<X509Certificate[]> {
  try {
    return await handshake(endpoint, hello, signal);
  } catch (error) {
    // A server with no certificate of that kind refuses the handshake. What it has may be our earlier one.
    if (!hello.keyType || !isRefusal(error)) throw error;
    return handshake(endpoint, { ...hello, keyType: undefined }, signal);
  }
}

/** Whether the server turned this hello down, and may take another: nginx sends an alert, and a proxy may hang up. */
export function isRefusal(error: unknown): boolean {
  const code = (error instanceof AcmeError && codeOf(error.cause)) || '';
  return code === 'ECONNRESET' || ALERT.test(code);
}

async function handshake(
  { host, port, startTls }: Endpoint,
  { servername, keyType, issuers = 0 }: Hello,
  signal: AbortSignal | undefined,
): Promise<X509Certificate[]> {
  const timeout = startTls === 'smtp' ? SMTP_TIMEOUT : TIMEOUT;
  const late = (): AcmeError => new AcmeError('timeout', `no handshake within ${timeout / SECOND} seconds`);
  // An error also ends whichever wait is under way, which reports it.
  const ignore = (): void => {};
  const plain = connect({ host: host || 'localhost', port }).on('error', ignore);
  try {
    return await within(timeout, late, signal, async () => {
      await once(plain, 'connect');
      if (startTls) for (const step of PREAMBLES[startTls]) await exchange(plain, step, startTls);
      const secure = connectTls({
        socket: plain,
        servername,
        sigalgs: keyType && SIGNATURE_SCHEMES[keyType.startsWith('rsa') ? 'rsa' : 'ec'],
        // With any roots, Node would add issuers that the server never sent.
        ca: [],
        rejectUnauthorized: false,
        // Nothing is confided to the server, so an old appliance's weak TLS does no harm.
        minVersion: 'TLSv1',
        ciphers: 'DEFAULT:@SECLEVEL=0',
      }).on('error', ignore);
      await once(secure, 'secureConnect');
      const linked = chainOf(secure.getPeerCertificate(true));
      const chain = linked.length > issuers ? linked : chainAsSent(secure);
      // Servers log a connection that ends without a close_notify as an error.
      await new Promise<void>((resolve) => secure.once('close', resolve).end(resolve));
      return chain;
    });
  } catch (error) {
    throw explained(error);
  } finally {
    plain.destroy();
  }
}

function exchange(socket: Socket, [send, end, expected]: Exchange, protocol: StartTls): Promise<void> {
  return new Promise((resolve, reject) => {
    let reply = '';
    const finish = (): void => {
      socket.off('data', read).off('close', finish);
      const said = reply ? `it said ${JSON.stringify(reply.trim().slice(0, 60))}` : 'it hung up';
      if (expected.test(reply) && end.test(reply)) resolve();
      else reject(new AcmeError('malformed', `it does not start TLS as ${protocol} does: ${said}`));
    };
    const read = (data: Buffer): void => {
      reply += data.toString('latin1');
      if (end.test(reply) || reply.length > LONGEST_REPLY) finish();
    };
    socket.on('data', read).on('close', finish).write(send);
  });
}

function chainOf(leaf: DetailedPeerCertificate): X509Certificate[] {
  const chain = new Set<DetailedPeerCertificate>();
  // A self-signed certificate is its own issuer.
  for (let next = leaf; next?.raw && !chain.has(next); next = next.issuerCertificate) chain.add(next);
  if (chain.size === 0) throw new AcmeError('malformed', 'it presents no certificate');
  return [...chain].map(({ raw }) => new X509Certificate(raw));
}

/**
 * `getPeerCertificate` loses issuers that come out of order, which clients accept. This way has them all, but Node 20
 * leaks a few kilobytes for each, so it is only for a chain that seems short.
 */
function chainAsSent(socket: TLSSocket): X509Certificate[] {
  const chain: X509Certificate[] = [];
  for (let next = socket.getPeerX509Certificate(); next; next = next.issuerCertificate) chain.push(next);
  return chain;
}

function explained(cause: unknown): AcmeError {
  if (cause instanceof AcmeError) return cause;
  const code = codeOf(cause) ?? messageOf(cause);
  if (code === 'ECONNREFUSED') return new AcmeError('unreachable', 'nothing listens there', { cause });
  if (code === 'ECONNRESET') return new AcmeError('unreachable', 'it hung up during the handshake', { cause });
  if (ALERT.test(code)) return new AcmeError('malformed', `it refused the handshake (${code})`, { cause });
  if (code.startsWith('ERR_SSL')) return new AcmeError('malformed', 'it speaks something other than TLS', { cause });
  return new AcmeError('unreachable', `no connection (${code})`, { cause });
}
