// How each client does the same job: http-01 by web root, P-256 keys, and an account that exists already.
// `certificates` is a list of lists of names. `prepare` is not timed. A step is a command, or that with
// the `status` that it ends with or a function `isDone` that tells when to stop it.
import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

const writeDomains = (folder, certificates) =>
  writeFileSync(join(folder, 'domains.txt'), certificates.map((names) => `${names.join(' ')}\n`).join(''));
const challengeFolder = (ca) => join(ca.webRoot, '.well-known/acme-challenge');
const domainFlags = (names) => names.flatMap((name) => ['-d', name]);

export const acme = (command) => ({
  name: 'acme',
  job(folder, ca, certificates) {
    writeFileSync(
      join(folder, 'config.yaml'),
      `ca: ${ca.directory}\nca_bundle: ${ca.tlsFile}\nwellknown: ${challengeFolder(ca)}\nserved_at: none\n`,
    );
    writeDomains(folder, certificates);
    const renew = [[command, 'renew', '-c']];
    const fileOf = (name) => `certs/${name}/cert.pem`;
    return { prepare: [[command, '--register', '--accept-terms']], issue: renew, idle: renew, fileOf };
  },
});

const dehydrated = {
  name: 'dehydrated',
  job(folder, ca, certificates) {
    const lines = [
      `CA=${ca.directory}`,
      `CURL_OPTS="--cacert ${ca.tlsFile}"`,
      `WELLKNOWN=${challengeFolder(ca)}`,
      'KEY_ALGO=prime256v1',
      'KEYSIZE=2048',
    ];
    writeFileSync(join(folder, 'config'), `${lines.join('\n')}\n`);
    writeDomains(folder, certificates);
    const base = ['dehydrated', '-f', join(folder, 'config')];
    const fileOf = (name) => `certs/${name}/cert.pem`;
    return {
      prepare: [[...base, '--register', '--accept-terms']],
      issue: [[...base, '-c']],
      idle: [[...base, '-c']],
      fileOf,
    };
  },
};

/** certbot and lego take one certificate a call. */
const certbot = {
  name: 'certbot',
  job(folder, ca, certificates) {
    const base = [
      'certbot',
      '-n',
      '--server',
      ca.directory,
      ...['config', 'work', 'logs'].flatMap((kind) => [`--${kind}-dir`, join(folder, kind)]),
    ];
    return {
      env: { REQUESTS_CA_BUNDLE: ca.tlsFile },
      prepare: [[...base, 'register', '--agree-tos', '--register-unsafely-without-email']],
      issue: certificates.map((names) => [
        ...base,
        'certonly',
        '--webroot',
        '-w',
        ca.webRoot,
        '--key-type',
        'ecdsa',
        ...domainFlags(names),
      ]),
      idle: [[...base, 'renew']],
      fileOf: (name) => `config/live/${name}/cert.pem`,
    };
  },
};

const lego = {
  name: 'lego',
  job(folder, ca, certificates) {
    const base = [
      'lego',
      '-a',
      '-s',
      ca.directory,
      '-m',
      'bench@bench.test',
      '--path',
      folder,
      '-k',
      'ec256',
      '--http',
      '--http.webroot',
      ca.webRoot,
    ];
    return {
      env: { LEGO_CA_CERTIFICATES: ca.tlsFile },
      // It registers only on the way to a certificate.
      prepare: [[...base, '-d', 'account.bench.test', 'run']],
      issue: certificates.map((names) => [...base, ...domainFlags(names), 'run']),
      idle: certificates.map((names) => [...base, ...domainFlags(names), 'renew', '--no-random-sleep']),
      fileOf: (name) => `certificates/${name}.crt`,
    };
  },
};

const uacme = {
  name: 'uacme',
  job(folder, ca, certificates) {
    // This version trusts only the system's bundle, so it runs in a mount namespace in which that file is ours.
    const trusting = [
      'unshare',
      '-rm',
      'sh',
      '-c',
      'mount --bind "$0" /etc/ssl/certs/ca-certificates.crt && exec "$@"',
    ];
    const base = [...trusting, ca.tlsFile, 'uacme', '-y', '-a', ca.directory, '-c', join(folder, 'uacme'), '-t', 'EC'];
    const issue = certificates.map((names) => [...base, '-h', '/usr/share/uacme/uacme.sh', 'issue', ...names]);
    return {
      env: { UACME_CHALLENGE_PATH: challengeFolder(ca) },
      prepare: [[...base, 'new']],
      issue,
      // It exits with 1 when nothing is due.
      idle: issue.map((command) => ({ command, status: 1 })),
      fileOf: (name) => `uacme/${name}/cert.pem`,
    };
  },
};

/** Its `test_ca`, which it turns to after a failure, is ours too. */
export const caddyIssuer = (ca) => ({
  module: 'acme',
  ca: ca.directory,
  test_ca: ca.directory,
  email: 'bench@bench.test',
  trusted_roots_pem_files: [ca.tlsFile],
  challenges: { bind_host: '127.0.0.1', http: { alternate_port: ca.listenerPort }, 'tls-alpn': { disabled: true } },
});

/** A server, timed from its start until every certificate is stored. It puts one name in each. */
export const caddy = {
  name: 'caddy',
  job(folder, ca, certificates) {
    const issuerKey = ca.directory.replace('https://', '').replace(/[:/]/g, '-');
    const fileOf = (name) => `caddy/certificates/${issuerKey}/${name}/${name}.crt`;
    const serve = (file, names) => {
      const tls = {
        certificates: { automate: names },
        automation: { policies: [{ issuers: [caddyIssuer(ca)], key_type: 'p256', disable_ocsp_stapling: true }] },
      };
      const storage = { module: 'file_system', root: join(folder, 'caddy') };
      writeFileSync(join(folder, file), JSON.stringify({ admin: { disabled: true }, storage, apps: { tls } }));
      const isDone = () => names.every((name) => existsSync(join(folder, fileOf(name).replace(/crt$/, 'json'))));
      return [{ command: ['caddy', 'run', '--config', file], isDone }];
    };
    return {
      prepare: serve('account.json', ['account.bench.test']),
      issue: serve('all.json', certificates.flat()),
      fileOf,
    };
  },
};

export const COMMANDS = [dehydrated, certbot, lego, uacme];
