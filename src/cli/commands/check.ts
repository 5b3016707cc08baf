import type { Directory } from '../../acme/resources.ts';
import { cached } from '../../base/concurrency.ts';
import { invalidInput } from '../../base/errors.ts';
import { plural } from '../../base/time.ts';
import { located } from '../../config/text.ts';
import { integer } from '../../config/types.ts';
import { Resolver } from '../../net/resolver.ts';
import { isIp, withoutWildcard } from '../../pki/names.ts';
import { Run } from '../../renewal/run.ts';
import type { CertificateSpec, Settings } from '../../renewal/settings.ts';
import { checkCa } from '../check/ca.ts';
import { Checklist } from '../check/checklist.ts';
import { checkMachine } from '../check/machine.ts';
import { checkCaa, isPrivate, isPublicCa, isReserved } from '../check/names.ts';
import { probeDns, probeHttp } from '../check/probe.ts';
import type { Invocation } from '../invocation.ts';

export async function run(invocation: Invocation): Promise<number> {
  const port = httpPort(invocation.value('--http-port'));
  const { config: all, errors, secretFiles } = await invocation.read('renewal');
  const config = invocation.narrow(all);
  const run = new Run(config, { command: 'check' }, invocation.context);
  const { log } = run.context;
  const list = new Checklist(run.context);

  for (const error of [...errors, ...config.rejected.map((rejected) => rejected.error)]) list.fail('settings', error);
  for (const warning of config.warnings) list.warn('settings', warning);
  if (list.problems === 0)
    log.done(`ok: settings: ${config.file ?? 'no file'}, ${plural(config.certificates.length, 'certificate')}`);
  const specs = config.certificates.filter(({ settings }) => settings.enabled);
  await checkMachine(run, specs, secretFiles, list);

  const directories = new Map<Settings, Promise<Directory | undefined>>();
  const probed = new Set<string>();
  const checkAll = async (): Promise<undefined> => {
    if (specs.length === 0) await checkCa(run, config, list);
    for (const spec of specs) {
      const directory = await cached(directories, spec.settings, () => checkCa(run, spec, list));
      for (const name of spec.names) await checkName(run, spec, name, { directory, port, probed }, list);
    }
  };
  // A probe uses the same folder, port or DNS record as a renewal, so none may run meanwhile.
  if (!(await list.check('lock', () => run.locked(checkAll)))) {
    for (const target of specs.length > 0 ? specs : [config])
      await cached(directories, target.settings, () => checkCa(run, target, list));
  }

  if (list.problems === 0) log.done('everything checks out');
  else log.error(`found ${plural(list.problems, 'problem')}`);
  return errors.length > 0 ? 2 : Number(list.problems > 0);
}

interface Probing {
  directory?: Directory;
  port: number;
  /** A name and its wildcard share one probe. */
  probed: Set<string>;
}

async function checkName(
  run: Run,
  spec: CertificateSpec,
  name: string,
  probing: Probing,
  list: Checklist,
): Promise<void> {
  const { signal } = run.context;
  const { challenge, dnsResolvers } = spec.settings;
  const resolver = new Resolver(dnsResolvers);
  const domain = withoutWildcard(name);
  if (isPublicCa(spec) && isReserved(domain)) {
    return list.fail(
      name,
      invalidInput('no public CA issues for this name', 'Use a name that you own in the public DNS.'),
    );
  }
  const identities = probing.directory?.meta?.caaIdentities ?? [];
  if (!isIp(name)) await list.check(name, () => checkCaa(name, identities, resolver, signal));
  if (probing.probed.has(`${challenge} ${domain}`)) return;
  probing.probed.add(`${challenge} ${domain}`);

  let addresses = isIp(name) ? [name] : [];
  const resolves = await list.check(domain, async () => {
    if (isIp(name)) return undefined;
    addresses = await resolver.addresses(domain, ['A', 'AAAA'], signal);
    if (addresses.length > 0) return `resolves to ${addresses.join(', ')}`;
    if (challenge !== 'dns-01')
      throw invalidInput('it does not resolve', 'Give it an A or AAAA record with your public address.');
    list.warn(domain, 'it does not resolve, which dns-01 does not need; check its spelling');
    return undefined;
  });
  if (challenge === 'dns-01') await list.check(domain, () => probeDns(run, spec, domain));
  else if (isPublicCa(spec) && addresses.some(isPrivate)) {
    list.warn(
      domain,
      'that is a private address; unless the public DNS has another, the CA cannot reach it: use dns-01',
    );
  }
  if (challenge === 'http-01' && resolves)
    await list.check(domain, () => probeHttp(run, spec, domain, addresses, probing.port));
}

function httpPort(text = '80'): number {
  try {
    return integer(1, 65535).parse([text], '');
  } catch (error) {
    throw located('--http-port', error);
  }
}
