// Whatever the name, connections go to loopback only: the name travels in Host, in SNI or in the question.
import { createHash } from 'node:crypto';
import { Resolver } from 'node:dns/promises';
import { once } from 'node:events';
import { get, type IncomingMessage } from 'node:http';
import { connect } from 'node:tls';
import { codeOf, messageOf } from '../base/errors.ts';
import { SECOND } from '../base/time.ts';
import * as der from '../pki/der.ts';
import { isIp, reverseName, urlHost } from '../pki/names.ts';
import { altNamesIn, extension, findExtension } from '../pki/x509.ts';
import type { Challenge } from './model.ts';
import type { TestCaOptions } from './options.ts';
import { Refusal } from './replies.ts';

const LOOPBACK = '127.0.0.1';
const TIMEOUT = 10 * SECOND;
const MOST_HOPS = 10;
const LONGEST_BODY = 1024;
const ALPN_PROTOCOL = 'acme-tls/1';
const ACME_IDENTIFIER = '1.3.6.1.5.5.7.1.31';
const SUBJECT_ALT_NAME = '2.5.29.17';

interface Proof {
  type: Challenge['type'];
  name: string;
  token: string;
  keyAuthorization: string;
  accountUrl: string;
  signal: AbortSignal;
}

const CHECKS = { 'http-01': checkHttp, 'dns-01': checkDns, 'dns-account-01': checkDns, 'tls-alpn-01': checkTlsAlpn };

/** Throws the refusal that goes into the challenge. */
export async function validate(proof: Proof, options: TestCaOptions): Promise<void> {
  const { type } = proof;
  try {
    await CHECKS[type](proof, options);
  } catch (error) {
    if (error instanceof Refusal) throw error;
    const transport = codeOf(error)?.startsWith('ERR_SSL') ? 'tls' : 'connection';
    throw new Refusal(type.startsWith('dns-') ? 'dns' : transport, `${type} for ${proof.name}: ${messageOf(error)}`);
  }
}

const digestOf = (text: string): Buffer => createHash('sha256').update(text).digest();

/** RFC 8555 §8.3 */
async function checkHttp({ name, token, keyAuthorization, signal }: Proof, { httpPort }: TestCaOptions): Promise<void> {
  if (!httpPort) throw new Error('the test CA was given no httpPort');
  const path = `/.well-known/acme-challenge/${token}`;
  let url = `http://${urlHost(name)}${path}`;
  for (let hop = 0; hop < MOST_HOPS; hop++) {
    const { protocol, host, pathname, search } = new URL(url);
    if (protocol !== 'http:') throw new Error(`redirected to ${url}, and the test CA follows only plain HTTP`);
    const response = await new Promise<IncomingMessage>((resolve, reject) => {
      const target = { host: LOOPBACK, port: httpPort, path: pathname + search, headers: { host } };
      const request = get({ ...target, agent: false, signal, timeout: TIMEOUT }, resolve);
      request.on('error', reject).on('timeout', () => request.destroy(new Error('timed out')));
    });
    let body = '';
    for await (const chunk of response) {
      body += chunk;
      if (body.length > LONGEST_BODY) break;
    }
    const { statusCode = 0, headers } = response;
    if (statusCode >= 300 && statusCode < 400 && headers.location) {
      url = new URL(headers.location, url).href;
      continue;
    }
    // The port is part of the answer, since a client's diagnosis cannot know it otherwise.
    const shown = hop === 0 ? `http://${urlHost(name)}:${httpPort}${path}` : url;
    if (statusCode !== 200) throw new Refusal('unauthorized', `${shown} answered with status ${statusCode}`);
    if (body.trimEnd() === keyAuthorization) return;
    throw new Refusal(
      'incorrectResponse',
      `${shown} holds ${JSON.stringify(body.slice(0, 100))}, not the key authorization`,
    );
  }
  throw new Error('too many redirects');
}

