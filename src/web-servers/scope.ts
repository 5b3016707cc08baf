// What a plan has to cover. A file is written as a whole, so every certificate that has lines in it is planned too,
// and so are that certificate's other files.
import { sameNames } from '../pki/names.ts';
import { type Assignment, assign, type SiteCertificate } from './assign.ts';
import type { Purpose } from './blocks.ts';
import type { ConfigFile } from './config-files.ts';
import { isPresentedBy } from './tls-rules.ts';
import type { ServerConfig } from './web-server.ts';

interface Scope {
  /** In the order of the settings, so that the lines come out the same whichever alias was asked for. */
  assignments: Map<SiteCertificate, Assignment>;
  files: Set<ConfigFile>;
}

export function scopeOf(
  config: ServerConfig,
  certificates: readonly SiteCertificate[],
  add: readonly string[],
  remove: readonly string[],
): Scope {
  const assigned = new Map<string, [SiteCertificate, Assignment]>();
  const files = new Set<ConfigFile>();
  // The loop also visits the aliases that it adds.
  const aliases = new Set([...add, ...remove]);
  for (const alias of aliases) {
    const touched = config.files.filter((file) => aliasesIn(file).includes(alias));
    const listed = remove.includes(alias) ? undefined : certificates.find((each) => each.alias === alias);
    if (listed) {
      const certificate = asPlanned(listed, config, add.includes(alias));
      const assignment = assign(config.server, config.sites, certificate);
      const { challenge, tls, redirect } = assignment;
      assigned.set(alias, [certificate, assignment]);
      touched.push(...[...challenge, ...tls, ...redirect].map(({ site }) => site.directive.file));
      // Half of an RSA and ECDSA pair would otherwise replace the other half.
      for (const other of certificates.filter(({ names }) => sameNames(names, listed.names))) {
        if (tls.some(({ site }) => isPresentedBy(site, other))) aliases.add(other.alias);
      }
    }
    for (const file of touched) {
      files.add(file);
      for (const other of aliasesIn(file)) aliases.add(other);
    }
  }
  const inOrder = certificates.map(({ alias }) => assigned.get(alias)).filter((entry) => entry !== undefined);
  return { assignments: new Map(inOrder), files };
}

export function aliasesIn({ marks }: ConfigFile, purpose?: Purpose): string[] {
  return marks.flatMap((mark) => (purpose === undefined || mark.purpose === purpose ? mark.aliases : []));
}

/** A certificate keeps the TLS lines that it has, even once it has expired, and gets new ones only if asked for. */
function asPlanned(certificate: SiteCertificate, { files, sites }: ServerConfig, isAskedFor: boolean): SiteCertificate {
  if (files.some((file) => aliasesIn(file, 'tls').includes(certificate.alias))) {
    return { ...certificate, isIssued: true, mayUseDefaultSite: true };
  }
  const isWanted = isAskedFor || sites.some((site) => isPresentedBy(site, certificate));
  return { ...certificate, isIssued: isWanted && certificate.isIssued };
}
