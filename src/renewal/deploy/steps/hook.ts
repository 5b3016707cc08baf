// The hooks' deploy_cert, and their unchanged_cert on every other run.
import { checksumOf } from '../../../base/checksum.ts';
import { SECOND } from '../../../base/time.ts';
import type { CertificateSpec, DeploySettings, HookSettings } from '../../settings.ts';
import { certificateEvent } from '../events.ts';
import type { DeployStep } from '../step.ts';
import { acceptDeployChanges } from './files.ts';

export function hookSteps(spec: CertificateSpec<HookSettings & DeploySettings>): DeployStep[] {
  const names = spec.settings.hook.map((hook) => (hook.kind === 'function' ? hook.name : hook.path));
  if (names.length === 0) return [];
  const run: DeployStep['run'] = async ({ certificate, hooks }, context) => {
    const { folder, state } = certificate;
    const { timestamp = Math.floor(context.clock.now() / SECOND) } = await folder.inspect(state.inspection);
    await hooks
      .emitToAll('deployCert', [{ ...certificateEvent(spec, folder.paths), timestamp }], context)
      .finally(() => acceptDeployChanges(spec, certificate, context));
  };
  const upkeep: DeployStep['upkeep'] = async ({ certificate, hooks, hasFailed }, context) => {
    if (!hasFailed) await hooks.emitToAll('unchangedCert', [certificateEvent(spec, certificate.folder.paths)], context);
  };
  return [
    { kind: 'hook', fingerprint: checksumOf('hook', ...names), phase: 'deliver', owedOn: 'renewal', run, upkeep },
  ];
}
