// Takes down what a killed run left published.
import { rm } from 'node:fs/promises';
import { dirname } from 'node:path';
import type { Context } from '../base/context.ts';
import { explain, throwIfAborted } from '../base/errors.ts';
import { withoutWildcard } from '../pki/names.ts';
import type { TxtRecord } from './dns/provider.ts';
import type { Leftover, OpenChallenges } from './open-challenges.ts';
import type { ChallengeSettings } from './settings.ts';

interface CertificateChallenges {
  settings: ChallengeSettings & { alpnDir: string };
  names?: readonly string[];
}

/** Others may write to the store, so a note is acted on only if it names a folder or provider of today's settings. */
export async function cleanUpLeftovers<C extends CertificateChallenges>(
  open: OpenChallenges,
  choices: readonly C[],
  removeRecord: (choice: C, record: TxtRecord) => Promise<void>,
  { log, signal }: Context,
): Promise<void> {
  /** Returns whether the note can be deleted. */
  async function withdraw({ published, isThisHost }: Leftover): Promise<boolean> {
    if (published.kind === 'dns') {
      const able = choices.filter(({ settings }) => settings.dnsProvider === published.provider);
      // Certificates can have different credentials for one provider.
      const choice = able.find(({ names }) => names?.map(withoutWildcard).includes(published.domain)) ?? able[0];
      const record = `the TXT value "${published.value}" that an earlier run left at ${published.name}`;
      if (choice) await removeRecord(choice, published).then(() => log.info(`removed ${record}`));
      else if (isThisHost) log.warn(`${published.provider} is no longer set up, so remove ${record} yourself`);
      return choice !== undefined || isThisHost;
    }
    // Hosts that share a store are set up alike, and a container gets a new name at each start.
    if (published.kind === 'http-01') {
      const { file } = published;
      if (file && choices.some(({ settings }) => foldersOf(settings).includes(dirname(file)))) {
        await rm(file, { force: true });
      }
      return true;
    }
    const { folder, domain } = published;
    if (folder && !domain.includes('/') && choices.some(({ settings }) => settings.alpnDir === folder)) {
      await (await import('./tls-alpn.ts')).removeAlpnFiles(folder, domain);
    }
    return true;
  }

  function warn(error: unknown): never[] {
    throwIfAborted(signal);
    log.warn(`could not clean up after an earlier run: ${explain(error)}`);
    return [];
  }

  for (const leftover of await open.leftovers().catch(warn)) {
    await withdraw(leftover)
      .then((isDone) => (isDone ? open.forget(leftover) : undefined))
      .catch(warn);
  }
}

function foldersOf({ wellknown, wellknownByName = {} }: ChallengeSettings): (string | undefined)[] {
  return [wellknown, ...Object.values(wellknownByName)];
}
