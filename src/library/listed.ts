import { statSync } from 'node:fs';
import type { SecureContextOptions } from 'node:tls';
import type { Logger } from '../base/context.ts';
import { attempt, codeOf } from '../base/errors.ts';
import { checkNestedAlias } from '../config/domains/domains-txt.ts';
import type { CertificateFacts } from '../pki/certificate.ts';
import type { Configuration } from '../renewal/settings.ts';
import { Layout } from '../store/layout.ts';
import { openReader } from '../store/open.ts';
import type { KeyAndChain, Store } from '../store/store.ts';
import { Cache, share } from './cache.ts';
import {
  CACHE_SIZE,
  cannotServe,
  type Found,
  isCurrent,
  type KeyKind,
  kindOf,
  type Served,
  toServed,
} from './served.ts';

/** How many are loaded before anybody asks for them. Each takes a few milliseconds. */
const PRELOADED = 100;

interface Loaded {
  served?: Served;
  /** Changes whenever the file does. */
  stamp?: string;
  /** The last complaint, so that polling does not repeat it. */
  fault?: string;
}

interface Observer {
  onCertificate(alias: string, facts: CertificateFacts): void;
  log: Logger;
}

/** The certificates that the settings list. They are served from this host's files, whether or not a database is up. */
export class ListedCertificates {
  readonly #tls: SecureContextOptions;
  readonly #observer: Observer;
  readonly #loaded = new Cache<Loaded>(CACHE_SIZE);
  /** Of all that are in service, loaded or not. */
  readonly #facts = new Map<string, CertificateFacts>();
  readonly #withRsa = new Set<string>();
  readonly #fetching = new Map<string, Promise<void>>();
  #aliases = new Set<string>();
  /** The aliases that have a name, by their settings or by their certificate. */
  #byName = new Map<string, string[]>();
  /** Switched off, and so not to be ordered on demand either. */
  #disabled = new Set<string>();
  #settings: Configuration['settings'] | undefined;
  #database: Pick<Store, 'readLive'> | undefined;

  constructor(tls: SecureContextOptions, observer: Observer) {
    this.#tls = tls;
    this.#observer = observer;
  }

  /** `default_certificate`, or else the first that has not expired. */
  get default(): Served | undefined {
    const chosen = this.#settings?.defaultCertificate ?? '';
    const alias = this.#facts.has(chosen) ? chosen : this.#best(this.#aliases);
    return alias === undefined ? undefined : this.#use(alias);
  }

