// The `install` setting: copies of a certificate's files, kept in step with the live set.
import { statSync } from 'node:fs';
import { checksumOf } from '../../../base/checksum.ts';
import type { Context } from '../../../base/context.ts';
import { AcmeError, attempt, toAcmeError } from '../../../base/errors.ts';
import { entryAt } from '../../../base/fs/disk.ts';
import type { CertificateFolder, StoredCertificate } from '../../../store/store.ts';
import { copiesSeen } from '../../../store/transitions.ts';
import { damageOf } from '../../plan/causes.ts';
import type { Copy, DeploySettings } from '../../settings.ts';
import { findNewer, rescueKeys } from './existing.ts';
import { contentOf, type Draft, draftCopy } from './write.ts';

type InstallSpec = { alias: string; settings: DeploySettings };

/** With {alias} filled in. */
export function copiesOf({ alias, settings }: InstallSpec): Copy[] {
  return settings.install.map((copy) => ({ ...copy, to: copy.to.replaceAll('{alias}', () => alias) }));
}

/** A hash of the setting, and of the file that lies at each of its paths. */
export function copiesFingerprint(spec: InstallSpec): string {
  const describe = (copy: Copy): string => {
    const { uid, gid, mode } = attempt(() => statSync(copy.to)) ?? {};
    return JSON.stringify([copy, uid, gid, mode, contentOf(copy.to)?.toString('latin1')]);
  };
  return checksumOf(...copiesOf(spec).map(describe));
}

/**
 * Makes every copy that is missing or stale, and calls `beforeChange` first. A key and its certificate go together,
 * so none is replaced until all have been written.
 */
export async function installCopies(
  spec: InstallSpec,
  certificate: StoredCertificate,
  beforeChange: () => Promise<void>,
  context: Context,
): Promise<void> {
  const { folder, state } = certificate;
  // A hook may have moved the key or emptied the chain. That must not spread to the copies.
  const { live: actual } = await folder.inspect();
  if (typeof actual === 'string' || damageOf(actual, state.live?.foreignCsr)) {
    context.log.warn('the copies are left as they are, since a deploy has moved or changed the files');
    return certificate.apply(copiesSeen(copiesFingerprint(spec)));
  }
  const { facts } = actual;
  const newer = facts.selfSigned ? undefined : await findNewer(copiesOf(spec), folder, facts);
  if (newer) {
    context.log.warn(
      `${newer.to} holds a newer certificate than ours, so no copy is made until our next renewal. If another client still renews it, stop one of the two.`,
    );
    return certificate.apply(copiesSeen(undefined));
  }

  certificate.apply(copiesSeen(undefined));
  // A placeholder lets a server start. It must not replace what the server has.
  await replaceAll(
    copiesOf(spec).filter(({ to }) => !(facts.selfSigned && entryAt(to))),
    folder,
    beforeChange,
    context,
  );
  certificate.apply(copiesSeen(copiesFingerprint(spec)));
}

async function replaceAll(
  copies: readonly Copy[],
  folder: CertificateFolder,
  beforeChange: () => Promise<void>,
  context: Context,
): Promise<void> {
  const drafts = new Map<Copy, Draft>();
  try {
    for (const copy of copies) {
      const content = folder.read(copy.file);
      if (!content && entryAt(copy.to))
        context.log.warn(`${copy.to} is left as it is: there is no ${copy.file} to copy`);
      else {
        const draft = await withPathInError(copy, () => draftCopy(copy, content, folder.paths));
        if (draft) drafts.set(copy, draft);
      }
    }
    if ([...drafts.values()].some(({ hasNewContent }) => hasNewContent)) await beforeChange();
    for (const copy of drafts.keys()) await rescueKeys(copy, folder, context);
    for (const [copy, draft] of drafts) {
      await withPathInError(copy, draft.commit);
      context.log.done(`installed ${copy.file} as ${copy.to}`);
    }
  } finally {
    for (const draft of drafts.values()) await draft.discard();
  }
}

async function withPathInError<T>({ to }: Copy, step: () => Promise<T>): Promise<T> {
  try {
    return await step();
  } catch (cause) {
    const { message, advice: hint } = toAcmeError(cause);
    throw new AcmeError('system', `cannot install ${to}: ${message}`, { hint, cause });
  }
}
