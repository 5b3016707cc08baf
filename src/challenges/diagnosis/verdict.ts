// Reads a CA's words about a failed validation. The phrases are Let's Encrypt's and Pebble's; others only match less.
import { isIP } from 'node:net';
import type { Proof } from '../../acme/solver.ts';
import { attempt, type Problem } from '../../base/errors.ts';
import { urlHost } from '../../pki/names.ts';
import { CHALLENGE_PATH } from '../http.ts';
import type { Outcome, Verdict } from './evidence.ts';

const STATUS = /(?:Invalid response from \S+|returned|with status) (\d{3})\b/;

const OUTCOMES: [RegExp, Outcome][] = [
  [/missing '\/' in redirect/i, 'redirect-without-slash'],
  [/Invalid port in redirect/i, 'redirect-to-port'],
  [/Invalid host in redirect/i, 'redirect-to-private'],
  [/Redirect loop|Too many redirects|stopped after \d+ redirects/i, 'redirect-loop'],
  [/disallowed redirect|Invalid protocol scheme/i, 'redirect-unusable'],
  [/only speaks HTTP|HTTP response to HTTPS client/i, 'not-tls'],
  [/negotiate ALPN|no application protocol/i, 'no-alpn'],
  [/remote error: tls/i, 'tls-failed'],
  [/connection refused|ECONNREFUSED/i, 'refused'],
  [/time(d )?out|unreachable|no route to host|deadline exceeded/i, 'no-answer'],
  [/connection reset|HTTP\/2 over HTTP|: EOF/i, 'not-http'],
  [STATUS, 'wrong-status'],
  [/key authorization|Invalid response from/i, 'wrong-content'],
];

type Subject = Pick<Proof, 'type' | 'domain' | 'token'>;

const LOOK_UP = /DNS problem|could not resolve|while resolving|retrieving TXT/i;

export function readVerdict({ type, detail = '' }: Problem, proof: Subject): Verdict {
  if (type.endsWith(':caa')) return { topic: 'caa', detail };
  const url = attempt(() => new URL(/https?:\/\/[^\s"]*[^\s":]/.exec(detail)?.[0] ?? ''));
  const isLookUp = type.endsWith(':dns') || LOOK_UP.test(detail);
  const isAfterRedirect = proof.type === 'http-01' && url !== undefined && url.hostname !== urlHost(proof.domain);
  if (isLookUp && !isAfterRedirect) return { topic: 'look-up', detail };

  const outcome = isLookUp ? 'unresolved' : OUTCOMES.find(([pattern]) => pattern.test(detail))?.[1];
  const port = portIn(detail, proof.domain) ?? (outcome && usualPort(proof.type));
  if (!outcome || !port) return { topic: 'proof', detail, port };
  const [, first = '', dialled = ''] = /^(\S+): |dial tcp \[?([\da-f.:]+?)\]?:\d+: /.exec(detail) ?? [];
  const address = [first, isAfterRedirect ? '' : dialled].find((text) => isIP(text)) ?? proof.domain;
  const status = Number(STATUS.exec(detail)?.[1]) || undefined;
  const start = new URL(`http://${urlHost(proof.domain)}:${port}${CHALLENGE_PATH}${proof.token}`).href;
  const urls = proof.type === 'http-01' ? [...new Set([start, url?.href ?? start])] : [];
  return { topic: 'proof', detail, port, visit: { address, port, outcome, status, urls } };
}

export const usualPort = (challenge: string): number => (challenge === 'http-01' ? 80 : 443);

/** RFC 8555 fixes the port, but a test CA can be given another, which its words then show. */
function portIn(detail: string, domain: string): number | undefined {
  if (/redirect/i.test(detail)) return undefined;
  const host = urlHost(domain).replace(/\W/g, '\\$&');
  return (
    Number(new RegExp(`(?:http://${host}|connect to \\S+|ECONNREFUSED \\S+):(\\d+)`).exec(detail)?.[1]) || undefined
  );
}
