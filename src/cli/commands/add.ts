import { orderRefusals } from '../../acme/policy.ts';
import { invalidInput } from '../../base/errors.ts';
import type { Listed } from '../../config/domains/domains-txt.ts';
import { appendLine } from '../../config/domains/edit.ts';
import { allOf } from '../../config/load.ts';
import { SETTING_NAMES, TABLE } from '../../config/table.ts';
import { keyType } from '../../pki/key-type.ts';
import { coversNames, isWildcard, sameNames, withIpPrefix } from '../../pki/names.ts';
import type { CertificateSpec, Configuration } from '../../renewal/settings.ts';
import { openStore } from '../../store/open.ts';
import type { Invocation } from '../invocation.ts';
import { checkEditable } from '../listing.ts';

export async function run(invocation: Invocation): Promise<number> {
  const flags = { ...invocation.parsed.settings, alias: undefined };
  const givenAlias = invocation.value('--alias');
  const loaded = await invocation.read('renewal', {
    flags,
    addedLine: lineFor(invocation.parsed.arguments, givenAlias),
  });
  const config = invocation.accept(loaded);
  const { settings } = config;
  const { log } = invocation.context;
  checkEditable(settings, settings.domainsTxt);

  const others = loaded.listed.slice(0, -1);
  const [added] = loaded.listed.slice(-1);
  if (!added || added.error) throw added?.error;
  const { alias, names } = added;
  const holder = others.find((other) => (!givenAlias || other.alias === alias) && coversNames(other.names, names));
  if (holder) {
    const why = `the certificate "${holder.alias}" (${holder.where}) has ${names.join(' ')} already`;
    log.done(`nothing was added: ${why}${givenAlias ? '' : '. For a second one, give it an --alias'}`);
    return 0;
  }
  const spec = checkedSpec(added, others, config);
  if (!invocation.has('--force')) refuseTwin(spec, config.certificates);

  const archived = await openStore(settings, config).archive.restore(spec, invocation.context);
  const words = names.map(withIpPrefix);
  await appendLine(settings.domainsTxt, [...words, ...(alias === words[0] ? [] : ['>', alias])].join(' '));
  log.done(`added "${alias}" to ${settings.domainsTxt}, for ${names.join(' ')}`);

  for (const name of SETTING_NAMES.filter((name) => flags[name] && !TABLE[name].global)) {
    log.warn(`a flag is not saved. If the config lacks ${TABLE[name].key}, set it there for "${alias}".`);
  }
  const bare = givenAlias ? undefined : names.slice(1).find((name) => /^(?!localhost$)[\w-]+$/.test(name));
  if (bare)
    log.warn(`"${bare}" is one of its names. If you meant its folder, remove it, and add it with --alias ${bare}.`);
  const cover = others.find((other) => names.every((name) => isCovered(name, other.names)));
  if (cover) log.info(`"${cover.alias}" covers these names too; if that will do, run "acme remove ${alias}"`);
  log.info(
    archived
      ? `brought its certificate back from ${archived}; "acme renew --only ${alias} --force" would get a new one`
      : `"acme renew" gets the certificate, and "acme check --only ${alias}" tries the names first`,
  );
  return 0;
}

function lineFor(names: readonly string[], alias: string | undefined): string {
  if (names.join('').includes('>')) throw invalidInput('">" is not a name', 'Give the alias with --alias.');
  if (alias === undefined && isWildcard(names[0] ?? '')) {
    throw invalidInput(
      'a wildcard cannot name a folder',
      'It needs the dns-01 challenge, and a plain name first or --alias.',
    );
  }
  if (alias !== undefined && /[\s#>,]/.test(alias)) {
    throw invalidInput('--alias: in domains.txt, an alias cannot have a space, a comma, # or >');
  }
  return [...names, ...(alias === undefined ? [] : ['>', alias])].join(' ');
}

/** Throws whatever would keep the next run from getting it. */
function checkedSpec({ alias }: Listed, others: Listed[], { certificates, rejected }: Configuration): CertificateSpec {
  const rival = others.find((other) => other.alias === alias);
  if (rival) {
    throw invalidInput(
      `the alias "${alias}" is taken by ${rival.where}`,
      "To change that certificate's names, edit it there. For another certificate, give --alias.",
    );
  }
  const spec = certificates.find((certificate) => certificate.alias === alias);
  if (!spec) throw rejected.at(-1)?.error;
  const refusals = orderRefusals(spec.ca, { ...spec.settings, names: spec.names });
  if (refusals.length > 0) throw allOf(refusals);
  return spec;
}

/** Two certificates for the same names count against one limit, and make sense only with two kinds of key or CA. */
function refuseTwin(spec: CertificateSpec, all: readonly CertificateSpec[]): void {
  const kind = ({ ca, settings }: CertificateSpec): string =>
    `${ca.directoryUrl} ${keyType(settings.keyAlgo, settings.keySize)}`;
  const twin = all.find((other) => other !== spec && sameNames(other.names, spec.names) && kind(other) === kind(spec));
  if (!twin) return;
  throw invalidInput(
    `the certificate "${twin.alias}" has these very names`,
    'Use its files, or copy them with "install". If you do want a second one, add --force.',
  );
}

function isCovered(name: string, names: readonly string[]): boolean {
  return names.includes(name) || names.includes(name.replace(/^[^.]+/, '*'));
}
