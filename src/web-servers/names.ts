// Which site answers for a name, and which names a server's sites want certificates for.
import { attempt } from '../base/errors.ts';
import { isIp, isWildcard, normalizeName } from '../pki/names.ts';
import type { Listen, Site, WebServer } from './web-server.ts';

/** No public CA issues for these. */
const LOCAL_NAME = /^[^.]+$|\.(local|localhost|localdomain|lan|home|internal|invalid|arpa)$/;

/** A site, on one of its ports. */
export interface Endpoint {
  site: Site;
  listen: Listen;
}

export function covers(names: readonly string[], host: string): boolean {
  return names.includes(host) || names.includes(host.replace(/^[^.]+/, '*'));
}

/** A host to ask for. Any will do for a wildcard. */
export function sampleOf(name: string): string {
  return name.replace(/^\*/, 'acme-check');
}

/** Those of a site's names that a certificate could have, wildcards included. */
export function certifiableNames({ names }: Site): string[] {
  return names.flatMap((name) => attempt(() => normalizeName(name)) ?? []);
}

export function publicNames(site: Site): string[] {
  return certifiableNames(site).filter((name) => !isIp(name) && !LOCAL_NAME.test(name));
}

/** It has no name of its own, like the site that a distribution comes with. */
export function isCatchAll(site: Site): boolean {
  return publicNames(site).length === 0 && !site.names.some((name) => /^~|.\*|\*./.test(name));
}

/** On each address and port, the site that the server picks for this host by name. */
export function namedEndpoints(server: WebServer, sites: readonly Site[], host: string): Endpoint[] {
  return bySocket(sites).flatMap((endpoints) => {
    const found = server.match(
      endpoints.map(({ site }) => site),
      sampleOf(host),
    );
    return endpoints.find(({ site }) => site === found) ?? [];
  });
}

/** On each address with this port that visitors can reach, the site that answers for unknown names. */
export function defaultEndpoints(sites: readonly Site[], port: number): Endpoint[] {
  const all = bySocket(sites)
    .flatMap((endpoints) => endpoints.find(({ listen }) => listen.isDefault) ?? endpoints[0] ?? [])
    .filter(({ listen }) => listen.port === port);
  const reachable = all.filter(({ listen }) => !isLoopback(listen.address));
  return reachable.length > 0 ? reachable : all;
}

export function isLoopback(address: string): boolean {
  return /^(127\.|localhost$|\[::1\]$)/.test(address);
}

export function isAnyAddress(address: string): boolean {
  return address === '*' || address === '[::]';
}

/** Where this machine reaches a port. A site of its own on 127.0.0.1 would take the connection, so that is avoided. */
export function addressOf({ address, port, boundTo = address }: Listen, sites: readonly Site[]): string {
  if (boundTo !== '*') return boundTo === '[::]' ? '::1' : boundTo.replace(/[[\]]/g, '');
  const isTaken = sites.some(({ listens }) =>
    listens.some((other) => other.port === port && isLoopback(other.address)),
  );
  return isTaken ? '127.0.0.2' : '127.0.0.1';
}

/** One list of names for each certificate. Sites that share a name, or differ only by `www.`, share a certificate. */
export function proposeCertificates(sites: readonly Site[]): string[][] {
  const bare = (name: string): string => name.replace(/^www\./, '');
  let groups: string[][] = [];
  for (const site of sites.filter(({ listens }) => listens.length > 0)) {
    // A wildcard would need dns-01.
    const names = publicNames(site).filter((name) => !isWildcard(name));
    const related = groups.filter((group) => group.some((name) => names.map(bare).includes(bare(name))));
    const joined = [...new Set([...related.flat(), ...names])];
    if (joined.length > 0) groups = [...groups.filter((group) => !related.includes(group)), joined];
  }
  return groups.map((names) => names.toSorted((a, b) => Number(a !== bare(a)) - Number(b !== bare(b))));
}

function bySocket(sites: readonly Site[]): Endpoint[][] {
  const sockets = new Map<string, Endpoint[]>();
  for (const site of sites) {
    for (const listen of site.listens) {
      const key = `${listen.address}:${listen.port}`;
      sockets.set(key, [...(sockets.get(key) ?? []), { site, listen }]);
    }
  }
  return [...sockets.values()];
}
