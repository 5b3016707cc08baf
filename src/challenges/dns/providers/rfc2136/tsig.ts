import { createHmac, timingSafeEqual } from 'node:crypto';
import { SECOND } from '../../../../base/time.ts';
import type { TsigKey } from './key-file.ts';
import { CLASS, encodeName, encodeRecord, Reader, TYPE, uint, withLength } from './wire.ts';

export type Verdict =
  | { status: 'verified' | 'unsigned' | 'invalid' }
  /** The server did not accept our signature. */
  | { status: 'rejected'; error: string }
  | { status: 'skewed'; serverTime: number | undefined };

/** The seconds by which the two clocks may differ (RFC 8945 §10). */
const FUDGE = 300;
const BADTIME = 18;
const ERRORS: Record<number, string> = { 16: 'BADSIG', 17: 'BADKEY', 22: 'BADTRUNC' };

const ADDITIONAL_COUNT_OFFSET = 10;

/** The part of a TSIG record that its MAC covers. */
interface Fields {
  seconds: number;
  fudge: number;
  error: number;
  other: Buffer;
}

/** Appends a TSIG record (RFC 8945 §4.2). The MAC is needed again to verify the reply. */
export function sign(message: Buffer, key: TsigKey, now: number): { signed: Buffer; mac: Buffer } {
  const seconds = Math.floor(now / SECOND);
  const mac = digest(key, message, { seconds, fudge: FUDGE, error: 0, other: Buffer.alloc(0) });
  const data = Buffer.concat([
    encodeName(key.keyAlgorithm),
    uint(6, seconds),
    uint(2, FUDGE),
    withLength(mac),
    message.subarray(0, 2), // the original id
    uint(2, 0), // no error
    uint(2, 0), // no other data
  ]);
  const record = encodeRecord(key.keyName, TYPE.TSIG, CLASS.ANY, 0, data);
  return { signed: Buffer.concat([withAdditionalCount(message, +1), record]), mac };
}

/** Checks that a reply comes from a holder of the key, and answers the request with that MAC (RFC 8945 §5.4). */
export function verify(reply: Buffer, key: TsigKey, requestMac: Buffer, now: number): Verdict {
  let signature: Signature | undefined;
  try {
    signature = readSignature(reply);
  } catch {
    return { status: 'invalid' };
  }
  if (!signature) return { status: 'unsigned' };
  const { message, mac, error, other, seconds, fudge } = signature;
  // A server cannot sign with a key that it lacks or doubts (§5.3.2).
  if (error !== 0 && error !== BADTIME) return { status: 'rejected', error: ERRORS[error] ?? `TSIG error ${error}` };

  const expected = digest(key, Buffer.concat([withLength(requestMac), message]), signature);
  if (mac.length !== expected.length || !timingSafeEqual(mac, expected)) return { status: 'invalid' };
  if (error === BADTIME) {
    return { status: 'skewed', serverTime: other.length === 6 ? other.readUIntBE(0, 6) * SECOND : undefined };
  }
  const inTime = Math.abs(now / SECOND - seconds) <= fudge;
  return inTime ? { status: 'verified' } : { status: 'skewed', serverTime: seconds * SECOND };
}

/** RFC 8945 §4.3.3. Our own key name and algorithm go in, so a reply signed under others cannot verify. */
function digest(key: TsigKey, message: Buffer, { seconds, fudge, error, other }: Fields): Buffer {
  const identity = [encodeName(key.keyName), uint(2, CLASS.ANY), uint(4, 0), encodeName(key.keyAlgorithm)];
  const fields = [uint(6, seconds), uint(2, fudge), uint(2, error), withLength(other)];
  return createHmac(key.keyAlgorithm.replace('hmac-', ''), Buffer.from(key.keySecret, 'base64'))
    .update(Buffer.concat([message, ...identity, ...fields]))
    .digest();
}

interface Signature extends Fields {
  mac: Buffer;
  /** As it was before signing. */
  message: Buffer;
}

function readSignature(reply: Buffer): Signature | undefined {
  const reader = new Reader(reply);
  reader.bytes(4); // id and flags
  const questions = reader.uint(2);
  const records = reader.uint(2) + reader.uint(2);
  const additional = reader.uint(2);
  if (additional === 0) return undefined;
  for (let index = 0; index < questions + records + additional - 1; index++) {
    reader.skipName();
    reader.bytes(4); // type and class
    if (index < questions) continue;
    reader.bytes(4); // TTL
    reader.bytes(reader.uint(2));
  }

  const message = withAdditionalCount(reply.subarray(0, reader.offset), -1);
  reader.skipName();
  if (reader.uint(2) !== TYPE.TSIG) return undefined;
  reader.bytes(8); // class, TTL and length
  reader.skipName();
  const [seconds, fudge, mac] = [reader.uint(6), reader.uint(2), reader.bytes(reader.uint(2))];
  // A forwarder may have changed the id; the signature covers the original one.
  reader.bytes(2).copy(message);
  return { message, seconds, fudge, mac, error: reader.uint(2), other: reader.bytes(reader.uint(2)) };
}

function withAdditionalCount(message: Buffer, change: number): Buffer {
  const copy = Buffer.from(message);
  copy.writeUInt16BE(message.readUInt16BE(ADDITIONAL_COUNT_OFFSET) + change, ADDITIONAL_COUNT_OFFSET);
  return copy;
}