  get keyKinds(): KeyKind[] {
    if (this.#withRsa.size === 0) return this.#facts.size > 0 ? ['ecdsa'] : [];
    return this.#facts.size > this.#withRsa.size ? ['rsa', 'ecdsa'] : ['rsa'];
  }

  configure({ settings, certificates, rejected }: Configuration, store: Pick<Store, 'readLive'>): void {
    const enabled = certificates.filter((spec) => spec.settings.enabled);
    const sound = new Set(certificates.map(({ alias }) => alias));
    // A mistake in a certificate's settings stops its renewal, but is no reason to take a working site down.
    const faulty = rejected.map(({ alias }) => alias).filter((alias) => !sound.has(alias) && isAlias(alias));
    this.#settings = settings;
    this.#database = settings.store ? store : undefined;
    this.#aliases = new Set([...enabled.map(({ alias }) => alias), ...faulty]);
    this.#disabled = new Set(
      certificates.flatMap((spec) => (spec.settings.enabled ? [] : [spec.alias, ...spec.names])),
    );
    this.#byName = new Map();
    for (const { alias, names } of enabled) this.#index(alias, names);
    for (const alias of [...this.#facts.keys(), ...this.#loaded.keys()]) {
      if (this.#aliases.has(alias)) this.#index(alias, this.#facts.get(alias)?.names ?? []);
      else this.#forget(alias);
    }
    const first = [...[...this.#aliases].slice(0, PRELOADED), settings.defaultCertificate ?? ''];
    for (const alias of new Set([...first, ...this.#loaded.keys()])) if (this.has(alias)) this.#read(alias);
  }

  has(alias: string): boolean {
    return this.#aliases.has(alias);
  }

  /** Whether the settings provide for a name, or its folder is taken. */
  claims(name: string): boolean {
    const isNamed = (text: string): boolean => this.#byName.has(text) || this.#disabled.has(text);
    return this.has(name) || isNamed(name) || isNamed(wildcardFor(name));
  }

  aliasesFor(name: string): string[] {
    return [name, wildcardFor(name)].flatMap((text) => this.#byName.get(text) ?? []);
  }

  /** An exact name beats a wildcard. One that this host has no files for yet is taken from the database. */
  find(name: string): Found {
    const found = this.#find(name);
    if (found || !this.#database) return found;
    const missing = this.aliasesFor(name).filter((alias) => !this.#facts.has(alias));
    if (missing.length === 0) return undefined;
    return Promise.all(missing.map((alias) => this.#fetch(alias))).then(() => this.#find(name));
  }

  /** Reads those in memory again if their files have changed, whoever changed them. */
  poll(): void {
    for (const alias of this.#loaded.keys()) this.#read(alias);
  }

  /** Takes in what a run has left in a folder. For one that is not in memory, the run's own findings save parsing it. */
  async refresh(alias: string): Promise<void> {
    if (!this.#settings || !this.has(alias)) return;
    if (this.#loaded.peek(alias)) return this.#read(alias);
    const live = (
      await openReader(this.#settings.certsDir)
        .peek(alias)
        .catch(() => undefined)
    )?.files.live;
    if (typeof live === 'object' && live.key === 'matches' && this.has(alias)) this.#putInService(alias, live.facts);
  }

  /** Someone else has renewed it. This host's files may follow only after a long run, so one in use does not wait. */
  async changed(alias: string): Promise<void> {
    await (this.#database && this.#loaded.peek(alias) ? this.#fetch(alias) : this.refresh(alias));
  }

  #find(name: string): Served | undefined {
    return this.#findExactly(name) ?? this.#findExactly(wildcardFor(name));
  }

  #findExactly(name: string): Served | undefined {
    const candidates = this.#byName.get(name);
    if (!candidates) return undefined;
    for (const alias of candidates) if (!this.#facts.has(alias)) this.#read(alias);
    const alias = this.#best(candidates.filter((other) => this.#facts.get(other)?.names.includes(name)));
    return alias === undefined ? undefined : this.#use(alias);
  }

  /** The first that is in service, unless it has expired and another has not. */
  #best(aliases: Iterable<string>): string | undefined {
    let expired: string | undefined;
    for (const alias of this.#facts.size > 0 ? aliases : []) {
      const facts = this.#facts.get(alias);
      if (facts && isCurrent(facts)) return alias;
      if (facts) expired ??= alias;
    }
    return expired;
  }

  #use(alias: string): Served | undefined {
    if (!this.#loaded.peek(alias)?.served) this.#read(alias);
    return this.#loaded.get(alias)?.served;
  }

  /** Files that are gone, damaged or caught in mid-switch leave what we have in service. */
  #read(alias: string): void {
    const paths = new Layout(this.#settings?.certsDir ?? '', alias);
    this.#loading(alias, (loaded) => {
      const { ino, mtimeMs } = statSync(paths.live('fullchain.pem'));
      const stamp = `${ino} ${mtimeMs}`;
      if (stamp === loaded.stamp) return;
      const pems = openReader(paths.certsDir).readLive(alias);
      if (!pems) throw new Error('privkey.pem or fullchain.pem is missing, or this user may not read it');
      this.#accept(alias, pems, loaded);
      loaded.stamp = stamp;
    });
  }

  #fetch(alias: string): Promise<void> {
    return share(this.#fetching, alias, async () => {
      // A database that is down is the next run's failure.
      const pems = await this.#database?.readLive(alias).catch(() => undefined);
      if (pems && this.has(alias)) this.#loading(alias, (loaded) => this.#accept(alias, pems, loaded));
    });
  }

  #loading(alias: string, load: (loaded: Loaded) => void): void {
    const loaded = this.#loaded.peek(alias) ?? {};
    if (!this.#loaded.peek(alias)) this.#loaded.set(alias, loaded);
    try {
      load(loaded);
    } catch (error) {
      const fault = cannotServe(error).message;
      if (codeOf(error) !== 'ENOENT' && loaded.fault !== fault) this.#observer.log.about(alias).warn(fault);
      loaded.fault = fault;
    }
  }

  #accept(alias: string, pems: KeyAndChain, loaded: Loaded): void {
    if (pems.fullchain !== loaded.served?.fullchain) loaded.served = toServed(alias, pems, this.#tls);
    loaded.fault = undefined;
    this.#putInService(alias, loaded.served.facts);
  }

  #putInService(alias: string, facts: CertificateFacts): void {
    if (this.#facts.get(alias)?.serial === facts.serial) return;
    this.#facts.set(alias, facts);
    if (kindOf(facts.keyType) === 'rsa') this.#withRsa.add(alias);
    else this.#withRsa.delete(alias);
    this.#index(alias, facts.names);
    this.#observer.onCertificate(alias, facts);
  }

  #index(alias: string, names: readonly string[]): void {
    for (const name of names) {
      const aliases = this.#byName.get(name) ?? [];
      if (!aliases.includes(alias)) this.#byName.set(name, [...aliases, alias]);
    }
  }

  #forget(alias: string): void {
    for (const collection of [this.#facts, this.#withRsa, this.#loaded]) collection.delete(alias);
  }
}

export function wildcardFor(name: string): string {
  return name.replace(/^[^.]+/, '*');
}

function isAlias(text: string): boolean {
  return attempt(() => checkNestedAlias(text)) === text;
}
