// The `install` setting: copies of a certificate's files, kept in step with the live set.
import { statSync } from 'node:fs';
import { checksumOf } from '../../../base/checksum.ts';
import type { Context } from '../../../base/context.ts';
import { AcmeError, attempt, toAcmeError } from '../../../base/errors.ts';
import { entryAt } from '../../../base/fs/disk.ts';
import type { StoredCertificate } from '../../../store/store.ts';
import { copiesSeen, copiesWritten } from '../../../store/transitions.ts';
import { damageOf } from '../../plan/causes.ts';
import type { Copy, DeploySettings } from '../../settings.ts';
import { type CaChoice, checksumOfCopy, type Existing, reasonToLeave, rescueKeys } from './existing.ts';
import { contentOf, type Draft, draftCopy } from './write.ts';

type InstallSpec = { alias: string; settings: DeploySettings };

/** Those that go to this machine, or to `host`, with {alias} filled in. */
export function copiesOf({ alias, settings }: InstallSpec, host?: string): Copy[] {
  return settings.install
    .filter((copy) => copy.host === host)
    .map((copy) => ({ ...copy, to: copy.to.replaceAll('{alias}', () => alias) }));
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
  spec: InstallSpec & CaChoice,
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
  const reason =
    !facts.selfSigned &&
    (await reasonToLeave(copiesOf(spec).map(existingAt), spec, certificate, facts, context.clock.now()));
  if (reason) {
    context.log.warn(reason);
    return certificate.apply(copiesSeen(undefined));
  }

  certificate.apply(copiesSeen(undefined));
  // A placeholder lets a server start. It must not replace what the server has.
  const copies = copiesOf(spec).filter(({ to }) => !(facts.selfSigned && entryAt(to)));
  await replaceAll(copies, certificate, beforeChange, context);
  noteCopies(copies, certificate);
  certificate.apply(copiesSeen(copiesFingerprint(spec)));
}

/** Remembers what we wrote, and which of each file's owner, group and mode came from its entry. */
export function noteCopies(copies: readonly Copy[], certificate: StoredCertificate): void {
  const records = copies.map(({ file, to, owner, group, mode }) => {
    const { uid, gid } = attempt(() => statSync(to)) ?? {};
    return {
      to,
      checksum: checksumOfCopy(certificate.folder.read(file)),
      uid: owner ? uid : undefined,
      gid: group ? gid : undefined,
      mode,
    };
  });
  certificate.apply(copiesWritten(records));
}

function existingAt({ file, to }: Copy): Existing {
  return { file, to, content: contentOf(to) };
}

async function replaceAll(
  copies: readonly Copy[],
  certificate: StoredCertificate,
  beforeChange: () => Promise<void>,
  context: Context,
): Promise<void> {
  const { folder, state } = certificate;
  const drafts = new Map<Copy, Draft>();
  try {
    for (const copy of copies) {
      const content = folder.read(copy.file);
      if (!content && entryAt(copy.to))
        context.log.warn(`${copy.to} is left as it is: there is no ${copy.file} to copy`);
      else {
        const granted = state.copies?.find(({ to }) => to === copy.to);
        const draft = await withPathInError(copy, () => draftCopy(copy, content, folder.paths, granted));
        if (draft) drafts.set(copy, draft);
      }
    }
    if ([...drafts.values()].some(({ hasNewContent }) => hasNewContent)) await beforeChange();
    for (const [copy, { hasNewContent }] of drafts)
      if (hasNewContent) await rescueKeys(existingAt(copy), certificate, context);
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
