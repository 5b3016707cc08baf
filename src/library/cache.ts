// The certificates that are ready for a handshake. One cache has two sources: listed.ts and on-demand.ts.
import { createSecureContext, type SecureContext, type SecureContextOptions } from 'node:tls';
import type { Logger } from '../base/context.ts';
import { attempt, codeOf, messageOf } from '../base/errors.ts';
import { type CertificateFacts, factsOf, readCertificate } from '../pki/certificate.ts';
import { isKeyFor } from '../pki/keys.ts';
import type { KeyAndChain, LiveSet } from '../store/host.ts';
import { isFromCa, type Origin, type State } from '../store/state.ts';

const CACHE_SIZE = 1000;
const COLLECT_EVERY = 250;

export interface Served extends KeyAndChain {
  alias: string;
  facts: CertificateFacts;
  context: SecureContext;
  /** Unknown for a certificate that we did not order, until a run has seen it. */
  origin?: Origin;
}

/** A promise only if the client has to wait, since most handshakes find their certificate in memory. */
export type Found = Served | undefined | Promise<Served | undefined>;

export interface CacheEntry {
  served?: Served;
  /** For a listed certificate: changes whenever its file does. */
  fileStamp?: string;
  /** For one on demand: when `allow` and the store are to be asked again. */
  recheckAt?: number;
  /** The last warning, so that polling does not repeat it. */
  warning?: string;
}

/** A map of limited size, which forgets what was used least recently. */
export class LruMap<Value> extends Map<string, Value> {
  readonly #limit: number;

  constructor(limit: number) {
    super();
    this.#limit = limit;
  }

  /** Like `get`, but counts as a use. */
  use(key: string): Value | undefined {
    const value = this.get(key);
    if (value !== undefined) this.set(key, value);
    return value;
  }

  override set(key: string, value: Value): this {
    this.delete(key);
    if (this.size >= this.#limit) this.delete(this.keys().next().value ?? key);
    return super.set(key, value);
  }
}

export class CertificateCache extends LruMap<CacheEntry> {
  readonly #tls: SecureContextOptions;
  readonly #log: Logger;
  #made = 0;

  constructor(tls: SecureContextOptions, log: Logger) {
    super(CACHE_SIZE);
    this.#tls = tls;
    this.#log = log;
  }

  /**
   * Takes in the set that `read` returns, if any. What is in service stays so if that is damaged, or not for the wanted
   * name, or another CA's in place of the wanted one's, or if `read` throws.
   */
  load(
    alias: string,
    wanted: { ca?: string; name?: string },
    read: (entry: CacheEntry) => LiveSet | undefined,
  ): CacheEntry {
    const entry = this.get(alias) ?? {};
    if (!this.has(alias)) this.set(alias, entry);
    try {
      const [set, known] = [read(entry), entry.served];
      if (set) {
        const served = set.fullchain === known?.fullchain ? known : this.#prepare(alias, set, wanted.name);
        served.origin = originOf(set.state, served.facts) ?? served.origin;
        if (isValid(known, wanted.ca) && !isFromWantedCa(served, wanted.ca))
          throw new Error(`it is from ${served.origin?.ca}, which is not the configured CA`);
        entry.served = served;
      }
      entry.warning = undefined;
    } catch (error) {
      const warning = `the stored certificate cannot be served: ${messageOf(error)}`;
      if (codeOf(error) !== 'ENOENT' && entry.warning !== warning) this.#log.about(alias).warn(warning);
      // The files may have been caught in the middle of a switch, so they are read again.
      [entry.warning, entry.fileStamp] = [warning, undefined];
    }
    return entry;
  }

  #prepare(alias: string, pems: KeyAndChain, name: string | undefined): Served {
    // A context holds 40 kB that V8 does not know of, so thousands that were dropped would pile up before it collected
    // them. This much external memory makes it collect, and takes no room, since the pages are never touched. We cannot
    // close a context ourselves, since a connection may still use it.
    if (++this.#made % COLLECT_EVERY === 0 && this.#made > CACHE_SIZE) attempt(() => Buffer.allocUnsafeSlow(65 << 20));
    const leaf = readCertificate(pems.fullchain, 'fullchain.pem');
    const facts = factsOf(leaf);
    if (!isKeyFor(pems.key, leaf.publicKey)) throw new Error('privkey.pem is not its key');
    if (name && !facts.names.includes(name)) throw new Error('it is for other names');
    const { key, fullchain } = pems;
    return { alias, key, fullchain, facts, context: createSecureContext({ ...this.#tls, key, cert: fullchain }) };
  }
}

/** The state is saved a moment after the switch, so files that it does not know yet are those of its order. */
export function originOf({ live, order }: State, { serial }: CertificateFacts): Origin | undefined {
  return live?.serial === serial ? live.origin : order?.origin;
}

/** After `ca` has changed, the old CA's certificate is served only for want of a better one: it may be a staging CA's. */
export function isValid(served: Pick<Served, 'facts' | 'origin'> | undefined, ca: string | undefined): boolean {
  return served !== undefined && isUnexpired(served.facts) && isFromWantedCa(served, ca);
}

function isFromWantedCa({ origin }: Pick<Served, 'origin'>, ca: string | undefined): boolean {
  return !origin || ca === undefined || isFromCa(origin, ca);
}

export function isUnexpired({ notAfter }: CertificateFacts): boolean {
  return notAfter > Date.now();
}
