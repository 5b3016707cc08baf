// Builds, from the settings, the parts that DNS challenges are solved with.
import { Resolver } from '../../net/resolver.ts';
import type { Notes } from '../../store/store.ts';
import type { OpenChallenges } from '../open-challenges.ts';
import type { ChallengeSettings } from '../settings.ts';
import type { ProviderTools } from './definition.ts';
import { NameServers } from './name-servers.ts';
import { Placements } from './placement.ts';
import type { DnsProvider } from './provider.ts';
import { builtInProvider, optionsOf } from './provider-settings.ts';
import { Records } from './records.ts';

/** What DNS challenges are solved with. Certificates with the same settings share these, and so their look-ups. */
export interface DnsTools {
  servers: NameServers;
  placements: Placements;
  /** Without a provider, a hook sets the records. */
  records?: Records;
}

export async function createDnsTools(
  settings: ChallengeSettings,
  { plugged, notes, open }: { plugged: readonly DnsProvider[]; notes: Notes; open: OpenChallenges },
  forProvider: Omit<ProviderTools, 'resolver'>,
): Promise<DnsTools> {
  const resolver = new Resolver(settings.dnsResolvers);
  const servers = new NameServers(resolver, settings.dnsNameservers);
  const builtIn = builtInProvider(settings.dnsProvider ?? '');
  const provider =
    plugged.find(({ name }) => name === settings.dnsProvider) ??
    (await builtIn?.create(optionsOf(builtIn, settings), { ...forProvider, resolver }));
  const records = provider && new Records(provider, open, { servers, resolver, notes });
  return { servers, placements: new Placements(servers, provider), records };
}
