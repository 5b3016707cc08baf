import { randomInt } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { connect } from 'node:net';
import {
  type Answer,
  CHECKING_DISABLED,
  type DecodedPacket,
  DNSSEC_OK,
  decode,
  encode,
  RECURSION_DESIRED,
  type RecordType,
} from 'dns-packet';
import { AcmeError, messageOf } from '../base/errors.ts';
import { within } from '../base/signal.ts';
import { SECOND } from '../base/time.ts';
import { type Address, formatAddress } from './address.ts';

const TIMEOUT = 2 * SECOND;

const RCODES = 'NOERROR FORMERR SERVFAIL NXDOMAIN NOTIMP REFUSED YXDOMAIN YXRRSET NXRRSET NOTAUTH NOTZONE'.split(' ');

/** The server replied, but with an error such as SERVFAIL. */
export class RcodeError extends AcmeError {}

export function rcodeOf(message: Buffer): string {
  const code = message.readUInt8(3) & 0x0f;
  return RCODES[code] ?? `error ${code}`;
}

export interface QueryOptions {
  /** Ask for the DNSSEC signatures, and for the answer even if they are wrong (RFC 4035 §3.2). */
  unchecked?: boolean;
}

const WITH_SIGNATURES: Answer = {
  type: 'OPT',
  name: '.',
  udpPayloadSize: 1232,
  extendedRcode: 0,
  ednsVersion: 0,
  flags: DNSSEC_OK,
  flag_do: true,
  options: [],
};

/** Asks one server one question. "No such name" is an answer; silence, SERVFAIL and the like are errors. */
export async function query(
  server: Address,
  name: string,
  type: RecordType,
  signal?: AbortSignal,
  { unchecked }: QueryOptions = {},
): Promise<DecodedPacket> {
  const message = encode({
    type: 'query',
    id: randomInt(0x10000),
    flags: RECURSION_DESIRED | (unchecked ? CHECKING_DISABLED : 0),
    questions: [{ name, type }],
    additionals: unchecked ? [WITH_SIGNATURES] : [],
  });
  const reply = await exchange(server, message, signal);
  const rcode = rcodeOf(reply);
  try {
    if (rcode === 'NOERROR' || rcode === 'NXDOMAIN') return decode(reply);
  } catch (cause) {
    throw new AcmeError('malformed', `the name server ${formatAddress(server)} sent a malformed reply`, { cause });
  }
  throw new RcodeError('unreachable', `the name server ${formatAddress(server)} answered ${rcode} for ${name}`);
}

/** Each record's strings are one value. The TTL is in milliseconds. */
export function txtRecords(answers: readonly Answer[]): { value: string; ttl: number }[] {
  return answers.flatMap((answer) =>
    answer.type === 'TXT' ? { value: [answer.data].flat().join(''), ttl: (answer.ttl ?? 0) * SECOND } : [],
  );
}

/** Sends a message by UDP, and again by TCP if the reply did not fit (RFC 7766 §5). */
export async function exchange(server: Address, message: Buffer, signal?: AbortSignal): Promise<Buffer> {
  const reply = await awaitReply(sendUdp, server, message, signal);
  const truncated = (reply.readUInt8(2) & 0x02) !== 0;
  return truncated ? awaitReply(sendTcp, server, message, signal) : reply;
}

/** Sends a message and returns the function that closes its socket. */
type Send = (
  server: Address,
  message: Buffer,
  receive: (reply: Buffer) => void,
  fail: (error: Error) => void,
) => () => void;

function awaitReply(send: Send, server: Address, message: Buffer, signal?: AbortSignal): Promise<Buffer> {
  const failure = (cause: Error): AcmeError =>
    new AcmeError('unreachable', `the name server ${formatAddress(server)}: ${messageOf(cause)}`, { cause });
  let close = (): void => {};
  const ask = (): Promise<Buffer> =>
    new Promise((resolve, reject) => {
      const receive = (reply: Buffer): void => {
        if (reply.length >= 12 && reply.readUInt16BE(0) === message.readUInt16BE(0)) resolve(reply);
      };
      close = send(server, message, receive, (cause) => reject(failure(cause)));
    });
  return within(TIMEOUT, () => failure(new Error('no answer')), signal, ask).finally(() => close());
}

const sendUdp: Send = ({ host, port }, message, receive, fail) => {
  const socket = createSocket(host.includes(':') ? 'udp6' : 'udp4');
  socket.on('message', receive).on('error', fail);
  socket.once('connect', () => socket.send(message)).connect(port, host);
  return () => socket.close();
};

const sendTcp: Send = (server, message, receive, fail) => {
  let received = Buffer.alloc(0);
  const socket = connect(server).on('error', fail);
  socket.write(Buffer.concat([Buffer.of(message.length >> 8, message.length & 0xff), message]));
  socket.on('data', (chunk) => {
    received = Buffer.concat([received, chunk]);
    if (received.length >= 2 && received.length >= 2 + received.readUInt16BE(0)) receive(received.subarray(2));
  });
  return () => socket.destroy();
};
