// Callers without types get the same errors as the command's users. Options are strict: a misspelt `signal` or
// `accountKey` would otherwise go unnoticed until it mattered.
import { Server } from 'node:tls';
import * as v from 'valibot';
import { AuthorizationSchema, ChallengeSchema, OrderSchema, REVOCATION_REASONS, UrlSchema } from '../acme/resources.ts';
import { checked, RootsSchema, SolverSchema } from '../config/plugins.ts';

const text = v.optional(v.string());
const signal = v.optional(v.instance(AbortSignal));
const names = v.array(v.string());
const located = v.object({ url: UrlSchema });
const ordering = { signal, profile: text, notAfter: v.optional(v.date()), replaces: text };
const page = v.strictObject({ after: text, limit: v.optional(v.pipe(v.number(), v.integer(), v.minValue(1))) });
/** `guardProviders` looks inside. */
const providers = v.optional(v.unknown());

const SCHEMAS = {
  abortable: v.strictObject({ signal }),
  ensureOptions: v.strictObject({ signal, retry: v.optional(v.boolean()) }),
  clientOptions: v.strictObject({
    ca: v.string(),
    acceptTerms: v.optional(v.boolean()),
    contact: v.optional(v.array(v.string())),
    externalAccount: v.optional(v.strictObject({ kid: v.string(), hmacKey: v.string() })),
    accountKey: text,
    accountUrl: v.optional(UrlSchema),
    caProviders: providers,
    roots: v.optional(RootsSchema),
    onLog: v.optional(v.function()),
  }),
  request: v.strictObject({
    ...ordering,
    names,
    solver: v.lazy((solver) => (typeof solver === 'string' ? v.string() : SolverSchema)),
    key: text,
    preferredChain: text,
  }),
  names,
  url: UrlSchema,
  order: v.lazy((order) => (v.is(located, order) ? OrderSchema : located)),
  authorization: v.lazy((authorization) => (v.is(located, authorization) ? AuthorizationSchema : located)),
  proof: v.object({ challenge: ChallengeSchema }),
  orderOptions: v.strictObject(ordering),
  validateOptions: v.strictObject({ signal, response: v.optional(v.object({})) }),
  finalizeOptions: v.pipe(
    v.strictObject({ signal, key: text, csr: text }),
    v.check(({ key, csr }) => (key === undefined) !== (csr === undefined), 'give either key or csr'),
  ),
  downloadOptions: v.strictObject({ signal, preferredChain: text }),
  revokeOptions: v.strictObject({ signal, key: text, reason: v.optional(v.picklist(Object.keys(REVOCATION_REASONS))) }),
  keyType: v.picklist(['prime256v1', 'secp384r1', 'secp521r1', 'rsa-2048', 'rsa-3072', 'rsa-4096']),
  path: v.union([v.pipe(v.string(), v.nonEmpty()), v.instance(URL)]),
  /** The configuration's own reader looks inside. */
  settings: v.object({}),
  managerOptions: v.strictObject({
    signal,
    caProviders: providers,
    dnsProviders: providers,
    tls: v.optional(v.object({})),
    env: v.optional(v.record(v.string(), text)),
    onDemand: v.optional(v.object({ allow: v.function() })),
  }),
  name: v.string(),
  statusOf: v.lazy((which) => (typeof which === 'string' ? v.string() : page)),
  server: v.instance(Server, 'expected an https, http2 or tls server'),
};

/** Throws `invalid-input`, naming the argument and the field. */
export function check(kind: keyof typeof SCHEMAS, value: unknown, name = 'options'): void {
  checked<unknown>(SCHEMAS[kind], value, name);
}
