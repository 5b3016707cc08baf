// The TCP ports that this machine listens on, from Linux's /proc/net. See proc_net(5).
import { readFile } from 'node:fs/promises';
import { endianness } from 'node:os';
import { ipFromBytes } from '../pki/names.ts';

/** A socket on `::` usually takes IPv4 as well, and a container may have no `::1`. */
const LOOPBACK_FOR: Record<string, string[]> = { '0.0.0.0': ['127.0.0.1'], '::': ['127.0.0.1', '::1'] };

type Listening = Map<number, string[]> | undefined;

let reading: Promise<Listening> | undefined;

/** For each port, the addresses that reach it. Undefined where the system does not tell. */
export function listeningPorts(): Promise<Listening> {
  // The tables are long on a busy server, and all the certificates of a run ask at the same moment.
  reading ??= readTables().finally(() => {
    reading = undefined;
  });
  return reading;
}

async function readTables(): Promise<Listening> {
  const tables = await Promise.all(
    ['tcp', 'tcp6'].map((name) => readFile(`/proc/net/${name}`, 'utf8').catch(() => '')),
  );
  if (!tables.join('')) return undefined;
  const ports = new Map<number, string[]>();
  for (const [, hex = '', portHex = ''] of tables.join('').matchAll(/^ *\d+: (\w+):(\w+) \w+:\w+ 0A /gm)) {
    const bytes = Buffer.from(hex, 'hex');
    if (endianness() === 'LE') bytes.swap32();
    // Java binds an IPv4 address as ::ffff:a.b.c.d.
    const address = ipFromBytes(bytes.toString('hex').startsWith(`${'0'.repeat(20)}ffff`) ? bytes.subarray(12) : bytes);
    const port = Number.parseInt(portHex, 16);
    ports.set(port, [...new Set([...(ports.get(port) ?? []), ...(LOOPBACK_FOR[address] ?? [address])])]);
  }
  return ports;
}
