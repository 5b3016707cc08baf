// Other people's providers and solvers. They are checked, called as methods since they may be a class's instances,
// and what they throw gets a code and their name.
import * as v from 'valibot';
import type { Ca, CaProvider } from '../acme/ca.ts';
import { DirectorySchema, UrlSchema } from '../acme/resources.ts';
import type { Solver } from '../acme/solver.ts';
import { AcmeError, abortError, type ErrorCode, invalidInput, messageOf } from '../base/errors.ts';
import { importExports } from '../base/modules.ts';
import type { DnsProvider } from '../challenges/dns/provider.ts';
import { isWholeChain } from '../pki/pem.ts';

/** What a module under `plugins` exports. */
export interface Plugin {
  caProviders?: readonly CaProvider[] | undefined;
  dnsProviders?: readonly DnsProvider[] | undefined;
}

const name = v.pipe(v.string(), v.nonEmpty());
const method = v.function();
const optionalMethod = v.optional(method);

/** @internal */
export const RootsSchema = v.array(v.pipe(v.string(), v.check(isWholeChain, 'expected PEM certificates')));

/** @internal */
export const SolverSchema = v.object({
  type: name,
  slot: optionalMethod,
  present: method,
  wait: optionalMethod,
  response: optionalMethod,
  cleanUp: method,
});

const CaSchema = v.pipe(
  v.object({
    directoryUrl: UrlSchema,
    trust: v.optional(v.strictObject({ roots: RootsSchema, pinned: v.optional(v.boolean()) })),
    amendDirectory: optionalMethod,
    solvers: v.optional(v.array(SolverSchema)),
    staging: v.optional(v.string()),
    bindingUrl: v.optional(UrlSchema),
  }),
  // Either would leave the pin without effect.
  v.check(
    ({ directoryUrl, trust }) => !trust?.pinned || (trust.roots.length > 0 && directoryUrl.startsWith('https:')),
    'pinned trust needs at least one root and an https directoryUrl',
  ),
);

const PluginSchema = v.object({
  caProviders: v.optional(v.array(v.object({ name, accepts: method, resolve: method }))),
  dnsProviders: v.optional(v.array(v.object({ name, add: method, remove: method, slot: optionalMethod }))),
});

export async function importPlugin(path: string): Promise<Plugin> {
  const plugin = guardProviders(await importExports(path), `the plug-in ${path}`);
  if (plugin.caProviders || plugin.dnsProviders) return plugin;
  throw invalidInput(`the plug-in ${path} exports neither caProviders nor dnsProviders`);
}

export function guardProviders(plugin: unknown, source: string): Plugin {
  assertPlugin(plugin, source);
  return { caProviders: plugin.caProviders?.map(guardCaProvider), dnsProviders: plugin.dnsProviders?.map(guardDns) };
}

function assertPlugin(plugin: unknown, source: string): asserts plugin is Plugin {
  checked(PluginSchema, plugin, source);
}

function guardCaProvider(provider: CaProvider): CaProvider {
  const who = `the CA provider ${provider.name}`;
  const call = <T>(step: () => T): T => {
    try {
      return step();
    } catch (cause) {
      throw blame('invalid-input', who, cause);
    }
  };
  return {
    name: provider.name,
    accepts: (uri) =>
      checked(
        v.boolean(),
        call(() => provider.accepts(new URL(uri))),
        `what ${who} returned from accepts`,
      ),
    resolve(uri): Ca {
      const ca = call(() => provider.resolve(uri));
      const { directoryUrl, trust, staging, bindingUrl } = checked(CaSchema, ca, `what ${who} returned from resolve`);
      return {
        directoryUrl,
        trust,
        staging,
        bindingUrl,
        solvers: ca.solvers?.map(guardSolver),
        amendDirectory(directory) {
          const amended = call(() => (ca.amendDirectory ? ca.amendDirectory(directory) : directory));
          return checked(DirectorySchema, amended, `what ${who} returned from amendDirectory`);
        },
      };
    },
  };
}

function guardDns(provider: DnsProvider): DnsProvider {
  const who = `the DNS provider ${provider.name}`;
  return {
    // The dns.provider setting is read in lower case.
    name: provider.name.toLowerCase(),
    add: (record, options) => solving(who, () => provider.add(record, options), options.signal),
    remove: (record) => solving(who, () => provider.remove(record)),
    slot: provider.slot?.bind(provider),
  };
}

export function guardSolver(solver: Solver): Solver {
  const who = `the ${solver.type} solver`;
  return {
    type: solver.type,
    slot: (proof, options) => solving(who, () => solver.slot?.(proof, options), options.signal),
    present: (proof, options) => solving(who, () => solver.present(proof, options), options.signal),
    wait: (proof, options) => solving(who, () => solver.wait?.(proof, options), options.signal),
    response(proof) {
      try {
        return solver.response?.(proof) ?? {};
      } catch (cause) {
        throw blame('challenge-failed', who, cause);
      }
    },
    cleanUp: (proof) => solving(who, () => solver.cleanUp(proof)),
  };
}

async function solving<T>(who: string, step: () => Promise<T> | T, signal?: AbortSignal): Promise<T> {
  try {
    return await step();
  } catch (cause) {
    throw signal?.aborted ? abortError(signal) : blame('challenge-failed', who, cause);
  }
}

function blame(code: ErrorCode, who: string, cause: unknown): AcmeError {
  return cause instanceof AcmeError ? cause : new AcmeError(code, `${who} failed: ${messageOf(cause)}`, { cause });
}

/** @internal The error leaves the value out, since it may be a key in the wrong place. */
export function checked<T>(schema: v.GenericSchema<unknown, T>, value: unknown, source: string): T {
  const result = v.safeParse(schema, value, { abortEarly: true, message: describe });
  if (result.success) return result.output;
  const [issue] = result.issues;
  throw invalidInput([source, v.getDotPath(issue), issue.message].filter(Boolean).join(': '));
}

function describe({ kind, expected, input }: v.BaseIssue<unknown>): string {
  if (expected === 'never') return 'there is no such option';
  if (input === undefined) return 'it is missing';
  return kind === 'schema' ? `expected ${expected}` : 'it is not valid';
}
