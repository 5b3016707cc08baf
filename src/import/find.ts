// Where certbot and acme.sh keep their files. `init` asks, so this reads names only.
import { join, resolve } from 'node:path';
import { attempt } from '../base/errors.ts';
import { listFolder } from '../base/fs/disk.ts';

const CLIENTS = ['certbot', 'acme.sh'] as const;

export type Client = (typeof CLIENTS)[number];

export function usualFolder(client: Client, env: NodeJS.ProcessEnv): string {
  if (client === 'certbot') return '/etc/letsencrypt';
  return resolve(env.LE_CONFIG_HOME || env.LE_WORKING_DIR || join(env.HOME || '/root', '.acme.sh'));
}

/** The folder that a client makes when it is first used, as opposed to installed. */
const SIGN_OF_USE: Record<Client, string> = { certbot: 'renewal', 'acme.sh': 'ca' };

export function findTrees(env: NodeJS.ProcessEnv): { client: Client; folder: string }[] {
  return CLIENTS.map((client) => ({ client, folder: usualFolder(client, env) })).filter(
    ({ client, folder }) => attempt(() => listFolder(join(folder, SIGN_OF_USE[client])))?.length,
  );
}
