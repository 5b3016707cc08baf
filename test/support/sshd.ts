import { appendFileSync, existsSync, mkdirSync, symlinkSync } from 'node:fs';
import { freePort, installed, outputOf, start } from './programs.ts';
import { workspace } from './workspace.ts';

export const canRunSshd = (): boolean => process.getuid?.() === 0 && installed('sshd', 'ssh', 'busybox');

const APPLETS = 'sh cat chgrp chmod chown id ls mkdir mv readlink rm sync wc'.split(' ');

/**
 * Hosts with Debian's OpenSSH, which all have this machine's files. `env` makes `ssh` read their config in place of
 * root's own, and note its arguments.
 */
export async function sshHosts() {
  const home = workspace({ config: '', known_hosts: '', calls: '' });
  for (const key of ['host', 'user']) await home.run('ssh-keygen', ['-q', '-t', 'ed25519', '-N', '', '-f', key]);
  const ssh = (await outputOf('sh', ['-c', 'command -v ssh'])).trim();
  home.write({
    'bin/ssh': `#!/bin/sh\necho "$*" >>${home.path('calls')}\nexec ${ssh} -F ${home.path('config')} "$@"\n`,
  });
  home.mkdir('busybox');
  for (const applet of APPLETS) symlinkSync('/bin/busybox', home.path('busybox', applet));
  // sshd refuses to start without this empty folder.
  if (!existsSync('/run/sshd')) mkdirSync('/run/sshd');

  /** A host is down until `start` is called. Like many a NAS, it greets every login on standard output. */
  async function add(
    name: string,
    { isBusyBox = false, isKnown = true, command = 'eval "$SSH_ORIGINAL_COMMAND"' } = {},
  ) {
    const port = await freePort();
    const folder = home.mkdir(`${name}-home`);
    const lines = [`Host ${name}`, 'HostName 127.0.0.1', `Port ${port}`, `IdentityFile ${home.path('user')}`];
    appendFileSync(home.path('config'), [...lines, `UserKnownHostsFile ${home.path('known_hosts')}`, ''].join('\n'));
    if (isKnown) appendFileSync(home.path('known_hosts'), `[127.0.0.1]:${port} ${home.read('host.pub')}`);
    const path = isBusyBox ? `PATH=${home.path('busybox')}; ` : '';
    const settings = [
      `ListenAddress 127.0.0.1:${port}`,
      `HostKey ${home.path('host')}`,
      `AuthorizedKeysFile ${home.path('user.pub')}`,
      'StrictModes no',
      'PidFile none',
      'UsePAM no',
      // So that root's own start-up files are not read.
      `SetEnv HOME=${folder}`,
      `ForceCommand cd ${folder}; echo Welcome; ${path}${command}`,
    ];
    home.write({ [`${name}.conf`]: `${settings.join('\n')}\n` });
    const begin = () => start('/usr/sbin/sshd', ['-D', '-e', '-f', home.path(`${name}.conf`)]).waitFor('listening');
    return { folder, start: begin };
  }

  return {
    add,
    env: { PATH: `${home.path('bin')}:${process.env.PATH}` },
    calls: () => home.read('calls').split('\n').slice(0, -1),
  };
}
