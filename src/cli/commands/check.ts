import type { CaProvider } from '../../acme/ca.ts';
import type { Directory } from '../../acme/resources.ts';
import { cached } from '../../base/concurrency.ts';
import { plural } from '../../base/time.ts';
import { located } from '../../base/user-file.ts';
import { integer } from '../../config/types.ts';
import { checkAlerts } from '../../diagnosis/alerts.ts';
import { checkCa, checkRules } from '../../diagnosis/ca.ts';
import { Checklist } from '../../diagnosis/checklist.ts';
import { checkMachine } from '../../diagnosis/machine.ts';
import { checkName } from '../../diagnosis/names.ts';
import { type Candidate, probe } from '../../diagnosis/probe.ts';
import { withoutWildcard } from '../../pki/names.ts';
import { httpForAlerts } from '../../renewal/report/tell-owner.ts';
import { Services } from '../../renewal/services.ts';
import type { CertificateSpec, Configuration, Settings } from '../../renewal/settings.ts';
import type { Invocation } from '../invocation.ts';

export async function run(invocation: Invocation): Promise<number> {
  const port = httpPort(invocation.value('--http-port'));
  const { config: all, errors, secretFiles, unfit } = await invocation.read('renewal');
  const config = invocation.narrow(all);
  const chosen = unfit.filter((spec) => config.rejected.some(({ alias }) => alias === spec.alias));
  const specs = [...config.certificates, ...chosen].filter(({ settings }) => settings.enabled);
  const services = new Services(config, { command: 'check' }, invocation.context);
  const list = new Checklist(services.context);

  await checkSettings(config, errors, list);
  await checkMachine(config, specs, secretFiles, list);
  if (specs.length === 0) await checkCa(services, config, list, config.caProviders);
  const candidates = await checkCasAndNames(services, specs, config.caProviders, list);
  // A probe uses the same folder, port or DNS record as a renewal, so none may run meanwhile.
  await list.check('probes', () =>
    services.store.lock(services.context, async () => {
      for (const candidate of candidates) await probe(services, config, candidate, port, list);
      return undefined;
    }),
  );
  if (invocation.has('--notify'))
    await checkAlerts(config.settings, () => httpForAlerts(config.settings, services), list, services.context);
  await services.close();

  list.summarize();
  return errors.length > 0 ? 2 : Number(list.problems > 0);
}

async function checkSettings(config: Configuration, errors: Error[], list: Checklist): Promise<void> {
  const { file = 'no file', certificates, rejected, warnings, settings } = config;
  for (const error of [...errors, ...rejected.map(({ error }) => error)]) list.fail('settings', error);
  for (const warning of warnings) list.warn('settings', warning);
  if (list.problems > 0) return;
  if (certificates.length === 0) list.warn('settings', `${settings.domainsTxt} lists no certificate`);
  await list.check('settings', () => `${file}, ${plural(certificates.length, 'certificate')}`);
}

/** Returns what is left to probe. A name and its wildcard share a probe, unless their settings differ. */
async function checkCasAndNames(
  services: Services,
  specs: CertificateSpec[],
  providers: readonly CaProvider[],
  list: Checklist,
): Promise<Candidate[]> {
  const directories = new Map<Settings, Promise<Directory | undefined>>();
  const candidates = new Map<Settings, Map<string, Candidate>>();
  for (const spec of specs) {
    checkRules(spec, list);
    const directory = await cached(directories, spec.settings, () => checkCa(services, spec, list, providers));
    for (const name of spec.names) {
      const addresses = await checkName(
        name,
        spec,
        directory?.meta?.caaIdentities ?? [],
        list,
        services.context.signal,
      );
      const domain = withoutWildcard(name);
      if (addresses) cached(candidates, spec.settings, () => new Map()).set(domain, { spec, domain, addresses });
    }
  }
  return [...candidates.values()].flatMap((byDomain) => [...byDomain.values()]);
}

function httpPort(text = '80'): number {
  try {
    return integer(1, 65535).parse([text], '');
  } catch (error) {
    throw located('--http-port', error);
  }
}
