import { execFileSync } from 'node:child_process';
import { userInfo } from 'node:os';
import { invalidInput, messageOf } from '../base/errors.ts';

/** Becomes another user for good, and returns the variables that a login would have changed. */
export function becomeUser(user: string | undefined, group: string | undefined): NodeJS.ProcessEnv {
  if (user === undefined) throw invalidInput('group (DEHYDRATED_GROUP) needs user (DEHYDRATED_USER) too');
  const [uid = 0, gid = 0] = ['-u', '-g'].map((option) => idOf(user, option));
  if (process.getuid?.() !== 0) {
    if (process.getuid?.() === uid) return {};
    throw invalidInput(
      `the settings ask to run as ${user}, which only root can switch to`,
      `Run it as root or as ${user}.`,
    );
  }
  try {
    const wanted = group === undefined ? gid : /^\d+$/.test(group) ? Number(group) : group;
    process.setgroups?.(execFileSync('id', ['-G', '--', user], { encoding: 'utf8' }).trim().split(' ').map(Number));
    process.setgid?.(wanted);
    process.setuid?.(uid);
  } catch (error) {
    throw invalidInput(`cannot run as ${user}${group ? `:${group}` : ''}: ${messageOf(error)}`);
  }
  const { username, homedir } = userInfo();
  const identity = { USER: username, LOGNAME: username, HOME: homedir };
  // JavaScript hooks and plug-ins read ours.
  Object.assign(process.env, identity);
  return identity;
}

function idOf(user: string, option: string): number {
  try {
    return Number(execFileSync('id', [option, '--', user], { encoding: 'utf8', stdio: ['ignore', 'pipe', 'ignore'] }));
  } catch {
    throw invalidInput(`user (DEHYDRATED_USER): there is no user "${user}"`);
  }
}
