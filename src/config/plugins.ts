import * as v from 'valibot';
import type { CaProvider } from '../acme/ca.ts';
import { invalidInput } from '../base/errors.ts';
import { importExports } from '../base/modules.ts';
import type { DnsProvider } from '../challenges/dns/provider.ts';

/** What a module under `plugins` exports. */
export interface Plugin {
  caProviders?: CaProvider[];
  dnsProviders?: DnsProvider[];
}

/** Checks the shape but keeps the object itself, which may be a class's instance. */
function providers<T>(...methods: string[]): v.GenericSchema<unknown, T[] | undefined> {
  const shape = v.object({ name: v.string(), ...Object.fromEntries(methods.map((method) => [method, v.function()])) });
  const message = `each provider needs a name and the functions ${methods.join(' and ')}`;
  return v.optional(
    v.array(
      v.custom<T>((value) => v.is(shape, value), message),
      'it must be a list of providers',
    ),
  );
}

export async function importPlugin(path: string): Promise<Plugin> {
  const schema = v.object({
    caProviders: providers<CaProvider>('accepts', 'resolve'),
    dnsProviders: providers<DnsProvider>('add', 'remove'),
  });
  const result = v.safeParse(schema, await importExports(path));
  if (!result.success)
    throw invalidInput(`the plug-in ${path}: ${v.getDotPath(result.issues[0])}: ${result.issues[0].message}`);
  if (result.output.caProviders || result.output.dnsProviders) return result.output;
  throw invalidInput(`the plug-in ${path} exports neither caProviders nor dnsProviders`);
}
