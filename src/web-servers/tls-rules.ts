// Which certificates a site gets, and when giving it one would take something away from a visitor.
import { readFileSync } from 'node:fs';
import { attempt } from '../base/errors.ts';
import { factsOf, readCertificate } from '../pki/certificate.ts';
import type { SiteCertificate, Use } from './assign.ts';
import { placeOf } from './config-files.ts';
import {
  certifiableNames,
  covers,
  defaultEndpoints,
  isAnyAddress,
  isCatchAll,
  isLoopback,
  namedEndpoints,
} from './names.ts';
import { Declined, type Site, type WebServer } from './web-server.ts';

export function isPresentedBy(site: Site, { paths }: SiteCertificate): boolean {
  return site.certificateFiles.some((file) => paths.includes(file));
}

/** One for each kind of key: the one that has most of the site's names, and else the one that is in use. */
export function chooseCertificates(site: Site, uses: readonly Use[]): SiteCertificate[] {
  const hosts = [...new Set(uses.map(({ host }) => host))];
  const isMarked = ({ alias }: SiteCertificate): boolean =>
    site.directive.file.marks.some(({ purpose, aliases }) => purpose === 'tls' && aliases.includes(alias));
  const score = (certificate: SiteCertificate): number =>
    2 * hosts.filter((host) => covers(certificate.names, host)).length +
    Number(isPresentedBy(site, certificate) || isMarked(certificate));
  const candidates = [...new Set(uses.map(({ certificate }) => certificate))];
  const ranked = candidates.toSorted((a, b) => score(b) - score(a));
  const chosen = candidates.filter((one) => ranked.find(({ keyKind }) => keyKind === one.keyKind) === one);
  const isComplete = ({ names }: SiteCertificate): boolean => hosts.every((host) => covers(names, host));
  if (chosen.some(isComplete)) return chosen.filter(isComplete);
  const aliases = ranked.map(({ alias }) => alias).join(' and ');
  throw new Declined(`its names are spread over the certificates ${aliases}, and it can present only one`);
}

/** For a site that has HTTPS already. */
export function refuseToReplace(
  server: WebServer,
  sites: readonly Site[],
  site: Site,
  chosen: SiteCertificate[],
): void {
  for (const file of site.certificateFiles) {
    const old = attempt(() => factsOf(readCertificate(readFileSync(file))));
    if (!old || old.selfSigned || chosen.some(({ paths }) => paths.includes(file))) continue;
    if (chosen.some(({ isForTesting }) => isForTesting)) {
      throw new Declined(`a certificate from a staging CA would replace ${file}`);
    }
    const isServedHere = (host: string): boolean => {
      const named = namedEndpoints(server, sites, host).filter(({ listen }) => listen.isTls);
      return (named.length > 0 ? named : defaultEndpoints(sites, 443)).some((endpoint) => endpoint.site === site);
    };
    const lost = [...new Set([...certifiableNames(site), ...(isCatchAll(site) ? old.names : [])])].filter(
      (host) => covers(old.names, host) && isServedHere(host) && !chosen.every(({ names }) => covers(names, host)),
    );
    if (lost.length > 0) throw new Declined(`it also serves ${lost.join(' ')}, which ${file} has and ours lacks`);
  }
}

/** For a site that is to get port 443. */
export function refuseToOpen(server: WebServer, sites: readonly Site[], site: Site): void {
  for (const name of certifiableNames(site)) {
    const rival = namedEndpoints(server, sites, name).find(({ listen }) => listen.port === 443);
    if (rival) throw new Declined(`its name ${name} has HTTPS at ${placeOf(rival.site.directive)} already`);
  }
  const isOnAnyAddress = site.listens.some(({ address }) => isAnyAddress(address));
  for (const { site: other, listen } of defaultEndpoints(sites, 443)) {
    const where = placeOf(other.directive);
    if (!listen.isTls) throw new Declined(`${where} uses port 443 without TLS`);
    if (
      isAnyAddress(listen.address) !== isOnAnyAddress &&
      !isLoopback(listen.address) &&
      !site.listens.some(({ address }) => address === listen.address)
    ) {
      throw new Declined(`${where} has port 443 on ${listen.address}, and one of the two would hide the other`);
    }
    // The first site on a port is its default, and a site without names has no other visitors.
    if (
      !listen.isDefault &&
      isCatchAll(other) &&
      sites.indexOf(site) < sites.indexOf(other) &&
      hasRealCertificate(other)
    ) {
      throw new Declined(`it would become the default for port 443, in place of ${where}`);
    }
  }
}

function hasRealCertificate({ certificateFiles }: Site): boolean {
  return certificateFiles.some(
    (file) => attempt(() => factsOf(readCertificate(readFileSync(file))).selfSigned) !== true,
  );
}
