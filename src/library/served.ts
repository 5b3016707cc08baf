import { statSync } from 'node:fs';
import { createSecureContext, type SecureContext } from 'node:tls';
import { factsOf, readCertificate } from '../pki/certificate.ts';
import { isKeyFor } from '../pki/keys.ts';
import type { Configuration } from '../renewal/settings.ts';
import { readText } from '../store/disk.ts';
import { Layout } from '../store/layout.ts';

export interface Served {
  alias: string;
  names: string[];
  notAfter: number;
  pems: { key: string; cert: string };
  context: SecureContext;
  /** Changes whenever the file does. */
  stamp: string;
}

/** The store's certificates in memory, by the names that they serve. */
export class ServedCertificates {
  #byAlias = new Map<string, Served>();
  #byName = new Map<string, Served>();
  #default: Served | undefined;

  get default(): Served | undefined {
    return this.#default;
  }

  /** An exact name beats a wildcard, which beats the default. */
  find(serverName: string): Served | undefined {
    const name = serverName.toLowerCase().replace(/\.$/, '');
    return this.#byName.get(name) ?? this.#byName.get(name.replace(/^[^.]+/, '*')) ?? this.#default;
  }

  /** Reads what has changed on disk, whoever changed it, and returns that. */
  refresh({ certificates, settings }: Configuration): Served[] {
    const previous = this.#byAlias;
    const served = certificates
      .filter((spec) => spec.settings.enabled)
      .flatMap(({ alias }) => load(new Layout(settings.certsDir, alias), alias, previous.get(alias)) ?? []);
    this.#byAlias = new Map(served.map((entry) => [entry.alias, entry]));
    // Of two certificates for one name, the first listed wins, unless it has expired.
    const now = Date.now();
    const ranked = served.toSorted((a, b) => Number(a.notAfter <= now) - Number(b.notAfter <= now));
    this.#byName = new Map(ranked.toReversed().flatMap((entry) => entry.names.map((name) => [name, entry])));
    this.#default = this.#byAlias.get(settings.defaultCertificate ?? '') ?? ranked[0];
    return served.filter((entry) => entry.pems.cert !== previous.get(entry.alias)?.pems.cert);
  }
}

/** Files that are gone, damaged or caught in mid-switch leave what we have in service. */
function load(paths: Layout, alias: string, known: Served | undefined): Served | undefined {
  try {
    const { ino, mtimeMs } = statSync(paths.live('fullchain.pem'));
    const stamp = `${ino} ${mtimeMs}`;
    if (stamp === known?.stamp) return known;
    const pems = { cert: readText(paths.live('fullchain.pem')) ?? '', key: readText(paths.live('privkey.pem')) ?? '' };
    const leaf = readCertificate(pems.cert);
    if (!isKeyFor(pems.key, leaf.publicKey)) return known;
    const { names, notAfter } = factsOf(leaf);
    return { alias, names, notAfter, pems, stamp, context: createSecureContext(pems) };
  } catch {
    return known;
  }
}
