// How each client does the same job: http-01 by web root, P-256 keys, and an account that exists already.
// `certificates` is a list of lists of names. `prepare` is not timed.
import { writeFileSync } from 'node:fs';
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
      `ca: ${ca.directory}\nca_bundle: ${ca.tlsFile}\nwellknown: ${challengeFolder(ca)}\n`,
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

export const PEERS = [dehydrated, certbot, lego];
