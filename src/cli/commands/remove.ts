import { invalidInput } from '../../base/errors.ts';
import { aliasMeantBy, checkNestedAlias, type Listed } from '../../config/domains/domains-txt.ts';
import { removeAlias } from '../../config/domains/edit.ts';
import { copiesOf } from '../../renewal/deploy/copies/install.ts';
import type { Services } from '../../renewal/services.ts';
import type { CertificateSpec, Configuration } from '../../renewal/settings.ts';
import { listedAliases } from '../../renewal/settings.ts';
import { openReader } from '../../store/open.ts';
import type { Invocation } from '../invocation.ts';
import { checkEditable } from '../listing.ts';
import { catchUp, liveFileOf, type Reason, reasonNamed, revokeFile } from '../revocation.ts';

export async function run(invocation: Invocation): Promise<number> {
  const word = checkNestedAlias(invocation.parsed.argument ?? '');
  const reason = reasonNamed(invocation.value('--reason'));
  if (reason && !invocation.has('--revoke')) throw invalidInput('--reason goes with --revoke');
  const loaded = await invocation.read('accounts');
  const config = invocation.accept(loaded);
  const { settings } = config;
  const alias = aliasMeantBy(word, [...listedAliases(config), ...openReader(settings.certsDir).aliases()]);
  const files = filesListing(alias, loaded.listed);
  for (const file of files) checkEditable(settings, file);
  await catchUp(alias, config, invocation.context);
  if (files.size === 0 && !openReader(settings.certsDir).aliases().includes(alias))
    throw unknownAlias(alias, loaded.listed);

  return invocation.work(config, 'remove', async (services) => {
    const { log, clock } = services.context;
    if (invocation.has('--revoke')) await revokeLive(alias, reason, config, services);
    for (const file of files) {
      await removeAlias(file, alias, loaded.isShell);
      log.done(`removed "${alias}" from ${file}`);
    }
    const archive = await services.store.remove(alias, clock.now());
    if (archive)
      log.done(`moved its files to ${archive}. Take them out of your servers' settings before they restart.`);
    const spec = config.certificates.find((certificate) => certificate.alias === alias);
    for (const place of spec ? placesOfCopies(spec) : []) log.info(`left the copy ${place}, which will not be renewed`);
    const section = loaded.sections.get(alias);
    if (section) log.info(`delete its settings too, or each run will warn of them: ${section()}`);
  });
}

function placesOfCopies(spec: CertificateSpec): string[] {
  const hosts = new Set(spec.settings.install.map(({ host }) => host));
  return [...hosts].flatMap((host) => copiesOf(spec, host).map(({ to }) => (host ? `${host}:${to}` : to)));
}

/** There are none for a folder whose line was deleted by hand. */
function filesListing(alias: string, listed: readonly Listed[]): Set<string> {
  const own = listed.filter((certificate) => certificate.alias === alias);
  const elsewhere = own.find(({ source }) => !source);
  if (!elsewhere) return new Set(own.flatMap(({ source }) => source?.file ?? []));
  throw invalidInput(
    `"${alias}" is not in domains.txt, but in ${elsewhere.where}`,
    `Delete it there. "acme remove ${alias}" then archives its files.`,
  );
}

function unknownAlias(word: string, listed: readonly Listed[]): Error {
  const holder = listed.find(({ names }) => names.includes(word));
  const aliases = listed.slice(0, 20).map(({ alias }) => alias);
  return invalidInput(
    `no certificate has the alias "${word}"`,
    holder
      ? `It is a name of "${holder.alias}". Remove that, or take the one name out of ${holder.where}.`
      : `There are: ${aliases.join(', ') || 'none'}.`,
  );
}

async function revokeLive(alias: string, reason: Reason, config: Configuration, services: Services): Promise<void> {
  const { log, clock } = services.context;
  const { certsDir } = config.settings;
  const { live } = (await openReader(certsDir).peek(alias)).files;
  if (live === 'missing' || (live !== 'unreadable' && (live.facts.selfSigned || live.facts.notAfter < clock.now()))) {
    log.info(`"${alias}" has no valid certificate to revoke`);
  } else await revokeFile(liveFileOf(alias, certsDir), reason, config, services);
}
