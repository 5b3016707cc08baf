import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { createServer } from 'node:net';
import {
  type Answer,
  AUTHORITATIVE_ANSWER,
  type CaaData,
  decode,
  encode,
  RECURSION_AVAILABLE,
  TRUNCATED_RESPONSE,
} from 'dns-packet';
import { cleanUpLater, freePort } from './programs.ts';
import { listen } from './servers.ts';

const SERVFAIL = 2;
const MAX_UDP_BYTES = 512;

interface Values {
  A: string;
  AAAA: string;
  CNAME: string;
  NS: string;
  TXT: string;
  CAA: CaaData;
}

export interface Query {
  name: string;
  type: string;
  transport: 'udp' | 'tcp';
  time: number;
  /** The data of each record in the reply. */
  answers: unknown[];
}

/** Resolver and authoritative server in one. Every name has the address 127.0.0.1 unless it is given others. */
export class DnsServer {
  readonly address: { host: string; port: number };
  readonly queries: Query[] = [];
  /** Of every answer, in seconds. */
  ttl = 1;
  silent = false;
  /** These names, and all below them, get SERVFAIL. */
  readonly broken: string[] = [];
  /** Zones that it refers to another server, each with that server's address. */
  readonly delegations = new Map<string, string>();
  /** Below this zone, a question of a type with no records is answered with the A record, as at DuckDNS. */
  answersWithAddress = '';
  /** After a TXT change, the old values are still served: for this many queries, and for this long. */
  txtLag: { queries?: number; ms?: number } = {};
  readonly #records = new Map<string, unknown[]>();
  readonly #stale = new Map<string, { values: unknown[]; queries: number; until: number }>();
  #failures = { count: 0, type: '', name: '' };

  constructor(address: { host: string; port: number }) {
    this.address = address;
  }

  get hostPort(): string {
    return `${this.address.host}:${this.address.port}`;
  }

  /** For the `dns` key of config.yaml: sends every look-up here. It is one machine, so nothing has to settle. */
  get settings() {
    return { resolvers: [this.hostPort], nameservers: [this.hostPort], settle: 0 };
  }

  /** Replaces a name's records of one type. `*.name` covers every name below it. */
  set<T extends keyof Values>(name: string, type: T, ...values: Values[T][]): this {
    const key = `${type} ${name}`;
    if (type === 'TXT') {
      const { queries = 0, ms = 0 } = this.txtLag;
      const shown = this.#lagging(key)?.values ?? this.#records.get(key) ?? [];
      this.#stale.set(key, { values: shown, queries, until: Date.now() + ms });
    }
    this.#records.set(key, values);
    return this;
  }

