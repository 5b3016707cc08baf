import { invalidInput } from '../errors.ts';
import { readText } from './disk.ts';

/** `setting` is where the name came from, for the error. */
export function groupId(group: string, setting = 'key_group'): Promise<number> {
  return lookUp('group', group, `${setting}: there is no group "${group}"`);
}

export function userId(user: string, setting = 'owner'): Promise<number> {
  return lookUp('passwd', user, `${setting}: there is no user "${user}"`);
}

async function lookUp(database: 'group' | 'passwd', name: string, complaint: string): Promise<number> {
  if (/^\d+$/.test(name)) return Number(name);
  const lines = (readText(`/etc/${database}`) ?? '').split('\n');
  const entry = lines.find((line) => line.split(':')[0] === name) ?? (await askNameService(database, name));
  const id = entry?.split(':')[2];
  if (!id) throw invalidInput(complaint, 'Create it, or name one that exists.');
  return Number(id);
}

/** Users and groups from LDAP and the like are not in /etc. */
async function askNameService(database: string, name: string): Promise<string | undefined> {
  const { spawnSync } = await import('node:child_process');
  return spawnSync('getent', [database, '--', name], { encoding: 'utf8' }).stdout;
}

/** Only root may give a file to a group that it is not in. */
export function mayGiveTo(gid: number): boolean {
  return process.geteuid?.() === 0 || process.getgroups?.().includes(gid) === true;
}
