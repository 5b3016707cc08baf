// The copies of `install` that have a `host`. Each host is a step of its own, so one that is down holds up no other.
import { checksumOf } from '../../../base/checksum.ts';
import type { Context } from '../../../base/context.ts';
import { AcmeError, toAcmeError } from '../../../base/errors.ts';
import type { ExistingFile, NewFile, Remote } from '../../../hooks/ssh.ts';
import type { StoredCertificate } from '../../../store/store.ts';
import { copiesWritten } from '../../../store/transitions.ts';
import { damageOf } from '../../plan/causes.ts';
import type { CertificateSpec, Copy, DeploySettings, FormatSettings, HookSettings } from '../../settings.ts';
import { formatsFingerprint } from '../formats.ts';
import type { DeployStep } from '../step.ts';

type Spec = CertificateSpec<DeploySettings & FormatSettings & HookSettings>;

export function sshSteps(spec: Spec): DeployStep[] {
  const { install, hookTimeout: timeout } = spec.settings;
  return [...new Set(install.flatMap(({ host }) => host ?? []))].map((host): DeployStep => {
    const entries = install.filter((copy) => copy.host === host);
    const named = (cause: unknown): never => {
      const { code, message, advice } = toAcmeError(cause);
      throw new AcmeError(code, `cannot install on ${host}: ${message}`, { hint: advice, cause });
    };
    return {
      kind: 'ssh',
      fingerprint: checksumOf('ssh', JSON.stringify(entries), formatsFingerprint(spec.settings)),
      phase: 'deliver',
      owedOn: 'sight',
      run: ({ certificate, hooks }, context) =>
        installOn({ host, env: hooks.env, timeout }, spec, certificate, context).catch(named),
      check: (env, context) =>
        look({ host, env, timeout }, spec, context).then(() => `${host} lets us in, and can take its copies`, named),
    };
  });
}

/** The host's copies, each with the file that is there now. */
async function look(
  remote: Remote,
  spec: Spec,
  context: Context,
): Promise<{ uid: number; targets: { copy: Copy; existing?: ExistingFile }[] }> {
  const [{ readRemote }, { copiesOf }] = await Promise.all([
    import('../../../hooks/ssh.ts'),
    import('../copies/install.ts'),
  ]);
  const copies = copiesOf(spec, remote.host);
  const paths = copies.map(({ to }) => to);
  const { uid, files } = await readRemote(remote, paths, context);
  return { uid, targets: copies.map((copy, index) => ({ copy, existing: files[index] })) };
}

async function installOn(remote: Remote, spec: Spec, certificate: StoredCertificate, context: Context): Promise<void> {
  const { folder, state } = certificate;
  const { live } = await folder.inspect();
  if (typeof live === 'string') throw new AcmeError('system', `our cert.pem is ${live}`);
  const damage = damageOf(live, state.live?.foreignCsr);
  if (damage) throw new AcmeError('system', damage);

  const { uid, targets } = await look(remote, spec, context);
  const [{ checksumOfCopy, reasonToLeave, rescueKeys }, { writeRemote }] = await Promise.all([
    import('../copies/existing.ts'),
    import('../../../hooks/ssh.ts'),
  ]);
  const place = (path: string): string => `${remote.host}:${path}`;
  const found = targets.map(({ copy, existing }) => ({ ...copy, to: place(copy.to), content: existing?.content }));
  const { facts } = live;
  const reason = !facts.selfSigned && (await reasonToLeave(found, spec, certificate, facts, context.clock.now()));
  if (reason) return context.log.warn(reason);

  // A placeholder lets a server start. It must not replace what the server has.
  const wanted = targets.filter(({ existing }) => !(existing && facts.selfSigned));
  if (wanted.length === 0) return;
  const files = wanted.map(({ copy, existing }) => newFile(copy, folder.read(copy.file), existing, uid, context));
  if (!facts.selfSigned) for (const existing of found) await rescueKeys(existing, certificate, context);
  await writeRemote(remote, files, context);
  certificate.apply(
    copiesWritten(files.map(({ path, content }) => ({ to: place(path), checksum: checksumOfCopy(content) }))),
  );
  for (const { path } of files) context.log.done(`installed ${place(path)}`);
}

/** A key is open to its owner alone, unless the entry says otherwise. The owner stays who it was. */
function newFile(
  copy: Copy,
  content: Buffer | undefined,
  existing: ExistingFile | undefined,
  uid: number,
  { log }: Context,
): NewFile {
  const { file, to: path, owner, group, host } = copy;
  if (!content) throw new AcmeError('system', `there is no ${file} to copy`);
  const isSecret = file === 'keystore.p12' || content.includes('PRIVATE KEY');
  const mode = copy.mode ?? (isSecret ? (group ? 0o640 : 0o600) : 0o644);
  if (!existing) return { path, content, mode, owner, group };
  const changesOwner = !owner && uid !== 0 && ![0, uid].includes(existing.uid);
  if ((mode & 0o044) === 0 && (changesOwner || existing.permissions.slice(4).includes('r'))) {
    log.warn(`others could read ${host}:${path}, and no longer can. If a service has to, give the entry a "group".`);
  }
  return { path, content, mode, owner: owner ?? (uid === 0 ? `${existing.uid}` : undefined), group };
}
