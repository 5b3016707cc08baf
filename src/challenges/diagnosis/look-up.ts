// Gathers what the DNS says about a name. A look-up that fails is evidence too, so only an interrupt throws.
import type { Answer, DecodedPacket, DnskeyData, RecordType } from 'dns-packet';
import type { Proof } from '../../acme/solver.ts';
import { messageOf, throwIfAborted } from '../../base/errors.ts';
import { formatDate, SECOND } from '../../base/time.ts';
import { formatAddress } from '../../net/address.ts';
import { RcodeError, txtRecords } from '../../net/dns.ts';
import { selfAndParents } from '../../net/dns-name.ts';
import { isPrivateAddress } from '../../net/ip-ranges.ts';
import { addressesIn, type Resolver } from '../../net/resolver.ts';
import { isIp } from '../../pki/names.ts';
import { NameServers, type Servers } from '../dns/name-servers.ts';
import { cnameChain } from '../dns/placement.ts';
import { findRecord, type Sighting } from '../dns/propagation.ts';
import type { CaaFacts, CaFacts, DnsFacts, TxtFacts } from './evidence.ts';

export class LookUps {
  readonly #resolver: Resolver;
  readonly #servers: NameServers;
  readonly #signal: AbortSignal | undefined;

  constructor(resolver: Resolver, nameservers: Servers, signal: AbortSignal | undefined) {
    this.#resolver = resolver;
    this.#servers = new NameServers(resolver, nameservers);
    this.#signal = signal;
  }

