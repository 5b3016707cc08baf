// The TCP ports that this machine listens on, from Linux's /proc/net. See proc_net(5).
import { readFile } from 'node:fs/promises';
import { endianness, networkInterfaces } from 'node:os';
import { attempt } from '../base/errors.ts';
import { ipFromBytes } from '../pki/names.ts';

/** Of each family. A container host has dozens of addresses, and the machine's own come first. */
const MAX_OWN_ADDRESSES = 3;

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
  const wildcards = addressesBehindWildcards();
  const ports = new Map<number, string[]>();
  for (const [, hex = '', portHex = ''] of tables.join('').matchAll(/^ *\d+: (\w+):(\w+) \w+:\w+ 0A /gm)) {
    const bytes = Buffer.from(hex, 'hex');
    if (endianness() === 'LE') bytes.swap32();
    // Java binds an IPv4 address as ::ffff:a.b.c.d.
    const address = ipFromBytes(bytes.toString('hex').startsWith(`${'0'.repeat(20)}ffff`) ? bytes.subarray(12) : bytes);
    const port = Number.parseInt(portHex, 16);
    ports.set(port, [...new Set([...(ports.get(port) ?? []), ...(wildcards[address] ?? [address])])]);
  }
  return ports;
}

/** Loopback is not enough: a server that listens on all addresses may have a site on only one, as Apache's often do. */
function addressesBehindWildcards(): Record<string, string[]> {
  const all = Object.values(attempt(networkInterfaces) ?? {}).flatMap((addresses) => addresses ?? []);
  const own = (wanted: string): string[] =>
    all
      .filter(({ family, address }) => family === wanted && !/^(127\.|::1$|fe80:)/.test(address))
      .map(({ address }) => address)
      .slice(0, MAX_OWN_ADDRESSES);
  const ipv4 = ['127.0.0.1', ...own('IPv4')];
  // A socket on `::` usually takes IPv4 as well, and a container may have no `::1`.
  return { '0.0.0.0': ipv4, '::': [...ipv4, '::1', ...own('IPv6')] };
}
