// A deploy is done when the certificate is served: at each endpoint in `served_at`, and on this machine's usual ports.
import { MINUTE } from '../../../base/time.ts';
import { type Endpoint, formatEndpoint } from '../../../net/endpoint.ts';
import type { Sighting, State } from '../../../store/state.ts';
import type { ServedSettings } from '../../settings.ts';
import type { CaChoice } from '../copies/existing.ts';
import type { DeployStep } from '../step.ts';

const SERVED_WITHIN = 2 * MINUTE;

const loadConfirm = (): Promise<typeof import('../served/confirm.ts')> => import('../served/confirm.ts');

export function servedSteps(spec: CaChoice & { settings: ServedSettings }): DeployStep[] {
  const { settings } = spec;
  const { servedWithin: within = SERVED_WITHIN } = settings;
  const named = namedEndpoints(settings);
  const steps = named.map(
    (endpoint): DeployStep => ({
      kind: 'served',
      fingerprint: `served ${formatEndpoint(endpoint)}`,
      phase: 'confirm',
      owedOn: 'sight',
      review: async (input, context) => (await loadConfirm()).reviewNamed({ endpoint, within }, spec, input, context),
      run: async (input, context) => (await loadConfirm()).confirmNamed({ endpoint, within }, spec, input, context),
    }),
  );
  if (!searchesLocalPorts(settings)) return steps;
  const run: DeployStep['run'] = async (input, context) =>
    (await loadConfirm()).watchLocalPorts(named, spec, input, context);
  const needsUpkeep = ({ live }: State): boolean =>
    live?.served?.some(({ isNamed, finding }) => !isNamed && finding !== 'live') ?? false;
  return [
    ...steps,
    { kind: 'watch', fingerprint: 'watch', phase: 'confirm', owedOn: 'renewal', run, upkeep: run, needsUpkeep },
  ];
}

export function namedEndpoints({ servedAt }: ServedSettings): Endpoint[] {
  return servedAt === 'none' ? [] : (servedAt ?? []);
}

/** The variable is for `acme demo` and for tests, which must leave this machine's services alone. */
export function searchesLocalPorts({ servedAt }: ServedSettings): boolean {
  return servedAt !== 'none' && !process.env.REHYDRATED_NO_PORT_SEARCH;
}

/** What was last seen, at the endpoints that today's settings have us look at. */
export function sightingsOf(settings: ServedSettings, { live }: State): Sighting[] {
  const named = namedEndpoints(settings).map(formatEndpoint);
  const isCurrent = ({ endpoint, isNamed }: Sighting): boolean =>
    isNamed ? named.includes(endpoint) : searchesLocalPorts(settings);
  return live?.served?.filter(isCurrent) ?? [];
}
