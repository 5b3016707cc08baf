import { randomBytes } from 'node:crypto';
import { type DnsServer, startDns } from './dns-server.ts';
import { makeTls } from './openssl.ts';
import { freePort, start, until } from './programs.ts';
import { download } from './servers.ts';
import { workspace } from './workspace.ts';

export interface PebbleOptions {
  /** Where it looks names up. By default a new server, which is returned as `dns`. */
  dns?: DnsServer;
  /** `host:port` of some other server to ask instead, such as BIND. */
  resolver?: string;
  /** Percent of good nonces that it refuses. Debian's dehydrated needs 0. */
  nonceReject?: number;
  /** Percent of valid authorizations that it reuses. */
  authzReuse?: number;
  alternateRoots?: number;
  /** Demand external account binding, with the credentials returned as `eab`. */
  eab?: boolean;
  /** Where it validates http-01 and tls-alpn-01. By default free ports. */
  httpPort?: number;
  tlsPort?: number;
  /** The OCSP responder that its certificates name. */
  ocspUrl?: string;
}

/** Let's Encrypt's test CA. It can deadlock under load, so start one per test file and keep concurrent cases small. */
export async function startPebble(options: PebbleOptions = {}) {
  const { nonceReject = 10, authzReuse = 100, alternateRoots = 0 } = options;
  const dns = options.dns ?? (await startDns());
  const httpPort = options.httpPort ?? (await freePort());
  const tlsPort = options.tlsPort ?? (await freePort());
  const [port, managementPort, tls] = await Promise.all([freePort(), freePort(), makeTls()]);
  const eab = { kid: 'test-account', hmacKey: randomBytes(32).toString('base64url') };
  const pebble = {
    listenAddress: `127.0.0.1:${port}`,
    managementListenAddress: `127.0.0.1:${managementPort}`,
    certificate: tls.certFile,
    privateKey: tls.keyFile,
    httpPort,
    tlsPort,
    ocspResponderURL: options.ocspUrl,
    externalAccountBindingRequired: options.eab ?? false,
    externalAccountMACKeys: { [eab.kid]: eab.hmacKey },
  };
  const home = workspace({ 'pebble.json': JSON.stringify({ pebble }) });
  const args = ['-strict', '-config', home.path('pebble.json'), '-dnsserver', options.resolver ?? dns.hostPort];
  const child = start('pebble', args, {
    env: {
      PEBBLE_VA_NOSLEEP: '1',
      PEBBLE_WFE_NONCEREJECT: String(nonceReject),
      PEBBLE_AUTHZREUSE: String(authzReuse),
      PEBBLE_ALTERNATE_ROOTS: String(alternateRoots),
    },
  });

  const directory = `https://127.0.0.1:${port}/dir`;
  const manage = (path: string) => download(`https://127.0.0.1:${managementPort}${path}`, tls.ca);
  await child.waitFor('ACME directory available');
  await until(() => download(directory, tls.ca));
  const rootFiles: string[] = [];
  for (let index = 0; index <= alternateRoots; index++) {
    home.write({ [`root-${index}.pem`]: await until(() => manage(`/roots/${index}`)) });
    rootFiles.push(home.path(`root-${index}.pem`));
  }

  return {
    directory,
    port,
    /** The root of its own HTTPS certificate. */
    caFile: tls.caFile,
    /** The root of the certificates it issues; `rootFiles` adds the alternates. */
    rootFile: rootFiles[0],
    rootFiles,
    httpPort,
    tlsPort,
    dns,
    eab,
    /** For config.yaml. */
    settings: { ca: directory, ca_bundle: tls.caFile, dns: dns.settings },
    /** For dehydrated's `config`. */
    shellConfig: `CA="${directory}"\nCURL_OPTS="--cacert ${tls.caFile}"\n`,
    output: child.output,
    stop: child.stop,
    /** The certificate and key that it signs with, in PEM. */
    issuer: async () => ({ cert: await manage('/intermediates/0'), key: await manage('/intermediate-keys/0') }),
    /** `Status` is 'Valid' or 'Revoked'. */
    async statusOf(serial: string): Promise<{ Status: string; Reason?: number }> {
      return JSON.parse(await manage(`/cert-status-by-serial/${serial}`));
    },
  };
}

export type Pebble = Awaited<ReturnType<typeof startPebble>>;
