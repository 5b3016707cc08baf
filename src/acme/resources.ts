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

/** Some CAs write null where the RFC leaves a field out. */
function optional<T>(
  schema: v.GenericSchema<unknown, T>,
): v.OptionalSchema<v.GenericSchema<unknown, T | undefined>, undefined> {
  return v.optional(
    v.pipe(
      v.nullable(schema),
      v.transform((value) => value ?? undefined),
    ),
  );
}

export const UrlSchema = v.pipe(v.string(), v.regex(/^https?:\/\/[!-~]+$/), v.url());
const IdentifierSchema = v.object({ type: v.string(), value: v.string() });

const problemFields = {
  type: v.optional(v.string(), 'about:blank'),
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
  revokeCert: v.optional(UrlSchema),
  keyChange: v.optional(UrlSchema),
  renewalInfo: v.optional(UrlSchema),
  meta: optional(
    v.looseObject({
      termsOfService: v.optional(v.string()),
      caaIdentities: optional(v.array(v.string())),
      externalAccountRequired: v.optional(v.boolean()),
      profiles: optional(v.record(v.string(), v.unknown())),
    }),
  ),
});

export const AccountSchema: v.GenericSchema<unknown, Omit<Account, 'url'>> = v.looseObject({
  status: v.string(),
  contact: optional(v.array(v.string())),
});

export const OrderSchema: v.GenericSchema<unknown, Omit<Order, 'url'>> = v.object({
  status: v.picklist(['pending', 'ready', 'processing', 'valid', 'invalid']),
  identifiers: v.nullish(v.array(IdentifierSchema), []),
  authorizations: v.nullish(v.pipe(v.array(UrlSchema), v.maxLength(1000)), []),
  finalize: UrlSchema,
  certificate: optional(UrlSchema),
  error: optional(ProblemSchema),
});

export const ChallengeSchema: v.GenericSchema<unknown, Challenge> = v.looseObject({
  type: v.string(),
  url: UrlSchema,
  status: v.optional(v.string(), 'pending'),
  token: v.optional(v.string()),
  error: optional(ProblemSchema),
});

export const AuthorizationSchema: v.GenericSchema<unknown, Omit<Authorization, 'url'>> = v.object({
  status: v.picklist(['pending', 'processing', 'valid', 'invalid', 'deactivated', 'expired', 'revoked']),
  identifier: IdentifierSchema,
  wildcard: v.optional(v.boolean()),
  // A challenge of a new kind may look like anything, and must not spoil the ones we know.
  challenges: v.pipe(
    v.nullish(v.array(v.unknown()), []),
    v.transform((entries) =>
      entries.flatMap((entry) => (v.is(ChallengeSchema, entry) ? v.parse(ChallengeSchema, entry) : [])),
    ),
  ),
});
