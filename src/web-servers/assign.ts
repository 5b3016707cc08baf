// Decides which sites serve a certificate, and which answer its challenges.
import { isWildcard } from '../pki/names.ts';
import { certifiableNames, covers, defaultEndpoints, type Endpoint, isCatchAll, namedEndpoints } from './names.ts';
import type { KeyPair, Site, WebServer } from './web-server.ts';

/** A certificate, as far as a web server is concerned with it. */
export interface SiteCertificate {
  alias: string;
  names: string[];
  /** A site can present one certificate of each kind. */
  keyKind: 'rsa' | 'ecdsa';
  pair: KeyPair;
  /** Every path that follows its renewals: the live files, and the copies of `install`. */
  paths: string[];
  /** The folder of each name that is validated by a file. */
  challengeFolders: Map<string, string>;
  /** Without it, only the challenge path is set up. */
  isIssued: boolean;
  /** No visitor trusts it, so it replaces no real one. */
  isForTesting: boolean;
  /** Whether the default site gets it if no site has its names. Of several, one may well be a mail server's. */
  mayUseDefaultSite: boolean;
}

/** One name of one certificate, on one port of one site. */
export interface Use extends Endpoint {
  certificate: SiteCertificate;
  host: string;
}

export interface Assignment {
  challenge: Use[];
  /** Where `listen` is not for TLS, the site gets port 443 beside it. */
  tls: Use[];
  redirect: Use[];
  /** Its names that no site will serve over HTTPS. */
  withoutSite: string[];
}

/** The sites that a visitor of one name meets. */
interface SitesOfName {
  plain: Endpoint[];
  secure: Endpoint[];
  /** Those that should present its certificate: the secure ones, or else the plain ones, which then get port 443. */
  tls: Endpoint[];
}

export function assign(server: WebServer, sites: readonly Site[], certificate: SiteCertificate): Assignment {
  const assignment: Assignment = { challenge: [], tls: [], redirect: [], withoutSite: [] };
  for (const [host, { plain, secure, tls }] of findSites(
    server,
    sites,
    certificate.names,
    certificate.mayUseDefaultSite,
  )) {
    const uses = (endpoints: Endpoint[]): Use[] => endpoints.map((endpoint) => ({ ...endpoint, certificate, host }));
    const isOnPort80 = plain[0]?.listen.port === 80;
    if (certificate.challengeFolders.has(host)) {
      // HTTPS too, since a proxy in front of the server may redirect the CA there.
      assignment.challenge.push(...uses([...plain, ...(isOnPort80 ? [] : defaultEndpoints(sites, 80)), ...secure]));
    }
    assignment.tls.push(...uses(tls));
    if (tls.length === 0) assignment.withoutSite.push(host);
    if (isOnPort80 && (secure.length === 0 || secure.some(({ listen }) => listen.port === 443))) {
      assignment.redirect.push(...uses(plain.filter(({ site }) => !site.redirects)));
    }
  }
  return assignment;
}

/** For each of a certificate's names, and each name of a site that its wildcard covers. */
export function findSites(
  server: WebServer,
  sites: readonly Site[],
  names: readonly string[],
  mayUseDefaultSite: boolean,
): Map<string, SitesOfName> {
  const covered = sites.flatMap(certifiableNames).filter((name) => covers(names, name));
  const hosts = [...new Set([...names.filter((name) => !isWildcard(name)), ...covered])];
  const isNameless = hosts.every((host) => namedEndpoints(server, sites, host).length === 0);
  const catchAlls = [443, 80]
    .flatMap((port) => defaultEndpoints(sites, port))
    .filter(({ site }) => isCatchAll(site) && !site.refusesAll);
  return new Map(
    hosts.map((host) => {
      const found = isNameless && mayUseDefaultSite ? catchAlls : namedEndpoints(server, sites, host);
      const secure = found.filter(({ listen }) => listen.isTls);
      const allPlain = found.filter(({ listen }) => !listen.isTls);
      // Port 80 may be forwarded to another.
      const port = allPlain.some(({ listen }) => listen.port === 80) ? 80 : allPlain[0]?.listen.port;
      const plain = allPlain.filter(({ listen }) => listen.port === port);
      return [host, { plain, secure, tls: secure.length > 0 ? secure : plain }];
    }),
  );
}