  /** The values as last set, visible yet or not. */
  txt(name: string): string[] {
    return (this.#records.get(this.#keyFor(name, 'TXT')) ?? []).map(String);
  }

  addTxt(name: string, value: string): this {
    return this.set(name, 'TXT', ...this.txt(name), value);
  }

  removeTxt(name: string, value: string): this {
    return this.set(name, 'TXT', ...this.txt(name).filter((other) => other !== value));
  }

  /** Answers SERVFAIL to the next queries, or to the next ones of one type and name. */
  failNext(count: number, type = '', name = ''): this {
    this.#failures = { count, type, name };
    return this;
  }

  reply(message: Buffer, transport: Query['transport']): Buffer | undefined {
    const { id, questions = [] } = decode(message);
    const [{ name: spelled, type }] = questions;
    const query: Query = { name: spelled.toLowerCase(), type, transport, time: Date.now(), answers: [] };
    this.queries.push(query);
    if (this.silent) return undefined;
    const respond = (flags: number, answers: Answer[] = []) =>
      encode({ type: 'response', id, flags: flags | AUTHORITATIVE_ANSWER | RECURSION_AVAILABLE, questions, answers });
    const failures = this.#failures;
    if (failures.count > 0 && ['', type].includes(failures.type) && ['', query.name].includes(failures.name)) {
      this.#failures.count--;
      return respond(SERVFAIL);
    }
    const isWithin = (zone: string) => `.${query.name}`.endsWith(`.${zone}`);
    if (this.broken.some(isWithin)) return respond(SERVFAIL);
    const [zone, host] = [...this.delegations].find(([delegated]) => isWithin(delegated)) ?? [];
    if (zone && host) {
      const authorities: Answer[] = [{ name: zone, type: 'NS', ttl: 60, data: `ns1.${zone}` }];
      const additionals: Answer[] = [{ name: `ns1.${zone}`, type: 'A', ttl: 60, data: host }];
      return encode({ type: 'response', id, questions, authorities, additionals });
    }
    const answers = this.#resolve(query.name, type);
    if (answers.length === 0 && type !== 'TXT' && query.name.endsWith(`.${this.answersWithAddress}`)) {
      answers.push(...this.#resolve(query.name, 'A'));
    }
    const reply = respond(0, answers);
    if (transport === 'udp' && reply.length > MAX_UDP_BYTES) return respond(TRUNCATED_RESPONSE);
    query.answers = answers.map((answer) => ('data' in answer ? answer.data : undefined));
    return reply;
  }

  #resolve(name: string, type: string, seen: string[] = []): Answer[] {
    const record = (type: string, data: unknown) => ({ name, type, ttl: this.ttl, data }) as Answer;
    const [target] = this.#isShielded(name) ? [] : this.#served(name, 'CNAME').map(String);
    if (type === 'CNAME') return target ? [record(type, target)] : [];
    if (!target) return this.#served(name, type).map((data) => record(type, data));
    if (seen.includes(name)) return [];
    return [record('CNAME', target), ...this.#resolve(target.toLowerCase(), type, [...seen, name])];
  }

  /** A wildcard's CNAME reaches neither a name that has records nor any below it. */
  #isShielded(name: string): boolean {
    const owner = this.#keyFor(name, 'CNAME').slice('CNAME '.length);
    if (owner === name) return false;
    return [...this.#records].some(([key, values]) => {
      const other = key.split(' ')[1];
      return values.length > 0 && other.endsWith(owner.slice(1)) && `.${name}`.endsWith(`.${other}`);
    });
  }

  #served(name: string, type: string): unknown[] {
    const key = this.#keyFor(name, type);
    const stale = this.#lagging(key);
    if (stale) stale.queries--;
    return stale?.values ?? this.#records.get(key) ?? (type === 'A' ? ['127.0.0.1'] : []);
  }

  #lagging(key: string) {
    const stale = this.#stale.get(key);
    return stale && (stale.queries > 0 || Date.now() < stale.until) ? stale : undefined;
  }

  #keyFor(name: string, type: string): string {
    const wildcards = name.split('.').map((_, index, labels) => ['*', ...labels.slice(index + 1)].join('.'));
    const keys = [name, ...wildcards].map((owner) => `${type} ${owner}`);
    return keys.find((key) => this.#records.has(key)) ?? keys[0];
  }
}

export async function startDns({ host = '127.0.0.1', port = 0 } = {}): Promise<DnsServer> {
  const dns = new DnsServer({ host, port: port || (await freePort()) });

  const udp = createSocket('udp4').on('message', (message, client) => {
    const reply = dns.reply(message, 'udp');
    if (reply) udp.send(reply, client.port, client.address);
  });
  await once(udp.bind(dns.address.port, host), 'listening');
  cleanUpLater(() => once(udp.close(), 'close'));

  const tcp = createServer((socket) => {
    let received = Buffer.alloc(0);
    socket.on('data', (chunk) => {
      received = Buffer.concat([received, chunk]);
      while (received.length >= 2 && received.length >= 2 + received.readUInt16BE(0)) {
        const end = 2 + received.readUInt16BE(0);
        const reply = dns.reply(received.subarray(2, end), 'tcp');
        if (reply) socket.write(Buffer.concat([Buffer.of(reply.length >> 8, reply.length & 0xff), reply]));
        received = received.subarray(end);
      }
    });
  });
  await listen(tcp, dns.address);
  return dns;
}
