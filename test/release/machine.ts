// A throw-away Debian machine with a running systemd, no Node on its PATH and only a loopback network.
import { mkdirSync, readdirSync, readFileSync, rmdirSync } from 'node:fs';
import { basename, join } from 'node:path';
import { cleanUpLater, outputOf, run, start, tempFolder, until, workspace } from '../support/index.ts';
import { release } from './release-files.ts';

const NAMESPACES = ['--pid', '--mount', '--net', '--ipc', '--uts', '--cgroup'];

/** systemd takes over the control group that it finds itself in, so it gets a new one below ours. */
async function makeControlGroup(name: string): Promise<string> {
  const [top] = (await outputOf('findmnt', ['--noheadings', '--types=cgroup2', '--output=TARGET'])).split('\n');
  const [, ours] = /^0::(.*)/m.exec(readFileSync('/proc/self/cgroup', 'utf8')) ?? [];
  const group = join(top, ours, name);
  const remove = (folder: string) => {
    for (const entry of readdirSync(folder, { withFileTypes: true })) {
      if (entry.isDirectory()) remove(join(folder, entry.name));
    }
    rmdirSync(folder);
    return true;
  };
  mkdirSync(group);
  cleanUpLater(() => until(() => remove(group)));
  return group;
}

/** In it, /release is the packages, /mnt is `shared`, and /opt/node is the Node that runs the tests. */
export async function bootMachine() {
  const shared = workspace();
  const group = await makeControlGroup(basename(shared.folder));
  const boot = [join(import.meta.dirname, 'boot.sh'), tempFolder(), shared.folder, release(''), process.execPath];
  const inGroup = ['-c', 'echo $$ >"$0/cgroup.procs" && exec "$@"', group];
  const unshare = start('sh', [...inGroup, 'unshare', ...NAMESPACES, '--kill-child', 'sh', ...boot]);
  cleanUpLater(() => unshare.stop('SIGKILL'));

  const systemd = await until(() => {
    if (!unshare.running()) return 'ended';
    const pid = readFileSync(`/proc/${unshare.pid}/task/${unshare.pid}/children`, 'utf8').trim();
    return readFileSync(`/proc/${pid}/comm`, 'utf8') === 'systemd\n' && pid;
  });
  if (systemd === 'ended') throw new Error(`the machine did not boot:\n${unshare.output()}`);

  const enter = ['--target', systemd, ...NAMESPACES, 'env', 'PATH=/usr/sbin:/usr/bin', 'HOME=/root'];
  const machine = {
    shared,
    /** The words that run a program in it. */
    enter: ['nsenter', ...enter],
    run: (script: string) => run('nsenter', [...enter, 'sh', '-ec', script]),
    /** The output of a script that must succeed. */
    outputOf: (script: string) => outputOf('nsenter', [...enter, 'sh', '-ec', script]),
  };
  await until(() => machine.outputOf('systemctl is-active basic.target'));
  return machine;
}

export type Machine = Awaited<ReturnType<typeof bootMachine>>;
