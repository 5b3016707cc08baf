import { randomBytes } from 'node:crypto';
import { Resolver } from 'node:dns/promises';
import { freePort, start, until } from './programs.ts';
import { workspace } from './workspace.ts';

const ALGORITHMS = ['hmac-sha1', 'hmac-sha224', 'hmac-sha256', 'hmac-sha384', 'hmac-sha512'] as const;

export interface BindOptions {
  /** Zone-file lines by zone. Each zone also gets an SOA, and `ns.<zone>` at `host` as its name server. */
  zones: Record<string, string>;
  /** Zones that no key may update. */
  readOnly?: string[];
  /** BIND listens only on addresses that an interface has, which for loopback is seldom more than 127.0.0.1. */
  host?: string;
  port?: number;
}

/** An authoritative BIND that talks to nobody unasked, with a TSIG key per algorithm that may change TXT records. */
export async function startBind({ zones, readOnly = [], host = '127.0.0.1', ...options }: BindOptions) {
  const port = options.port ?? (await freePort());
  const home = workspace();
  const keys = ALGORITHMS.map((keyAlgorithm) => ({
    keyName: `${keyAlgorithm}.key`,
    keyAlgorithm,
    keySecret: randomBytes(32).toString('base64'),
  }));
  const grants = keys.map(({ keyName }) => `grant ${keyName} zonesub TXT;`).join(' ');
  const config = [
    `options {
      directory "${home.folder}"; pid-file none; session-keyfile none;
      listen-on port ${port} { ${host}; }; listen-on-v6 { none; };
      recursion no; notify no; dnssec-validation no;
    };`,
    'controls { };',
    ...keys.map((key) => `key "${key.keyName}" { algorithm ${key.keyAlgorithm}; secret "${key.keySecret}"; };`),
  ];
  for (const [zone, records] of Object.entries(zones)) {
    const policy = readOnly.includes(zone) ? '' : `update-policy { ${grants} };`;
    config.push(`zone "${zone}" { type primary; file "${zone}.zone"; ${policy} };`);
    home.write({ [`${zone}.zone`]: `$TTL 1\n@ SOA ns admin 1 60 60 600 1\n@ NS ns\nns A ${host}\n${records}\n` });
  }
  home.write({ 'named.conf': config.join('\n') });
  const child = start('named', ['-g', '-4', '-n', '1', '-c', home.path('named.conf')], { cwd: home.folder });
  await child.waitFor(/ running$/m);
  if (!child.output().includes(`${host}#${port}`)) throw new Error(`BIND is not on ${host}:\n${child.output()}`);

  const resolver = new Resolver();
  resolver.setServers([`${host}:${port}`]);
  for (const zone of Object.keys(zones)) await until(() => resolver.resolveSoa(zone));
  return {
    address: { host, port },
    hostPort: `${host}:${port}`,
    /** The hmac-sha256 one of `keys`. */
    key: keys[2],
    keys,
    output: child.output,
    stop: child.stop,
    /** The values it serves, sorted, read without the code under test. */
    async txt(name: string): Promise<string[]> {
      const records = await resolver.resolveTxt(name).catch((error) => {
        if (error.code === 'ENOTFOUND' || error.code === 'ENODATA') return [];
        throw error;
      });
      return records.map((strings) => strings.join('')).sort();
    },
  };
}

export type Bind = Awaited<ReturnType<typeof startBind>>;
