import { randomInt } from 'node:crypto';
import { type DecodedPacket, decode, encode } from 'dns-packet';
import { AcmeError } from '../../../../base/errors.ts';
import { formatDuration } from '../../../../base/time.ts';
import { type Address, formatAddress } from '../../../../net/address.ts';
import { exchange, rcodeOf } from '../../../../net/dns.ts';
import { selfAndParents } from '../../../../net/dns-name.ts';
import type { ProviderTools } from '../../definition.ts';
import type { DnsProvider } from '../../provider.ts';
import { applyChange, type Change } from '../change.ts';
import type { TsigKey } from './key-file.ts';
import { sign, verify } from './tsig.ts';
import { CLASS, characterString, encodeName, encodeRecord, TYPE, uint } from './wire.ts';

export interface Rfc2136Options extends TsigKey {
  /** The zone's primary server. */
  server: Address;
  /** By default the server is asked. */
  zone?: string;
}

const TTL = 60;
const OPCODE_UPDATE = 5 << 11;
const ZONE_HINT = "Name the zone's primary server, and check the zone if you set one.";

/** Dynamic updates (RFC 2136), signed with TSIG. */
export function dynamicUpdates(options: Rfc2136Options, tools: ProviderTools): DnsProvider {
  const { server, keyName, keyAlgorithm } = options;
  const givenZone = options.zone?.toLowerCase().replace(/\.$/, '');
  const who = `the name server ${formatAddress(server)}`;
  /** Null while `add` has not found the zone, and so has created nothing. */
  const zones = new Map<string, string | null>();

  /** Only a reply that reports an error may come back unsigned: believing a forged one changes nothing. */
  async function send(message: Buffer, signal?: AbortSignal): Promise<Buffer> {
    const { signed, mac } = sign(message, options, tools.clock.now());
    const reply = await exchange(server, signed, signal);
    const rcode = rcodeOf(reply);
    const verdict = verify(reply, options, mac, tools.clock.now());
    if (verdict.status === 'rejected') throw keyRejected(verdict.error);
    if (verdict.status === 'skewed') throw clocksDiffer(verdict.serverTime);
    if (verdict.status === 'invalid' || (verdict.status === 'unsigned' && ['NOERROR', 'NXDOMAIN'].includes(rcode))) {
      throw new AcmeError('malformed', `the reply of ${who} is not signed with the key "${keyName}"`, {
        hint: 'Check that it is the primary server, and that no router on the way answers DNS in its place.',
      });
    }
    if (rcode === 'SERVFAIL') {
      throw new AcmeError('unreachable', `${who} answered SERVFAIL`, {
        hint: "See the server's log; often it may not write the zone's journal file.",
      });
    }
    return reply;
  }

  function keyRejected(error: string): AcmeError {
    const hint =
      error === 'BADKEY'
        ? `It has no ${keyAlgorithm} key of that name: check the key's name and algorithm.`
        : "Check the key's secret against the server's configuration.";
    return new AcmeError('refused', `${who} rejected the key "${keyName}" (${error})`, { hint });
  }

  function clocksDiffer(serverTime: number | undefined): AcmeError {
    const gap = serverTime === undefined ? 'too much' : formatDuration(serverTime - tools.clock.now());
    return new AcmeError('wrong-clock', `the clocks of this machine and ${who} differ by ${gap} (BADTIME)`, {
      hint: 'Set the one that is wrong; a signature allows five minutes.',
    });
  }

  async function findZone(name: string, signal?: AbortSignal): Promise<string> {
    if (givenZone) {
      if (selfAndParents(name).includes(givenZone)) return givenZone;
      throw new AcmeError('challenge-failed', `it is outside the zone ${givenZone}`, {
        hint: 'Leave the zone unset, or make that name a CNAME for one inside the zone.',
      });
    }
    for (const asked of selfAndParents(name)) {
      // Signed too, since a server with views picks the view by key. A negative answer also carries the zone's SOA.
      const question = encode({ type: 'query', id: randomInt(0x10000), questions: [{ name: asked, type: 'SOA' }] });
      const { answers = [], authorities = [] } = decodeReply(await send(question, signal), who);
      // The answer is then about the CNAME's target, which may be in any zone.
      if (answers.some(({ type }) => type === 'CNAME')) continue;
      const owners = [...answers, ...authorities].flatMap((soa) => (soa.type === 'SOA' ? soa.name.toLowerCase() : []));
      const zone = selfAndParents(asked).find((candidate) => owners.includes(candidate));
      if (zone) return zone;
      break;
    }
    throw new AcmeError('challenge-failed', `${who} shows no zone that holds the name`, { hint: ZONE_HINT });
  }

  async function update(zone: string, change: Change): Promise<void> {
    const rcode = rcodeOf(await send(encodeUpdate(zone, change), change.signal));
    if (rcode === 'NOERROR') return;
    if (rcode === 'NOTAUTH' || rcode === 'NOTZONE') {
      throw new AcmeError('challenge-failed', `${who} does not hold the zone ${zone} (${rcode})`, { hint: ZONE_HINT });
    }
    throw new AcmeError('refused', `${who} answered ${rcode} to an update of ${zone}`, {
      hint: `Let the key change that record; in BIND, add "grant ${keyName} name ${change.record.name}. TXT;" to the zone's update-policy.`,
    });
  }

  return {
    name: 'rfc2136',
    add(record, { signal }) {
      const change: Change = { verb: 'set', record, signal };
      return applyChange(tools, change, async () => {
        if (!zones.has(record.name)) zones.set(record.name, null);
        const zone = zones.get(record.name) ?? (await findZone(record.name, signal));
        zones.set(record.name, zone);
        await update(zone, change);
      });
    },
    async remove(record) {
      const zone = zones.get(record.name);
      if (zone === null) return;
      const change: Change = { verb: 'remove', record };
      await applyChange(tools, change, async () => update(zone ?? (await findZone(record.name)), change));
    },
  };
}

/** Adds one value (RFC 2136 §2.5.1) or deletes it (§2.5.4). Doing either twice is harmless. */
function encodeUpdate(zone: string, { verb, record }: Change): Buffer {
  // One zone, no prerequisites, one update, nothing additional.
  const header = [randomInt(0x10000), OPCODE_UPDATE, 1, 0, 1, 0].map((field) => uint(2, field));
  const [recordClass, ttl] = verb === 'set' ? [CLASS.IN, TTL] : [CLASS.NONE, 0];
  return Buffer.concat([
    ...header,
    encodeName(zone),
    uint(2, TYPE.SOA),
    uint(2, CLASS.IN),
    encodeRecord(record.name, TYPE.TXT, recordClass, ttl, characterString(record.value)),
  ]);
}

function decodeReply(reply: Buffer, who: string): DecodedPacket {
  try {
    return decode(reply);
  } catch (cause) {
    throw new AcmeError('malformed', `${who} sent a malformed reply`, { cause });
  }
}
