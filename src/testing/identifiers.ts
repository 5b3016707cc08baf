import * as v from 'valibot';
import type { Problem } from '../base/errors.ts';
import { isIp, normalizeName } from '../pki/names.ts';
import { problemType, Refusal } from './replies.ts';

const MOST_NAMES = 100;

export const Identifier = v.object({ type: v.string(), value: v.string() });
type Identifier = v.InferOutput<typeof Identifier>;

export function identifierFor(name: string): Identifier {
  return { type: isIp(name) ? 'ip' : 'dns', value: name };
}

/** The names of a new order. Each bad identifier gets a subproblem (RFC 8555 §6.7.1). */
export function namesOf(identifiers: readonly Identifier[]): string[] {
  if (identifiers.length === 0 || identifiers.length > MOST_NAMES) {
    throw new Refusal('malformed', `an order takes from 1 to ${MOST_NAMES} identifiers`);
  }
  const subproblems = identifiers.flatMap((identifier) => problemWith(identifier) ?? []);
  if (subproblems[0]) throw new Refusal(subproblems[0].type, 'some identifiers were refused', { subproblems });
  return [...new Set(identifiers.map(({ value }) => value.toLowerCase()))];
}

function problemWith(identifier: Identifier): Problem | undefined {
  const { type, value } = identifier;
  if (type !== 'dns' && type !== 'ip') {
    return { type: problemType('unsupportedIdentifier'), detail: `the type "${type}" is not supported`, identifier };
  }
  // Our client lets an underscore through for private CAs, but Pebble and the public ones refuse it.
  if (isCanonical(value.toLowerCase()) && !value.includes('_') && identifierFor(value).type === type) return undefined;
  return {
    type: problemType('rejectedIdentifier'),
    detail: `"${value}" is not a valid ${type} identifier`,
    identifier,
  };
}

/** Punycode (RFC 8555 §7.1.4) and the short form of an IPv6 address (RFC 8738 §3) are the client's job. */
function isCanonical(name: string): boolean {
  try {
    return normalizeName(name) === name;
  } catch {
    return false;
  }
}
