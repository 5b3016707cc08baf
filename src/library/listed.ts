// The certificates that the settings list. They are served from this host's files, whether or not a database is up.
import { statSync } from 'node:fs';
import { share } from '../base/concurrency.ts';
import { attempt } from '../base/errors.ts';
import { checkNestedAlias } from '../config/domains/domains-txt.ts';
import type { CertificateFacts } from '../pki/certificate.ts';
import type { Configuration } from '../renewal/settings.ts';
import type { LiveSet } from '../store/host.ts';
import { Layout } from '../store/layout.ts';
import { openReader } from '../store/open.ts';
import type { Store } from '../store/store.ts';
import { type CacheEntry, type CertificateCache, type Found, isUnexpired, isValid, type Served } from './cache.ts';

/** How many are loaded before anybody asks for them. Each takes a few milliseconds. */
const PRELOADED = 100;

export class ListedCertificates {
  readonly #cache: CertificateCache;
  readonly #onCertificate: (alias: string, facts: CertificateFacts) => void;
  /** Of all that are in service, in the cache or not. */
  readonly #facts = new Map<string, CertificateFacts>();
  readonly #withRsa = new Set<string>();
  readonly #fetching = new Map<string, Promise<void>>();
  /** Each alias, with its CA's directory URL unless its settings are wrong. */
  #aliases = new Map<string, string | undefined>();
  /** The aliases that have a name, by their settings or by their certificate. */
  #byName = new Map<string, string[]>();
  /** Aliases and names that are switched off, and so are not to be ordered on demand either. */
  #disabled = new Set<string>();
  #certsDir = '';
  #defaultAlias = '';
  #database: Pick<Store, 'readLive'> | undefined;

  constructor(cache: CertificateCache, onCertificate: (alias: string, facts: CertificateFacts) => void) {
    this.#cache = cache;
    this.#onCertificate = onCertificate;
  }

  /** `default_certificate`, or else the first that has not expired. */
  get default(): Served | undefined {
    return this.#serve(this.#facts.has(this.#defaultAlias) ? this.#defaultAlias : this.#best(this.#aliases.keys()));
  }

