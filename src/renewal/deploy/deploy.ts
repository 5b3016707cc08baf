// Handing a live certificate to its services: formats, copies, hooks and OCSP. reload.ts has the last step.
// Each step is owed until it passes, and is tried again by the next run, with no reissue.
import { checksumOf } from '../../base/checksum.ts';
import type { Context } from '../../base/context.ts';
import { SECOND } from '../../base/time.ts';
import type { Hooks } from '../../hooks/hooks.ts';
import type { State } from '../../store/state.ts';
import type { StoredCertificate } from '../../store/store.ts';
import { deployBegan, deployed, deployerSeen, deployRequested, ocspDeployed } from '../../store/transitions.ts';
import { damageOf } from '../plan/causes.ts';
import type { Outcome } from '../result.ts';
import type {
  CertificateSpec,
  DeploySettings,
  FormatSettings,
  HookSettings,
  KeySettings,
  NetworkSettings,
  OcspSettings,
} from '../settings.ts';
import { acceptDeployChanges } from './changes.ts';
import { certificateEvent } from './events.ts';
import { updateFormats } from './formats.ts';

type Deployable = CertificateSpec<DeploySettings & FormatSettings & HookSettings & KeySettings>;

/** Does what is owed. If nothing is, and nothing has failed, the hooks hear that the certificate is unchanged. */
export async function deploy(
  spec: Deployable,
  certificate: StoredCertificate,
  hooks: Hooks,
  { renewed, error }: Outcome,
  context: Context,
): Promise<void> {
  const settings = deployFingerprint(spec.settings);
  if (hasDeploySettings(spec.settings)) certificate.apply(deployerSeen(settings));
  const { state } = certificate;
  if (!isDeployOwed(state) && state.live?.owedBy?.includes(settings)) await oweDeploy(certificate, context);
  if (!renewed && certificate.state.live?.deployOwed !== undefined) {
    context.log.info('deploying');
    // The run that issued it may have ended before this.
    if (spec.settings.keyRollover) await (await import('../issue/keys.ts')).refreshRolloverKey(spec, certificate);
  }
  try {
    await prepareFiles(spec, certificate, context);
  } finally {
    if (certificate.state.live?.deployOwed !== undefined)
      certificate.apply(deployBegan(settings, spec.settings.reload !== undefined));
  }

  const event = certificateEvent(spec, certificate.folder.paths);
  const timestamp = certificate.state.live?.deployOwed;
  if (timestamp === undefined) return error ? undefined : hooks.emitToAll('unchangedCert', [event], context);
  try {
    await hooks.emitToAll('deployCert', [{ ...event, timestamp }], context);
  } finally {
    if (spec.settings.hook.length > 0) await acceptDeployChanges(spec, certificate, context);
  }
  certificate.apply(deployed(settings));
}

export async function keepOcspFresh(
  spec: CertificateSpec<OcspSettings & NetworkSettings>,
  certificate: StoredCertificate,
  hooks: Hooks,
  context: Context,
): Promise<void> {
  if (!spec.settings.ocspFetch) return certificate.apply(ocspDeployed);
  if (certificate.state.inspection?.facts.selfSigned) return;
  await (await import('./ocsp.ts')).deployOcsp(spec, certificate, hooks, context);
}

/** Formats, permissions and copies. A copy that has to be made again makes the whole deploy owed. */
async function prepareFiles(spec: Deployable, certificate: StoredCertificate, context: Context): Promise<void> {
  const { live, inspection } = certificate.state;
  // Files that do not belong together must not take the place of any that do.
  const isSound = inspection && !damageOf(inspection, live?.foreignCsr);
  if (isSound) await updateFormats(spec, certificate, context);
  await certificate.folder.grantAccess();
  if (!isSound || spec.settings.install.length === 0) return;
  const { installCopies } = await import('./install.ts');
  await installCopies(spec, certificate, () => oweDeploy(certificate, context), context);
}

/** Stored at once, so that a kill does not leave services with files that they have not loaded. */
export async function oweDeploy(certificate: StoredCertificate, { clock }: Context): Promise<void> {
  const { folder, state } = certificate;
  if (state.live?.deployOwed !== undefined) return;
  const { timestamp = Math.floor(clock.now() / SECOND) } = await folder.inspect(state.inspection);
  certificate.apply(deployRequested(timestamp));
  await certificate.save();
}

export function isDeployOwed({ live }: State): boolean {
  return live?.deployOwed !== undefined || live?.ocspOwed !== undefined || live?.reloadOwed === true;
}

/** Whether there are deploy settings that have yet to pass for this certificate, so that their first try would be unattended. */
export function hasUntriedDeploy(settings: DeploySettings & HookSettings, state: State): boolean {
  const isTried = state.live?.deployedWith === deployFingerprint(settings) && !isDeployOwed(state);
  return hasDeploySettings(settings) && state.live !== undefined && !isTried;
}

export function hasDeploySettings({ reload, hook, install }: DeploySettings & HookSettings): boolean {
  return reload !== undefined || hook.length + install.length > 0;
}

export function deployFingerprint({ reload, install, hook }: DeploySettings & HookSettings): string {
  const hooks = hook.map((each) => (each.kind === 'function' ? each.name : each.path));
  return checksumOf(reload, JSON.stringify(install), ...hooks);
}