/** RFC 8555 §8.4, and draft-ietf-acme-dns-account-label */
async function checkDns(
  { type, name, keyAuthorization, accountUrl, signal }: Proof,
  options: TestCaOptions,
): Promise<void> {
  const record = `${type === 'dns-01' ? '' : `_${accountLabel(accountUrl)}.`}_acme-challenge.${name}`;
  const values = await (options.lookupTxt ? options.lookupTxt(record) : queryTxt(record, options.dnsServer, signal));
  if (values.length === 0) throw new Refusal('unauthorized', `there is no TXT record at ${record}`);
  if (!values.includes(digestOf(keyAuthorization).toString('base64url'))) {
    throw new Refusal('incorrectResponse', `no TXT value at ${record} is the right one: ${values.join(' ')}`);
  }
}

/** Sixteen base32 digits of the URL's digest. Written apart from the client's, so that each checks the other. */
function accountLabel(url: string): string {
  const bits = [...digestOf(url).subarray(0, 10)].map((byte) => byte.toString(2).padStart(8, '0')).join('');
  return bits.replace(/.{5}/g, (five) => 'abcdefghijklmnopqrstuvwxyz234567'.charAt(Number.parseInt(five, 2)));
}

async function queryTxt(record: string, server: string | undefined, signal: AbortSignal): Promise<string[]> {
  if (!server) throw new Error('the test CA was given neither dnsServer nor lookupTxt');
  // A new resolver each time, so that nothing is cached.
  const resolver = new Resolver({ timeout: 2 * SECOND, tries: 2 });
  resolver.setServers([server]);
  const cancel = (): void => resolver.cancel();
  const noneIfAbsent = (error: unknown): never[] => {
    if (codeOf(error) === 'ENODATA' || codeOf(error) === 'ENOTFOUND') return [];
    throw error;
  };
  signal.addEventListener('abort', cancel);
  try {
    // An authoritative server answers with the alias alone, and leaves following it to us.
    let name: string | undefined = record;
    for (let hop = 0; name && hop < MOST_HOPS; hop++) {
      const values = await resolver.resolveTxt(name).catch(noneIfAbsent);
      if (values.length > 0) return values.map((parts) => parts.join(''));
      const aliases: string[] = await resolver.resolveCname(name).catch(noneIfAbsent);
      name = aliases[0];
    }
    return [];
  } finally {
    signal.removeEventListener('abort', cancel);
  }
}

/** RFC 8737 §3 */
async function checkTlsAlpn({ name, keyAuthorization, signal }: Proof, { tlsPort }: TestCaOptions): Promise<void> {
  if (!tlsPort) throw new Error('the test CA was given no tlsPort');
  const socket = connect({
    host: LOOPBACK,
    port: tlsPort,
    // RFC 8738 §6
    servername: isIp(name) ? reverseName(name) : name,
    ALPNProtocols: [ALPN_PROTOCOL],
    // The certificate is self-signed by design; its contents are the proof.
    rejectUnauthorized: false,
  });
  try {
    await once(
      socket.setTimeout(TIMEOUT, () => socket.destroy(new Error('timed out'))),
      'secureConnect',
      { signal },
    );
    if (socket.alpnProtocol !== ALPN_PROTOCOL) throw new Refusal('tls', `${name} did not agree on ${ALPN_PROTOCOL}`);
    checkAlpnCertificate(socket.getPeerCertificate().raw, name, keyAuthorization);
  } finally {
    socket.destroy();
  }
}

function checkAlpnCertificate(certificate: Buffer, name: string, keyAuthorization: string): void {
  const [extensions] = der.children(der.findTagged(der.child(der.decode(certificate), 0), 3));
  if (der.children(findExtension(extensions, SUBJECT_ALT_NAME)).length !== 1 || altNamesIn(extensions)[0] !== name) {
    throw new Refusal('incorrectResponse', `the certificate must name ${name} and nothing else`);
  }
  const expected = der.encode(extension(ACME_IDENTIFIER, der.octets(digestOf(keyAuthorization)), true));
  if (!der.children(extensions).some((entry) => der.encode(entry).equals(expected))) {
    throw new Refusal('incorrectResponse', 'the certificate lacks a critical acmeIdentifier with the right digest');
  }
}