  /** Which kinds of key are in service. */
  get keyKinds(): { rsa: boolean; ecdsa: boolean } {
    return { rsa: this.#withRsa.size > 0, ecdsa: this.#facts.size > this.#withRsa.size };
  }

  configure({ settings, certificates, rejected }: Configuration, store: Pick<Store, 'readLive'>): void {
    const enabled = certificates.filter((spec) => spec.settings.enabled);
    const valid = new Set(certificates.map(({ alias }) => alias));
    // A mistake in a certificate's settings stops its renewal, but is no reason to take a working site down.
    const faulty = rejected.filter(
      ({ alias }) => !valid.has(alias) && attempt(() => checkNestedAlias(alias)) === alias,
    );
    this.#certsDir = settings.certsDir;
    this.#defaultAlias = settings.defaultCertificate ?? '';
    this.#database = settings.store ? store : undefined;
    this.#aliases = new Map(enabled.map(({ alias, ca }) => [alias, ca.directoryUrl]));
    for (const { alias } of faulty) this.#aliases.set(alias, undefined);
    this.#disabled = new Set(
      certificates.flatMap((spec) => (spec.settings.enabled ? [] : [spec.alias, ...spec.names])),
    );
    this.#byName = new Map();
    for (const { alias, names } of enabled) this.#index(alias, names);
    for (const [alias, { names }] of this.#facts) {
      if (this.has(alias)) this.#index(alias, names);
      else for (const collection of [this.#facts, this.#withRsa, this.#cache]) collection.delete(alias);
    }
    // The states are read again too, since they say which CA each certificate is from.
    for (const entry of this.#cache.values()) entry.fileStamp = undefined;
    this.poll([...[...this.#aliases.keys()].slice(0, PRELOADED), this.#defaultAlias]);
  }

  has(alias: string): boolean {
    return this.#aliases.has(alias);
  }

  /** Whether the settings provide for a name, or its folder is taken. */
  covers(name: string): boolean {
    return (
      this.has(name) || [name, wildcardFor(name)].some((text) => this.#byName.has(text) || this.#disabled.has(text))
    );
  }

  aliasesFor(name: string): string[] {
    return [name, wildcardFor(name)].flatMap((text) => this.#byName.get(text) ?? []);
  }

  /** An exact name beats a wildcard. One that this host has no files for yet is taken from the database. */
  find(name: string): Found {
    const find = (): Served | undefined => this.#findExactly(name) ?? this.#findExactly(wildcardFor(name));
    const found = find();
    const missing = found || !this.#database ? [] : this.aliasesFor(name).filter((alias) => !this.#facts.has(alias));
    return missing.length === 0 ? found : Promise.all(missing.map((alias) => this.#fetch(alias))).then(find);
  }

  /** Like `find`, but only one that has not expired and is from the configured CA. */
  async findValid(name: string): Promise<Served | undefined> {
    const served = await this.find(name);
    return served && isValid(served, this.#aliases.get(served.alias)) ? served : undefined;
  }

  /** Reads these, and those in the cache, again if their files have changed, whoever changed them. */
  poll(aliases: string[] = []): void {
    for (const alias of new Set([...aliases, ...this.#cache.keys()])) if (this.has(alias)) this.#readFiles(alias);
  }

  /** Takes in what a run has left in a folder. For one that is not in the cache, the stored facts save parsing it. */
  async refresh(alias: string): Promise<void> {
    if (this.#cache.has(alias)) return this.has(alias) ? this.#readFiles(alias) : undefined;
    const peeking = this.has(alias) ? openReader(this.#certsDir).peek(alias) : undefined;
    const live = (await peeking?.catch(() => undefined))?.files.live;
    if (typeof live === 'object' && live.key === 'matches') this.#putInService(alias, live.facts);
  }

  /** Someone else has renewed it. This host's files may follow only after a long run, so one in use does not wait. */
  changed(alias: string): Promise<void> {
    return this.#database && this.#cache.has(alias) ? this.#fetch(alias) : this.refresh(alias);
  }

  #findExactly(name: string): Served | undefined {
    const candidates = this.#byName.get(name) ?? [];
    for (const alias of candidates) if (!this.#facts.has(alias)) this.#readFiles(alias);
    return this.#serve(this.#best(candidates.filter((alias) => this.#facts.get(alias)?.names.includes(name))));
  }

  /** The first that is in service, unless it has expired and another has not. */
  #best(aliases: Iterable<string>): string | undefined {
    let expired: string | undefined;
    for (const alias of this.#facts.size > 0 ? aliases : []) {
      const facts = this.#facts.get(alias);
      if (facts && isUnexpired(facts)) return alias;
      if (facts) expired ??= alias;
    }
    return expired;
  }

  #serve(alias: string | undefined): Served | undefined {
    if (alias === undefined) return undefined;
    if (!this.#cache.get(alias)?.served) this.#readFiles(alias);
    return this.#cache.use(alias)?.served;
  }

  #readFiles(alias: string): void {
    const readIfChanged = (entry: CacheEntry): LiveSet | undefined => {
      const { ino, mtimeMs } = statSync(new Layout(this.#certsDir, alias).live('fullchain.pem'));
      if (entry.fileStamp === `${ino} ${mtimeMs}`) return undefined;
      entry.fileStamp = `${ino} ${mtimeMs}`;
      const pems = openReader(this.#certsDir).readLive(alias);
      if (!pems) throw new Error('privkey.pem or fullchain.pem is missing, or this user may not read it');
      return pems;
    };
    this.#load(alias, readIfChanged);
  }

  #load(alias: string, read: (entry: CacheEntry) => LiveSet | undefined): void {
    this.#putInService(alias, this.#cache.load(alias, { ca: this.#aliases.get(alias) }, read).served?.facts);
  }

  #fetch(alias: string): Promise<void> {
    return share(this.#fetching, alias, async () => {
      // If the database is down, the next run reports that.
      const pems = await this.#database?.readLive(alias).catch(() => undefined);
      if (pems && this.has(alias)) this.#load(alias, () => pems);
    });
  }

  #putInService(alias: string, facts: CertificateFacts | undefined): void {
    if (!facts || !this.has(alias) || this.#facts.get(alias)?.serial === facts.serial) return;
    this.#facts.set(alias, facts);
    if (facts.keyType.startsWith('rsa')) this.#withRsa.add(alias);
    else this.#withRsa.delete(alias);
    this.#index(alias, facts.names);
    this.#onCertificate(alias, facts);
  }

  #index(alias: string, names: readonly string[]): void {
    for (const name of names) this.#byName.set(name, [...new Set(this.#byName.get(name)).add(alias)]);
  }
}

export function wildcardFor(name: string): string {
  return name.replace(/^[^.]+/, '*');
}
