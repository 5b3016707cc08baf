// The objects of RFC 8555 §7.1. The interfaces are public; the schemas check that a CA's reply fits them.
import * as v from 'valibot';
import type { Problem } from '../base/errors.ts';

export interface Directory {
  newNonce: string;
  newAccount: string;
  newOrder: string;
  revokeCert?: string;
  keyChange?: string;
  renewalInfo?: string;
  meta?: {
    termsOfService?: string;
    caaIdentities?: string[];
    externalAccountRequired?: boolean;
    profiles?: Record<string, unknown>;
  };
}

export interface Account {
  url: string;
  status: string;
  contact?: string[];
}

export interface Order {
  url: string;
  status: 'pending' | 'ready' | 'processing' | 'valid' | 'invalid';
  identifiers: { type: string; value: string }[];
  authorizations: string[];
  /** Empty if the CA left it out, as some do once the order is finished. */
  finalize: string;
  certificate?: string;
  error?: Problem;
}

export interface Authorization {
  url: string;
  status: 'pending' | 'processing' | 'valid' | 'invalid' | 'deactivated' | 'expired' | 'revoked';
  identifier: { type: string; value: string };
  wildcard?: boolean;
  challenges: Challenge[];
}

export interface Challenge {
  type: string;
  url: string;
  status: string;
  token?: string;
  error?: Problem;
  /** Challenge types bring fields of their own. */
  [field: string]: unknown;
}

/** RFC 5280 §5.3.1. CAs accept only some of them from a subscriber. */
export const REVOCATION_REASONS = {
  unspecified: 0,
  keyCompromise: 1,
  cACompromise: 2,
  affiliationChanged: 3,
  superseded: 4,
  cessationOfOperation: 5,
  certificateHold: 6,
  privilegeWithdrawn: 9,
} as const;

export type RevocationReason = keyof typeof REVOCATION_REASONS;

/** A field that we can do without. CAs write null, "" or something odd where the RFC leaves one out. */
export function optional<T>(
  schema: v.GenericSchema<unknown, T>,
): v.OptionalSchema<v.GenericSchema<unknown, T | undefined>, undefined> {
  return v.optional(v.fallback(v.optional(schema), undefined));
}

export const UrlSchema = v.pipe(v.string(), v.regex(/^https?:\/\/[!-~]+$/), v.url());
const IdentifierSchema = v.object({ type: v.fallback(v.string(), 'dns'), value: v.string() });

const problemFields = {
  type: v.fallback(v.string(), 'about:blank'),
  detail: optional(v.string()),
  identifier: optional(IdentifierSchema),
};

export const ProblemSchema: v.GenericSchema<unknown, Problem> = v.object({
  ...problemFields,
  subproblems: optional(v.array(v.object(problemFields))),
});

export const DirectorySchema: v.GenericSchema<unknown, Directory> = v.looseObject({
  newNonce: UrlSchema,
  newAccount: UrlSchema,
  newOrder: UrlSchema,
  revokeCert: optional(UrlSchema),
  keyChange: optional(UrlSchema),
  renewalInfo: optional(UrlSchema),
  meta: optional(
    v.looseObject({
      termsOfService: optional(v.string()),
      caaIdentities: optional(v.array(v.string())),
      externalAccountRequired: optional(v.boolean()),
      profiles: optional(v.record(v.string(), v.unknown())),
    }),
  ),
});

export const AccountSchema: v.GenericSchema<unknown, Omit<Account, 'url'>> = v.looseObject({
  status: v.fallback(v.string(), 'valid'),
  contact: optional(v.array(v.string())),
});

/** Some CAs give a dead order one of an authorization's statuses. */
const DeadSchema = v.pipe(
  v.picklist(['expired', 'deactivated', 'revoked']),
  v.transform(() => 'invalid' as const),
);

export const OrderSchema: v.GenericSchema<unknown, Omit<Order, 'url'>> = v.object({
  status: v.union([v.picklist(['pending', 'ready', 'processing', 'valid', 'invalid']), DeadSchema]),
  identifiers: v.fallback(v.array(IdentifierSchema), []),
  authorizations: v.nullish(v.pipe(v.array(UrlSchema), v.maxLength(1000)), []),
  finalize: v.fallback(UrlSchema, ''),
  certificate: optional(UrlSchema),
  error: optional(ProblemSchema),
});

/** All that we need of the reply when we answer a challenge. */
export const ProgressSchema = v.object({ status: v.fallback(v.string(), 'pending'), error: optional(ProblemSchema) });

export const ChallengeSchema: v.GenericSchema<unknown, Challenge> = v.looseObject({
  ...ProgressSchema.entries,
  type: v.string(),
  url: UrlSchema,
  token: optional(v.string()),
});

export const AuthorizationSchema: v.GenericSchema<unknown, Omit<Authorization, 'url'>> = v.object({
  status: v.picklist(['pending', 'processing', 'valid', 'invalid', 'deactivated', 'expired', 'revoked']),
  // Only one that we have to prove needs it, and an empty name is none that we ordered.
  identifier: v.fallback(IdentifierSchema, { type: 'dns', value: '' }),
  wildcard: optional(v.boolean()),
  // A challenge of a new kind may look like anything, and must not spoil the ones we know.
  challenges: v.pipe(
    v.fallback(v.array(optional(ChallengeSchema)), []),
    v.transform((entries) => entries.filter((entry) => entry !== undefined)),
  ),
});
