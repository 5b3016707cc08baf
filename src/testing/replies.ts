import * as v from 'valibot';
import type { Problem } from '../base/errors.ts';
import type { Reply } from './model.ts';

/** Statuses other than 400. */
const STATUSES: Record<string, number> = {
  unauthorized: 403,
  orderNotReady: 403,
  alreadyReplaced: 409,
  rateLimited: 429,
  serverInternal: 500,
};

export interface RefusalDetails {
  status?: number;
  headers?: Reply['headers'];
  subproblems?: Problem[];
  /** The ones we do accept (RFC 8555 §6.2). */
  algorithms?: string[];
}

/** Thrown to answer with a problem document (RFC 8555 §6.7). */
export class Refusal extends Error {
  readonly problem: Problem & { status: number };
  readonly #headers: Reply['headers'];

  /** `type` is a whole URN, or the last part of one of ACME's. */
  constructor(type: string, detail: string, { status, headers = {}, ...members }: RefusalDetails = {}) {
    super(detail);
    this.problem = {
      type: problemType(type),
      detail,
      status: status ?? STATUSES[type.replace(/.*:/, '')] ?? 400,
      ...members,
    };
    this.#headers = headers;
  }

  toReply(): Reply {
    const headers = { 'content-type': 'application/problem+json', ...this.#headers };
    return { status: this.problem.status, headers, body: { ...this.problem } };
  }
}

export function problemType(type: string): string {
  return type.includes(':') ? type : `urn:ietf:params:acme:error:${type}`;
}

export function json(body: Record<string, unknown>, status = 200, headers: Reply['headers'] = {}): Reply {
  return { status, headers: { 'content-type': 'application/json', ...headers }, body };
}

export function empty(status: number): Reply {
  return { status, headers: {}, body: '' };
}

export function retryAfterHeader(value: number | string | undefined): Reply['headers'] {
  return value === undefined ? {} : { 'retry-after': String(value) };
}

export function timestamp(time: number | undefined): string | undefined {
  return time === undefined ? undefined : new Date(time).toISOString().replace(/\.\d+Z$/, 'Z');
}

/** Undefined if the text is not JSON. */
export function fromJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

/** Reads part of a request, or refuses it as malformed. */
export function read<T>(schema: v.GenericSchema<unknown, T>, value: unknown, what = 'the payload'): T {
  const result = v.safeParse(schema, value);
  if (result.success) return result.output;
  const [issue] = result.issues;
  const path = v.getDotPath(issue);
  throw new Refusal('malformed', `${path ? `"${path}" in ` : ''}${what} is not valid: ${issue.message}`);
}
