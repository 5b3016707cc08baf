import { createServer } from 'node:net';
import { freePort, start, until } from './programs.ts';
import { download, listen } from './servers.ts';
import { workspace } from './workspace.ts';

/** Just below the range of `freePort`. Whoever listens here may use port 80. */
const TURN_PORT = 19_999;

/**
 * Waits until no other test uses 127.0.0.1:80, and keeps the others off it until this test ends.
 * False if we may not listen there, or if some other program does: then skip the test.
 */
export async function claimPort80(): Promise<boolean> {
  await until(() => listen(createServer(), { port: TURN_PORT }), { timeout: 100_000 });
  const probe = await listen(createServer(), { port: 80 }).catch(() => undefined);
  await probe?.stop();
  return probe !== undefined;
}

/**
 * Caddy's `acme_server`, a CA unrelated to Pebble. This version has no setting for its resolver or validation port, so
 * call `claimPort80`, order for the name `localhost` only, and answer http-01 on 127.0.0.1:80.
 */
export async function startCaddy() {
  const port = await freePort();
  const home = workspace();
  const server = {
    listen: [`127.0.0.1:${port}`],
    protocols: ['h1', 'h2'],
    automatic_https: { disable_redirects: true },
    routes: [{ match: [{ host: ['127.0.0.1'] }], handle: [{ handler: 'acme_server' }] }],
  };
  const config = {
    admin: { disabled: true, config: { persist: false } },
    storage: { module: 'file_system', root: home.path('data') },
    apps: {
      pki: { certificate_authorities: { local: { install_trust: false } } },
      tls: { automation: { policies: [{ issuers: [{ module: 'internal' }] }] } },
      http: { https_port: port, servers: { acme: server } },
    },
  };
  home.write({ 'caddy.json': JSON.stringify(config) });
  const child = start('caddy', ['run', '--config', 'caddy.json'], { cwd: home.folder, env: { HOME: home.folder } });

  const root = 'data/pki/authorities/local/root.crt';
  const directory = `https://127.0.0.1:${port}/acme/local/directory`;
  await child.waitFor('serving initial configuration');
  await until(() => download(directory, home.read(root)));
  return {
    directory,
    /** The root of its own HTTPS certificate and of those it issues. */
    rootFile: home.path(root),
    settings: { ca: directory, ca_bundle: home.path(root) },
    shellConfig: `CA="${directory}"\nCURL_OPTS="--cacert ${home.path(root)}"\n`,
    output: child.output,
    stop: child.stop,
  };
}
