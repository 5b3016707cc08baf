import { chmodSync, chownSync, existsSync } from 'node:fs';
import { createServer } from 'node:net';
import { createInterface } from 'node:readline';
import { NOBODY } from './nobody.ts';
import { cleanUpLater, freePort, installed, outputOf, run } from './programs.ts';
import { listen } from './servers.ts';
import { workspace } from './workspace.ts';

export const canRunPostfix = (): boolean => process.getuid?.() === 0 && installed('postfix');

const SERVICES = `qmgr unix n - n 300 1 qmgr
cleanup unix n - n - 0 cleanup
rewrite unix - - n - - trivial-rewrite
proxymap unix - - n - - proxymap
tlsmgr unix - - n 1000? 1 tlsmgr
virtual unix - n n - - virtual
bounce unix - - n - 0 bounce
error unix - - n - - error
postlog unix-dgram n - n - 1 postlogd
`;

/**
 * Debian's Postfix, which delivers mail for `mailboxes` to a folder and sends none on. It has a port with STARTTLS, one
 * that starts with TLS, and one with no TLS. Each offers to take a password, in plain text too.
 */
export async function startPostfix(
  tls: { certFile: string; keyFile: string },
  { mailboxes = ['owner@home.test'], login = '' } = {},
) {
  const home = workspace();
  chmodSync(home.folder, 0o755);
  chownSync(home.mkdir('mail'), NOBODY, NOBODY);
  const ports = { starttls: await freePort(), tls: await freePort(), plain: await freePort() };
  const sasl = await startSasl(login);
  const settings = {
    compatibility_level: '3.6',
    queue_directory: home.mkdir('queue'),
    data_directory: home.path('data'),
    maillog_file: home.path('log'),
    maillog_file_prefixes: home.folder,
    myhostname: 'mail.home.test',
    inet_interfaces: '127.0.0.1',
    inet_protocols: 'ipv4',
    mydestination: '',
    alias_maps: '',
    default_transport: 'error',
    smtpd_peername_lookup: 'no',
    smtpd_client_connection_count_limit: 0,
    virtual_mailbox_domains: 'home.test',
    virtual_mailbox_base: home.path('mail'),
    virtual_mailbox_maps: `inline:{${mailboxes.map((address) => `${address}=./`)}}`,
    virtual_uid_maps: `static:${NOBODY}`,
    virtual_gid_maps: `static:${NOBODY}`,
    smtpd_tls_security_level: 'may',
    smtpd_tls_cert_file: tls.certFile,
    smtpd_tls_key_file: tls.keyFile,
    smtpd_sasl_auth_enable: 'yes',
    smtpd_sasl_type: 'dovecot',
    smtpd_sasl_path: `inet:127.0.0.1:${sasl.port}`,
  };
  home.write({
    'etc/main.cf': Object.entries(settings)
      .map(([name, value]) => `${name} = ${value}\n`)
      .join(''),
    'etc/master.cf': [
      `${ports.starttls} inet n - n - - smtpd`,
      `${ports.tls} inet n - n - - smtpd -o smtpd_tls_wrappermode=yes`,
      `${ports.plain} inet n - n - - smtpd -o smtpd_tls_security_level=none`,
      SERVICES,
    ].join('\n'),
  });
  const control = ['-c', home.path('etc')];
  cleanUpLater(() => run('postfix', [...control, 'stop']));
  await outputOf('postfix', [...control, 'start']);
  return {
    ports,
    /** For a `reload` setting. */
    reloadCommand: `postfix ${control.join(' ')} reload`,
    /** Each `user:password` that a client has sent. */
    logins: sasl.logins,
    mails: (): string[] =>
      existsSync(home.path('mail/new')) ? home.list('mail/new').map((name) => home.read(`mail/new/${name}`)) : [],
  };
}

/** Postfix asks another program about passwords. This speaks enough of Dovecot's protocol to be that program. */
async function startSasl(login: string) {
  const logins: string[] = [];
  const server = createServer((socket) => {
    socket.write('VERSION\t1\t2\nMECH\tPLAIN\tplaintext\nSPID\t1\nCUID\t1\nDONE\n');
    createInterface(socket)
      .on('error', () => {})
      .on('line', (line) => {
        const [, id, response] = /^AUTH\t(\d+)\t.*resp=(\S+)/.exec(line) ?? [];
        if (!id) return;
        const [, user, password] = Buffer.from(response, 'base64').toString().split('\0');
        logins.push(`${user}:${password}`);
        socket.write(`${logins.at(-1) === login ? 'OK' : 'FAIL'}\t${id}\tuser=${user}\n`);
      });
  });
  return { ...(await listen(server)), logins };
}
