// The files on this machine: the extra formats, who may read the key, and the copies of `install`.
import { checksumOf } from '../../../base/checksum.ts';
import type { Context } from '../../../base/context.ts';
import type { StoredCertificate } from '../../../store/store.ts';
import { copiesSeen, filesChangedByDeploy } from '../../../store/transitions.ts';
import { damageOf } from '../../plan/causes.ts';
import type { CertificateSpec, DeploySettings, FormatSettings } from '../../settings.ts';
import { updateFormats } from '../formats.ts';
import type { DeployStep, StepInput } from '../step.ts';

export function filesSteps(spec: CertificateSpec<DeploySettings & FormatSettings>): DeployStep[] {
  const { install } = spec.settings;
  const update = async ({ certificate, isOwed, owe }: StepInput, context: Context): Promise<void> => {
    const { live, inspection } = certificate.state;
    // Files that do not belong together must not take the place of any that do.
    const isSound = inspection && !damageOf(inspection, live?.foreignCsr);
    if (isSound) await updateFormats(spec, certificate, context);
    await certificate.folder.grantAccess();
    if (!isSound || install.length === 0) return;
    const { copiesFingerprint, copiesOf, installCopies, noteCopies } = await import('../copies/install.ts');
    if (isOwed || certificate.state.live?.copies !== copiesFingerprint(spec))
      await installCopies(spec, certificate, () => owe('deploy'), context);
    // An earlier release made them, and kept no record.
    else if (!certificate.state.copies) noteCopies(copiesOf(spec), certificate);
  };
  const fingerprint = install.length > 0 ? checksumOf('files', JSON.stringify(install)) : 'files';
  return [{ kind: 'files', fingerprint, phase: 'deliver', owedOn: 'renewal', run: update, upkeep: update }];
}

/**
 * What the user's own hooks or reload did to the files is no damage: some move the key away, or append to a copy.
 * Mending that would only have them do it again, with a new certificate or a restart on every run.
 */
export async function acceptDeployChanges(
  spec: { alias: string; settings: DeploySettings },
  certificate: StoredCertificate,
  { log }: Context,
): Promise<void> {
  const { live, inspection } = certificate.state;
  if (!live || !inspection || damageOf(inspection, live.foreignCsr)) return;
  if (live.copies !== undefined)
    certificate.apply(copiesSeen((await import('../copies/install.ts')).copiesFingerprint(spec)));

  const files = await certificate.folder.inspect(inspection);
  const change = typeof files.live === 'string' ? `cert.pem is ${files.live}` : damageOf(files.live, live.foreignCsr);
  if (!change) return;
  certificate.apply(filesChangedByDeploy(files.checksum));
  log.info(`after the deploy, ${change}; that is taken to be intended`);
}
