// "acme check": tries everything that a renewal needs, without an order.
import type { CaProvider } from '../acme/ca.ts';
import { recordNameFor } from '../acme/proof.ts';
import type { Directory } from '../acme/resources.ts';
import { cached } from '../base/concurrency.ts';
import type { Context } from '../base/context.ts';
import { plural } from '../base/time.ts';
import { findCause } from '../challenges/diagnosis/causes.ts';
import { isPublicCa } from '../challenges/diagnosis/diagnose.ts';
import type { Evidence } from '../challenges/diagnosis/evidence.ts';
import { LookUps } from '../challenges/diagnosis/look-up.ts';
import type { Loaded } from '../config/load.ts';
import { Resolver } from '../net/resolver.ts';
import { isIp, withoutWildcard } from '../pki/names.ts';
import { accountNameOf } from '../renewal/issue/account.ts';
import type { Services } from '../renewal/services.ts';
import type { CertificateSpec, Configuration, Settings } from '../renewal/settings.ts';
import { checkCa, checkRules } from './ca.ts';
import type { Checklist } from './checklist.ts';
import { checkDeploy } from './deploy.ts';
import { checkPermissions } from './permissions.ts';
import { type Candidate, probe } from './probe.ts';
import { checkPrograms } from './programs.ts';

/** `httpPort` is the one that the CA fetches http-01 files from. */
export async function checkSetup(loaded: Loaded, services: Services, list: Checklist, httpPort = 80): Promise<void> {
  const { config, errors, secretFiles, incomplete } = loaded;
  const chosen = incomplete.filter((spec) => config.rejected.some(({ alias }) => alias === spec.alias));
  const specs = [...config.certificates, ...chosen].filter(({ settings }) => settings.enabled);
  await checkSettings(config, errors, list);
  await checkPermissions(config, specs, secretFiles, list);
  warnOfSecretsInEnvironment(config.secrets, list);
  await checkPrograms(config, specs, list);
  await checkDeploy(specs, config.env, list, services.context);
  if (specs.length === 0) await checkCa(services, config, list, config.caProviders);
  const candidates = await checkCasAndNames(services, specs, config.caProviders, list);
  // A probe uses the same folder, port or DNS record as a renewal, so none may run meanwhile.
  await list.check('probes', () =>
    services.store.lock(services.context, async () => {
      for (const candidate of candidates) await probe(services, config, candidate, httpPort, list);
      return undefined;
    }),
  );
}

function warnOfSecretsInEnvironment(secrets: readonly string[], list: Checklist): void {
  const advice = "Put it in a file, named by the setting's _file key.";
  for (const [name, value = ''] of Object.entries(process.env)) {
    // A user's name may well be the password of their database, too.
    if (!secrets.includes(value.trim()) || ['USER', 'LOGNAME'].includes(name)) continue;
    list.warn('settings', `cron and systemd will not see your shell's ${name}. ${advice}`);
  }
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
  const accounts = new Map<Settings, Promise<string | undefined>>();
  const candidates = new Map<Settings, Map<string, Candidate>>();
  for (const spec of specs) {
    checkRules(spec, list);
    const directory = await cached(directories, spec.settings, () => checkCa(services, spec, list, providers));
    const { settings } = spec;
    const { directoryUrl } = spec.ca;
    // A store or an account that cannot be read has already been reported.
    const accountUrl = await cached(accounts, settings, () =>
      services.store.withAccount(accountNameOf(spec), services.context, async ({ url }) => url).catch(() => undefined),
    );
    const ca = {
      directoryUrl,
      isPublic: isPublicCa(directoryUrl),
      identities: directory?.meta?.caaIdentities ?? [],
      accountUrl,
    };
    for (const name of spec.names) {
      const evidence = await checkName({ name, settings, ca }, list, services.context);
      const domain = withoutWildcard(name);
      if (evidence.dns) cached(candidates, settings, () => new Map()).set(domain, { spec, domain, evidence });
    }
  }
  return [...candidates.values()].flatMap((byDomain) => [...byDomain.values()]);
}

/** Adds what the DNS says to the evidence, unless the CA would never issue for the name. */
async function checkName(known: Evidence, list: Checklist, { clock, signal }: Context): Promise<Evidence> {
  const { name, settings, ca } = known;
  const domain = withoutWildcard(name);
  if (!(await list.report(name, findCause(known, 'name')))) return known;
  const lookUps = new LookUps(new Resolver(settings.dnsResolvers), settings.dnsNameservers, signal);
  const recordName = recordNameFor(settings.challenge, domain, ca.accountUrl ?? '');
  const [dns, caa] = await Promise.all([lookUps.name(domain, ca, clock.now(), recordName), lookUps.caa(domain)]);
  const evidence = { ...known, dns, caa };
  if (isIp(name)) return evidence;
  const resolves = await list.report(domain, findCause(evidence, 'name'), `resolves to ${dns.addresses.join(', ')}`);
  // Whatever has broken the look-up of the name has broken this one too.
  if (!resolves && caa.failure) return evidence;
  const allowed = caa.owner ? `CAA at ${caa.owner} allows this CA` : 'no CAA record restricts it';
  await list.report(name, findCause(evidence, 'caa'), allowed);
  return evidence;
}
