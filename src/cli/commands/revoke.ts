import { existsSync, statSync } from 'node:fs';
import type { Context } from '../../base/context.ts';
import { invalidInput } from '../../base/errors.ts';
import { readUserFile } from '../../base/user-file.ts';
import { aliasMeantBy } from '../../config/domains/domains-txt.ts';
import { readCertificate } from '../../pki/certificate.ts';
import type { Configuration } from '../../renewal/settings.ts';
import { openReader } from '../../store/open.ts';
import type { Invocation } from '../invocation.ts';
import { catchUp, liveFileOf, reasonNamed, revokeFile } from '../revocation.ts';

export async function run(invocation: Invocation): Promise<number> {
  const reason = reasonNamed(invocation.value('--reason'));
  const config = await invocation.load('accounts');
  const file = await fileNamedBy(invocation.parsed.argument ?? '', config, invocation.context);
  // A wrong file is a mistake in the command line, and no failure for the hooks to hear of.
  readCertificate(readUserFile(file).text, file);
  return invocation.work(config, 'revoke', (services) => revokeFile(file, reason, config, services));
}

/** A file of that name comes before an alias. */
async function fileNamedBy(word: string, config: Configuration, context: Context): Promise<string> {
  if (statSync(word, { throwIfNoEntry: false })?.isDirectory() === false) return word;
  const { certsDir } = config.settings;
  const alias = aliasMeantBy(word.replace(/\/$/, ''), openReader(certsDir).aliases());
  await catchUp(alias, config, context);
  const aliases = openReader(certsDir).aliases();
  if (!aliases.includes(alias)) {
    throw invalidInput(
      `${word} ${existsSync(word) ? 'is a folder' : 'does not exist'}, and no certificate has that alias`,
      `There are: ${aliases.slice(0, 20).join(', ') || 'none'}.`,
    );
  }
  const file = liveFileOf(alias, certsDir);
  if (existsSync(file)) return file;
  throw invalidInput(`"${alias}" has no live certificate`, 'It may have been revoked already.');
}