  /** `recordName` is the TXT record of a DNS challenge, whose signatures count too. */
  async name(domain: string, { isPublic }: CaFacts, now: number, recordName?: string): Promise<DnsFacts> {
    if (isIp(domain)) return { addresses: [domain] };
    const [found, dnssecFault] = await Promise.all([
      this.#addresses(domain),
      this.#dnssecFault(domain, recordName, now),
    ]);
    const mayBeLocalZone = isPublic && found.addresses.some(isPrivateAddress);
    return { ...found, dnssecFault, publicAddresses: mayBeLocalZone ? await this.#publicAddresses(domain) : undefined };
  }

  /** The nearest CAA records up the tree decide which CAs may issue (RFC 8659 §3). */
  async caa(domain: string): Promise<CaaFacts> {
    for (const owner of isIp(domain) ? [] : selfAndParents(domain)) {
      try {
        const answers = await this.#servers.lookUp(owner, 'CAA', this.#signal);
        const records = ofType(answers, 'CAA').map(({ data }) => ({ ...data, flags: data.flags ?? 0 }));
        if (records.length > 0) return { owner, records };
      } catch (error) {
        return { owner, records: [], failure: this.#failure(error) };
      }
    }
    return { records: [] };
  }

  /** For a proof that is published now. `known` is the result of waiting for it, if the caller has. */
  async txt(recordName: string, proof: Pick<Proof, 'token' | 'value'>, known?: Sighting): Promise<TxtFacts> {
    if (known?.status === 'visible') return { proof, recordName, end: recordName, sighting: known, values: [] };
    const end = (await this.#quietly(cnameChain(this.#servers, recordName, this.#signal)))?.end ?? recordName;
    // A DNS host appends the zone to a name that lacks the final dot.
    const zones = selfAndParents(recordName).slice(1, -1);
    const doubled = zones.map((zone) => `${recordName}.${zone}`).filter(({ length }) => length <= 253);
    const [sighting, values = [], ...atDoubled] = await Promise.all([
      known ?? findRecord(this.#servers, [{ name: end, value: proof.value }], this.#signal),
      ...[end, ...doubled].map((name) => this.#txtValues(name)),
    ]);
    const doubledAt = doubled.find((_, index) => atDoubled[index]?.some((at) => at.values.includes(proof.value)));
    return { proof, recordName, end, sighting, values, doubledAt };
  }

  async #addresses(domain: string): Promise<DnsFacts> {
    try {
      const addresses = await this.#resolver.addresses(domain, ['A', 'AAAA'], this.#signal);
      return { addresses, missingDomain: addresses.length > 0 ? undefined : await this.#missingDomain(domain) };
    } catch (error) {
      // A resolver is silent, too, while it waits for the domain's silent servers. Then it still knows the top-level domain.
      const { message, isRemote } = this.#failure(error);
      const isWorking = isRemote || (await this.#ask(domain.replace(/.*\./, ''), 'SOA')) !== undefined;
      return { addresses: [], failure: { message, isRemote: isWorking } };
    }
  }

  /** "No such name" comes with the SOA of the zone that says so. A registry's or the root's means no such domain. */
  async #missingDomain(domain: string): Promise<string | undefined> {
    const reply = await this.#ask(domain, 'A');
    const [zone] = ofType(reply?.authorities, 'SOA');
    if (!reply || !zone || reply.answers?.length || (Number(reply.flags) & 0x0f) === 0) return undefined;
    if (zone.name === '.') return selfAndParents(domain).at(-1);
    return zone.name.includes('.') ? undefined : selfAndParents(domain).at(-2);
  }

  async #publicAddresses(domain: string): Promise<string[] | undefined> {
    const replies = await Promise.all([this.#askZone(domain, 'A'), this.#askZone(domain, 'AAAA')]);
    const answers = replies.flat().flatMap((reply) => reply.answers);
    const addresses = addressesIn(answers);
    // A CNAME alone leads into another zone, which we have not asked.
    return replies[0].length === 0 || (addresses.length === 0 && answers.length > 0) ? undefined : addresses;
  }

  async #txtValues(name: string): Promise<TxtFacts['values']> {
    return (await this.#askZone(name, 'TXT')).map(({ server, answers }) => ({
      server: server.port === 53 ? server.host : formatAddress(server),
      values: txtRecords(answers).map(({ value }) => value),
    }));
  }

  /** The replies of the servers that the public DNS leads to, past any local zone of our resolver. */
  async #askZone(name: string, type: RecordType): Promise<{ server: Servers[number]; answers: Answer[] }[]> {
    const outermost = (await this.#quietly(this.#servers.views(name, this.#signal)))?.at(-1) ?? [];
    return (await this.#servers.askAll(outermost, name, type, this.#signal)).answered;
  }

  async #dnssecFault(domain: string, recordName: string | undefined, now: number): Promise<string | undefined> {
    const faults = await Promise.all([
      ...selfAndParents(domain)
        .slice(0, -1)
        .map((zone) => this.#keyFault(zone, now)),
      this.#validationFault(domain, 'A'),
      recordName && this.#validationFault(recordName, 'TXT'),
    ]);
    return faults.find(Boolean);
  }

  /** Many home routers do not validate, and so answer as usual. The two commonest faults show without validating. */
  async #keyFault(zone: string, now: number): Promise<string | undefined> {
    const announced = ofType((await this.#ask(zone, 'DS', true))?.answers, 'DS').filter(
      ({ name }) => name.toLowerCase() === zone,
    );
    const reply = announced.length > 0 ? await this.#ask(zone, 'DNSKEY', true) : undefined;
    if (!reply) return undefined;
    const tags = ofType(reply.answers, 'DNSKEY').map(({ data }) => keyTag(data));
    if (!announced.some(({ data }) => tags.includes(data.keyTag))) {
      return `the DS record of ${zone} names a key that its name servers do not have`;
    }
    const expiry = Math.max(0, ...ofType(reply.answers, 'RRSIG').map(({ data }) => data.expiration * SECOND));
    return expiry > 0 && expiry < now ? `the signatures of ${zone} expired on ${formatDate(expiry)}` : undefined;
  }

  /** A validating resolver says SERVFAIL, but hands over the signed answer when told not to check (RFC 4035 §3.2.2). */
  async #validationFault(name: string, type: RecordType): Promise<string | undefined> {
    const unchecked = await this.#ask(name, type, true);
    const isSigned = ofType([...(unchecked?.answers ?? []), ...(unchecked?.authorities ?? [])], 'RRSIG').length > 0;
    if (!isSigned) return undefined;
    const error = await this.#resolver.ask(name, type, this.#signal).catch((cause: unknown) => cause);
    return error instanceof RcodeError ? `the ${type} answer for ${name} has no valid signature` : undefined;
  }

  #ask(name: string, type: RecordType, unchecked = false): Promise<DecodedPacket | undefined> {
    return this.#quietly(this.#resolver.ask(name, type, this.#signal, { unchecked }));
  }

  #quietly<T>(lookUp: Promise<T>): Promise<T | undefined> {
    return lookUp.catch(() => void throwIfAborted(this.#signal));
  }

  #failure(error: unknown): { message: string; isRemote: boolean } {
    throwIfAborted(this.#signal);
    return { message: messageOf(error), isRemote: error instanceof RcodeError };
  }
}

function ofType<T extends RecordType>(answers: Answer[] | undefined, type: T): Extract<Answer, { type: T }>[] {
  return (answers ?? []).filter((answer): answer is Extract<Answer, { type: T }> => answer.type === type);
}

/** RFC 4034 appendix B. */
function keyTag({ flags, algorithm, key }: DnskeyData): number {
  const bytes = Buffer.concat([Buffer.of(flags >> 8, flags & 0xff, 3, algorithm), key]);
  const sum = bytes.reduce((total, byte, index) => total + (index % 2 ? byte : byte << 8), 0);
  return (sum + (sum >> 16)) & 0xffff;
}
