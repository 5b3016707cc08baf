import type { Advice } from '../base/advice.ts';
import { AcmeError, type Problem } from '../base/errors.ts';
import { tryJson } from '../base/json.ts';
import type { Reply } from '../net/http.ts';
import { retryAfter } from '../net/retry.ts';
import { settingThatHelps } from './refusal-advice.ts';
import { ProblemSchema } from './resources.ts';

const PREFIX = 'urn:ietf:params:acme:error:';
const LONGEST_DETAIL = 1000;
/** Let's Encrypt's link for unpausing an account carries a signed list of names. */
const LONGEST_LINK = 8000;

export const HOW_TO_REGISTER: Advice = {
  command: 'Run "acme register --accept-terms", or set "accept_terms: true".',
  manager: 'Set "accept_terms: true".',
  client: 'Pass acceptTerms: true.',
};

const HINTS: Record<string, Advice> = {
  accountDoesNotExist: HOW_TO_REGISTER,
  caa: "Add this CA to the domain's CAA records, or remove them.",
  connection: 'Check that the name points at this machine and that the port is open from the internet.',
  dns: 'Check that the name exists in public DNS and that its name servers answer.',
  externalAccountRequired: "Set eab_kid and eab_hmac_key to the values from the CA's website.",
  invalidContact: 'Correct the contact setting.',
  rateLimited: { command: 'Use --dry-run while you experiment.' },
  rejectedIdentifier: 'Correct or remove that name.',
};

export function isProblem(error: unknown, ...types: string[]): boolean {
  return error instanceof AcmeError && types.some((type) => error.problem?.type === PREFIX + type);
}

export function isAcmeProblem(problem: Problem | undefined): problem is Problem {
  return problem?.type.startsWith(PREFIX) ?? false;
}

/** Some CAs send `{}` for a problem, which must not be shown as if it were a reason. */
export function saysSomething(problem: Problem | undefined): problem is Problem {
  return problem !== undefined && (Boolean(problem.detail) || problem.type !== 'about:blank');
}

/** The HTTP status of a refusal. */
export function statusOf(error: unknown): number | undefined {
  return error instanceof AcmeError ? error.reply?.status : undefined;
}

/** A gateway's limit on speed. A 429 with an ACME problem is about one account or name, and not about other requests. */
export function isThrottled(error: AcmeError): boolean {
  return statusOf(error) === 429 && !isAcmeProblem(error.problem);
}

/** An outage or a gateway's limit. A plain 500 is neither, since Let's Encrypt's can be about one request. */
export function isAboutWholeCa(error: AcmeError): boolean {
  return (statusOf(error) ?? 0) > 500 || isThrottled(error);
}

export function hintFor(problem: Problem | undefined, what = ''): Advice {
  if (!problem) return undefined;
  if (/\/unpause\?/.test(problem.detail ?? '')) return 'Mend what made validation fail, then open that link.';
  const type = isAcmeProblem(problem) ? problem.type.slice(PREFIX.length) : '';
  return settingThatHelps(type, problem.detail ?? '', what.includes('account')) ?? HINTS[type];
}

/** A problem and its subproblems (RFC 8555 §6.7.1), as one line. */
export function describeProblem({ type, detail, identifier, subproblems = [] }: Problem): string {
  const kind = type.replace(PREFIX, '');
  const text = detail ? `${shorten(detail)} (${kind})` : kind;
  return [identifier ? `${identifier.value}: ${text}` : text, ...subproblems.map(describeProblem)].join('; ');
}

/** Cuts a long detail short, but not its last link, which is what the user has to act on. */
function shorten(detail: string): string {
  if (detail.length <= LONGEST_DETAIL) return detail;
  const link = [...detail.matchAll(/https?:\/\/\S+/g)].at(-1);
  const isCut = link && link.index + link[0].length > LONGEST_DETAIL && link[0].length <= LONGEST_LINK;
  if (!isCut) return `${detail.slice(0, LONGEST_DETAIL)}...`;
  return (
    (link.index > LONGEST_DETAIL ? `${detail.slice(0, LONGEST_DETAIL)}... ` : detail.slice(0, link.index)) + link[0]
  );
}

/** The error for a reply that is not a success. `what` completes "the CA refused …". */
export function refusal(what: string, method: string, reply: Reply, now: number): AcmeError {
  const { status, body } = reply;
  const parsed = tryJson(ProblemSchema, body);
  const problem = saysSomething(parsed) ? parsed : undefined;
  const reason = problem ? describeProblem(problem) : `HTTP ${status}`;
  const headers = Object.entries(reply.headers).map(([name, value]) => `${name}: ${value}`);
  return new AcmeError('refused', `the CA ${status >= 500 ? 'failed on' : 'refused'} ${what}: ${reason}`, {
    problem,
    hint: hintFor(problem, what),
    retryAt: retryAfter(reply, now),
    reply: { method, status, body, headers: headers.join('\n') },
  });
}
